import numpy as np
import pytest
from scipy import signal
from scipy.integrate import solve_ivp

from dynfit.core.estimators import driver
from tests.core.support import Recorder, estimates, faults, fit, guesses, warning_codes

TIMES = np.linspace(0, 30, 300)
NOISE = np.random.default_rng(0).normal(size=(3, 300))
SPRING = {
    "parameters": {"k": {"guess": 3, "lower": 0}, "c": {"guess": 0.01, "lower": 0, "upper": 0.02}},
    "states": {"x": {"initial": 1, "rate": "v"}, "v": {"initial": 0, "rate": "-k*x - c*v"}},
    "outputs": {"x": "x"},
}
SWINGS = {"t": TIMES, "x": np.cos(5 * TIMES) + 0.05 * NOISE[0]}
WAVE = {"parameters": {"w": {"guess": 1, "lower": 0.1, "upper": 6}}, "outputs": {"x": "cos(w*t)"}}


def test_an_easy_problem_costs_one_fit():
    model, columns = (
        {"parameters": guesses(k=1), "outputs": {"y": "exp(-k*t)"}},
        {"t": TIMES, "y": np.exp(-0.2 * TIMES) + 0.01 * NOISE[0]},
    )
    result = fit(model, columns)
    assert result.iterations == fit(model, columns, method="fsm").iterations
    assert (result.diagnostics["doubts"], result.diagnostics["tried"]) == ([], ["fsm from the guess"])


def test_an_oscillation_is_found_from_a_guess_that_traps_a_local_fit():
    assert fit(SPRING, SWINGS, method="fsm").fit.ssr > 100
    result = fit(SPRING, SWINGS)
    assert result.converged
    assert result.parameters["k"].estimate == pytest.approx(25, rel=1e-3)
    assert "the residuals are large beside the data" in result.diagnostics["doubts"]
    assert "may_be_local" not in warning_codes(result)


def test_a_plateau_is_not_taken_for_the_answer():
    model = {"parameters": guesses(top=1, k=500), "outputs": {"y": "top*(1 - exp(-k*t))"}}
    result = fit(model, {"t": TIMES[10::40], "y": 200 * (1 - np.exp(-0.3 * TIMES[10::40])) + NOISE[0, :8]})
    assert estimates(result) == pytest.approx([200, 0.3], rel=0.03)


def test_a_chaotic_record_goes_to_the_simultaneous_method():
    def rates(t, x):
        return [10 * (x[1] - x[0]), x[0] * (28 - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]]

    times = np.linspace(0, 30, 300)
    path = solve_ivp(rates, (0, 30), [-6, -7, 23], "DOP853", times, rtol=1e-10).y + 0.5 * NOISE
    equations = {"x": "s*(y - x)", "y": "x*(r - z) - y", "z": "x*y - b*z"}
    model = {
        "parameters": guesses(s=6, r=18, b=4, x0=-5, y0=-5, z0=20),
        "states": {name: {"initial": f"{name}0", "rate": rate} for name, rate in equations.items()},
        "outputs": {name: name for name in equations},
    }
    result = fit(model, {"t": times, **dict(zip("xyz", path, strict=True))})
    assert (result.method, result.converged) == ("bock", True)
    assert estimates(result)[:3] == pytest.approx([10, 28, 8 / 3], rel=0.02)


@pytest.mark.parametrize("method", ["auto", "fsm"])
def test_starts_report_the_distinct_optima_and_how_often_each_was_found(method):
    result = fit(WAVE, {name: values[:40] for name, values in SWINGS.items()}, method=method, starts=30)
    optima = result.diagnostics["optima"]
    assert sum(optimum["found"] for optimum in optima) == result.diagnostics["starts"] == 30
    assert optima[0]["parameters"]["w"] == result.parameters["w"].estimate == pytest.approx(5, rel=0.01)
    assert len(optima) > 2
    assert np.all(np.diff([optimum["objective"] for optimum in optima]) > 0)


def test_a_poor_fit_that_few_starts_agree_on_is_called_local():
    result = fit(WAVE | {"parameters": {"w": {"guess": 1, "lower": 0.1, "upper": 4}}}, SWINGS, starts=3)
    assert "may_be_local" in warning_codes(result)


def test_the_same_seed_gives_the_same_search():
    first, again, other = (fit(SPRING, SWINGS, starts=5, seed=seed).diagnostics["optima"] for seed in (1, 1, 2))
    assert first == again != other


def test_the_time_limit_returns_the_best_so_far(monkeypatch):
    trace = Recorder()
    # A clock that ticks with the trace makes the limit fall at the same place on any machine.
    monkeypatch.setattr(driver, "monotonic", lambda: len(trace.entries))
    result = fit(WAVE, SWINGS, monitor=trace, starts=1000, time_limit=60)
    assert 1 < result.diagnostics["starts"] < 60
    assert result.fit.neg_log_likelihood == pytest.approx(min(entry.objective for entry in trace.entries), abs=0.02)
    assert warning_codes(result) & {"time_limit", "not_converged"}


def wandering(noise, **gain):
    return {
        "kind": "discrete",
        "parameters": {"b": {"guess": 1, "prior": {"distribution": "normal", "mean": 1, "sd": 1}, **gain}},
        "states": {"x": {"initial": 0, "next": "0.5*x + b", "process_sd": 0.3}},
        "outputs": {"y": {"value": "x", "noise": {"sd": 0.1, **noise}}},
    }


WANDER = {"t": np.arange(200), "y": signal.lfilter([0, 1], [1, -0.5], 2 + 0.3 * NOISE[0, :200]) + 0.1 * NOISE[1, :200]}


@pytest.mark.parametrize(
    ("model", "method"),
    [
        (wandering({}), "prediction_error"),
        (wandering({}, drift=0.001), "ukf"),
        (wandering({"distribution": "student_t", "dof": 9}), "particle_filter"),
    ],
)
def test_a_model_with_process_noise_goes_to_a_method_that_uses_it(model, method):
    result = fit(model, WANDER, seed=3)
    assert (result.method, result.provenance.seed) == (method, 3)
    assert result.parameters["b"].estimate == pytest.approx(2, abs=0.08)


def test_process_noise_and_settings_are_never_ignored():
    assert (
        "prediction_error" in faults(wandering({}), WANDER, estimator={"method": "fsm"})["/model/states/x/process_sd"]
    )
    assert "'ukf'" in faults(wandering({}, drift=0.1), WANDER, estimator={"starts": 3})["/estimator/starts"]


def test_the_time_of_a_dose_is_found_although_the_objective_jumps_at_each_row():
    model = {
        "parameters": guesses(k=1, when=2),
        "states": {"x": {"initial": 0, "rate": "-k*x"}},
        "events": [{"at": "when", "set": {"x": 5}}],
        "outputs": {"y": "x"},
    }
    result = fit(model, {"t": TIMES, "y": 5 * (TIMES > 9.97) * np.exp(-0.2 * (TIMES - 9.97)) + 0.02 * NOISE[0]})
    assert result.converged
    assert estimates(result) == pytest.approx([0.2, 9.97], rel=0.005)
