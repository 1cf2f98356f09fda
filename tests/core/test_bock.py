"""Fits by the simultaneous method, against closed forms, shooting and IPOPT."""

import numpy as np
import pytest
from scipy import optimize

import dynfit
from benchmarks.bock import PAPERS_GRID, build_ipopt, finds_lorenz, lorenz_job, mattheij_job
from dynfit.core.estimators import bock
from dynfit.core.estimators.driver import Driver
from dynfit.core.examples import list_examples
from dynfit.core.monitor import Monitor
from dynfit.core.run import compile_problem
from dynfit.core.spec.bock import BockSettings
from dynfit.errors import JobCancelled, JobFailed
from examples import lorenz
from tests.core.support import Recorder, errors, estimates, faults, fit, guesses, parsed, simulate, warning_codes

TIMES = np.linspace(0, 8, 33)
DECAY = {"parameters": guesses(k=1, a=20), "states": {"x": {"initial": "a", "rate": "-k*x"}}, "outputs": {"y": "x"}}
DECAYING = {"t": TIMES, "y": np.random.default_rng(0).normal(40 * np.exp(-0.3 * TIMES), 0.5)}


def run(job, monitor=None):
    return fit(job["model"], job["data"]["columns"], monitor=monitor, **job["estimator"])


def assert_agrees_with_shooting(model, columns, data=None, within=0.02, **settings):
    ours, theirs = fit(model, columns, data, method="bock", **settings), fit(model, columns, data, method="fsm")
    assert ours.converged
    assert theirs.converged
    assert warning_codes(ours) == warning_codes(theirs)
    known = np.isfinite(errors(theirs))
    assert np.abs((estimates(ours) - estimates(theirs)) / errors(theirs))[known].max() < within
    np.testing.assert_allclose(errors(ours), errors(theirs), rtol=within)
    assert ours.fit.neg_log_likelihood == pytest.approx(theirs.fit.neg_log_likelihood, abs=within)
    return ours


def noisy_columns(model, times, sd, data=None, **columns):
    """Simulated at the guesses."""
    outputs = np.random.default_rng(1).normal(simulate(model, times, data, **columns).outputs, sd)
    return {"t": times, **columns, **dict(zip(model["outputs"], outputs.T, strict=False))}


def test_a_decay_has_the_estimates_covariance_and_path_of_its_closed_form():
    values, covariance = optimize.curve_fit(lambda t, k, a: a * np.exp(-k * t), TIMES, DECAYING["y"], [0.3, 40])
    result = fit(DECAY, DECAYING, method="bock")
    np.testing.assert_allclose(estimates(result), values, rtol=1e-6)
    np.testing.assert_allclose(result.covariance.matrix, covariance, rtol=1e-4)
    path = result.diagnostics["path"]
    np.testing.assert_allclose(path["states"]["x"], values[1] * np.exp(-values[0] * np.array(path["t"])), rtol=1e-5)
    assert result.fit.ssr == pytest.approx(np.sum((path["states"]["x"] - DECAYING["y"]) ** 2))


@pytest.mark.parametrize(
    ("rule", "factor"),
    [
        ("trapezoidal", lambda z: (1 - z / 2) / (1 + z / 2)),
        ("hermite_simpson", lambda z: (1 - z / 2 + z * z / 12) / (1 + z / 2 + z * z / 12)),
    ],
)
def test_each_rule_is_its_pade_approximation(rule, factor):
    columns = {"t": [0, 2, 4, 6], "y": 20 * factor(0.8) ** np.array([0, 2, 4, 6])}
    result = fit(DECAY, columns, method="bock", rule=rule, substeps=2)
    np.testing.assert_allclose(estimates(result), [0.8, 20], rtol=1e-8)
    assert result.diagnostics["nodes"] == 7


@pytest.mark.parametrize("settings", [{}, {"hessian": "exact"}, {"hessian": "gauss_newton"}, {"as_published": True}])
def test_mattheij_agrees_with_ipopt_on_the_same_grid(settings):
    job = mattheij_job(3, rows=101, **PAPERS_GRID, **settings)
    np.testing.assert_allclose(estimates(run(job))[:2], build_ipopt(job)(), atol=2e-5)


def test_modes_that_grow_by_27_orders_of_magnitude_do_no_harm():
    results = [run(mattheij_job(seed, growth=19, end=np.pi)) for seed in range(20)]
    assert all(result.converged and not result.warnings for result in results)
    for result in results:
        path = result.diagnostics["path"]
        assert np.abs(np.array(list(path["states"].values())) / np.exp(path["t"]) - 1).max() < 0.15
    deviations = np.array([(estimates(result) - [19, 2, 1, 1, 1]) / errors(result) for result in results])
    np.testing.assert_allclose(np.sqrt(np.mean(deviations**2, axis=0)), 1, atol=0.45)


def test_the_contraction_factor_is_the_rate_of_the_published_iteration():
    recorder = Recorder()
    result = run(mattheij_job(5, sd=0.5, as_published=True), recorder)
    before, last = (entry.details["step"] for entry in recorder.entries[-2:])
    assert result.converged
    assert last / before == pytest.approx(result.diagnostics["contraction_factor"], rel=0.03)


def test_the_safeguards_reach_a_minimum_that_repels_full_steps():
    results = [run(mattheij_job(seed, sd=0.5, **PAPERS_GRID)) for seed in range(25)]
    assert all(result.converged for result in results)
    repelling = [seed for seed, result in enumerate(results) if result.diagnostics["contraction_factor"] > 1.2]
    assert repelling
    assert not run(mattheij_job(repelling[0], sd=0.5, as_published=True)).converged


@pytest.mark.parametrize("observed", ["x", "xyz"])
@pytest.mark.parametrize("spacing", [0.05, 0.2])
def test_lorenz_is_found_from_far_off(observed, spacing):
    assert finds_lorenz(dynfit.fit(lorenz_job(0, observed, spacing)))


@pytest.mark.parametrize(("name", "truth"), [("lorenz", lorenz.TRUTH), ("mattheij", {"growth": 10, "spin": 2})])
def test_an_example_recovers_what_was_simulated(name, truth):
    found = dynfit.fit(list_examples()[name])["parameters"]
    assert all(abs(found[key]["estimate"] - value) < 3 * found[key]["sd"] < 0.1 * value for key, value in truth.items())


def test_a_chaotic_map_is_fitted_with_a_hidden_state():
    path = [(0.1, 0.2)]
    for _ in range(299):
        x, y = path[-1]
        path.append((1 - 1.4 * x * x + y, 0.3 * x))
    states = {"x": {"initial": "x0", "next": "1 - a*x^2 + y"}, "y": {"initial": "y0", "next": "b*x"}}
    model = {"kind": "discrete", "parameters": guesses(a=1, b=0.1, x0=0, y0=0), "states": states, "outputs": {"x": "x"}}
    columns = {"t": np.arange(300), "x": np.random.default_rng(0).normal(np.array(path)[:, 0], 0.02)}
    result = fit(model, columns, method="bock")
    assert (np.abs(estimates(result) - [1.4, 0.3, 0.1, 0.2]) < 3 * errors(result)).all()
    assert errors(result)[:2].max() < 0.005


@pytest.mark.parametrize("hessian", [None, "exact"])
def test_inputs_events_switches_and_experiments(hessian):
    model = {
        "constants": {"start": 1},
        "parameters": guesses(dose=3, gain=2, pulse=40)
        | {"k": {"guess": 0.4, "per_experiment": True, "scale": "log"}, "lag": {"guess": 2.3, "fixed": True}},
        "inputs": {"u": {}, "v": {"hold": "linear"}},
        "states": {
            "x": {"initial": "start*gain", "rate": "gain*u - k*x + (pulse if lag < t < lag + 0.05 else 0)"},
            "z": {"initial": 0, "rate": "x*v - z"},
        },
        "events": [{"at": [0, 1.1], "every": 3, "set": {"x": "x + dose"}}],
        "outputs": {"y": "x + 0.1*u", "w": "z"},
    }
    data = {"experiments": {"b": {"constants": {"start": 2}, "t0": -1, "events": [{"at": 3, "set": {"x": "x/2"}}]}}}
    times, random = np.tile(np.sort(np.append(TIMES, 4)), 2), np.random.default_rng(0)
    inputs = {
        "u": random.integers(0, 2, 68) * 1.0,
        "v": random.uniform(0, 1, 68),
        "experiment": ["a"] * 34 + ["b"] * 34,
    }
    result = assert_agrees_with_shooting(
        model, noisy_columns(model, times, 0.05, data, **inputs), data, hessian=hessian
    )
    assert result.diagnostics["path"]["experiment"] == ["a"] * 33 + ["b"] * 33


def test_a_discrete_model_with_an_input_an_event_and_rows_many_steps_apart():
    model = {
        "kind": "discrete",
        "step": 0.1,
        "parameters": guesses(r=0.95, gain=0.2, kick=2),
        "inputs": {"u": {}},
        "states": {"x": {"initial": 1, "next": "r*x + gain*u*cos(t)"}},
        "events": [{"at": 2.2, "every": 1.9, "set": {"x": "x + kick"}}],
        "outputs": {"y": "x"},
    }
    times = np.arange(21) * 0.5
    assert_agrees_with_shooting(model, noisy_columns(model, times, 0.05, u=np.sin(times)), within=1e-3)


def test_an_array_of_states():
    rate = "D*((u[i-1] if i > 0 else 1) - 2*u[i] + (u[i+1] if i < 11 else 0)) - k*u[i]"
    states = {"u": {"size": 12, "initial": 0, "rate": rate}}
    model = {"parameters": guesses(D=5, k=0.2), "states": states, "outputs": {"near": "u[2]", "far": "u[7]"}}
    assert_agrees_with_shooting(model, noisy_columns(model, TIMES, 0.005))


@pytest.mark.parametrize(
    ("noise", "draw"),
    [
        ({"sd": "s*(1 + y)"}, lambda random, mean: random.normal(mean, 0.1 * (1 + mean))),
        ({"distribution": "lognormal"}, lambda random, mean: mean * random.lognormal(0, 0.2, len(mean))),
        ({"distribution": "laplace"}, lambda random, mean: random.laplace(mean)),
        ({"distribution": "laplace", "sd": "s"}, lambda random, mean: random.laplace(mean)),
        ({"distribution": "student_t", "dof": 3}, lambda random, mean: mean + random.standard_t(3, len(mean))),
        ({"distribution": "poisson"}, lambda random, mean: random.poisson(mean)),
        (
            {"distribution": "negative_binomial", "dispersion": "s"},
            lambda random, mean: random.negative_binomial(3, 3 / (3 + mean)),
        ),
        ({"detection_limit": 5}, lambda random, mean: random.normal(mean)),
    ],
)
def test_every_noise_model(noise, draw):
    spread = {"s": {"guess": 1, "lower": 0}} if {"sd", "dispersion"} & set(noise) else {}
    model = DECAY | {"parameters": DECAY["parameters"] | spread, "outputs": {"y": {"value": "x", "noise": noise}}}
    assert_agrees_with_shooting(model, {"t": TIMES, "y": draw(np.random.default_rng(2), 60 * np.exp(-0.5 * TIMES))})


@pytest.mark.parametrize(
    "k",
    [
        {"guess": 1, "lower": 0.4},
        {"guess": 0.1, "upper": 0.2, "scale": "log"},
        {"prior": {"distribution": "normal", "mean": 0.35, "sd": 0.005}},
        {"prior": {"distribution": "lognormal", "median": 0.35, "sd": 0.02}},
        {"prior": {"distribution": "laplace", "mean": 0.305, "scale": 0.0002}},
        {"lower": 0.2, "upper": 0.5, "prior": {"distribution": "beta", "a": 30, "b": 2}},
    ],
)
def test_bounds_and_priors(k):
    assert_agrees_with_shooting(DECAY | {"parameters": {"k": k, "a": {"guess": 20}}}, DECAYING)


def test_what_the_data_cannot_tell_apart_is_reported():
    model = DECAY | {"parameters": guesses(k=1, a=20, c=2, idle=1), "outputs": {"y": "c*x"}}
    result = assert_agrees_with_shooting(model, DECAYING)
    assert [one.identifiable for one in result.parameters.values()] == [True, False, False, False]


def test_a_stiff_system_over_eight_decades_of_time():
    states = {
        "A": {"initial": 1, "rate": "k3*B*C - k1*A"},
        "B": {"initial": 0, "rate": "k1*A - k3*B*C - k2*B^2"},
        "C": {"initial": 0, "rate": "k2*B^2"},
    }
    model = {"parameters": guesses(k1=0.04, k2=3e7, k3=1e4), "states": states, "outputs": {"a": "A", "b": "1e4*B"}}
    columns = noisy_columns(model, np.logspace(-4, 4, 30), 0.01, {"t0": 0})
    assert_agrees_with_shooting(model | {"parameters": guesses(k1=0.06, k2=2e7, k3=2e4)}, columns, {"t0": 0})


def test_growth_over_nine_decades():
    states = {"N": {"initial": "N0", "rate": "r*N*(1 - N/K)"}}
    outputs = {"y": {"value": "N", "noise": {"distribution": "lognormal"}}}
    times = np.linspace(0, 30, 16)
    columns = {"t": times, "y": np.random.default_rng(0).lognormal(0, 0.1, 16) / (1e-9 + np.exp(-times))}
    assert_agrees_with_shooting(
        {"parameters": guesses(r=0.8, K=5e8, N0=2), "states": states, "outputs": outputs}, columns
    )


def test_the_grid_is_refined_until_its_bias_is_gone():
    coarse, refined, reference = (
        run(lorenz_job(1, "xyz", **settings)) for settings in (PAPERS_GRID, {"rule": "trapezoidal"}, {"substeps": 16})
    )
    assert np.abs((estimates(coarse) - estimates(reference)) / errors(reference)).max() > 5
    assert np.abs((estimates(refined) - estimates(reference)) / errors(reference)).max() < 0.05


def test_a_grid_that_cannot_be_refined_enough_gets_a_warning(monkeypatch):
    monkeypatch.setattr("dynfit.core.estimators.bock.attempt._MOST_REFINED_NODES", 100)
    result = fit(DECAY, {"t": TIMES, "y": 40 * np.exp(-0.3 * TIMES)}, method="bock", rule="trapezoidal")
    assert result.converged
    assert "coarse_grid" in warning_codes(result)


def test_data_with_no_noise_are_fitted_exactly():
    result = fit(DECAY, {"t": TIMES, "y": 40 * np.exp(-0.3 * TIMES)}, method="bock")
    assert result.converged
    assert not result.warnings
    np.testing.assert_allclose(estimates(result), [0.3, 40], rtol=1e-7)


def test_a_single_row_at_the_initial_time():
    model = DECAY | {"parameters": guesses(a=20), "constants": {"k": 1}}
    assert estimates(fit(model, {"t": [0, 0], "y": [3, 5]}, method="bock")) == pytest.approx([4])


@pytest.mark.parametrize(
    ("settings", "reason"), [({"max_iterations": 3}, "limit of 3 iterations"), ({"time_limit": 1e-9}, "time limit")]
)
def test_a_limit_ends_the_fit_and_an_unfinished_path_claims_no_fit(settings, reason):
    result = run(lorenz_job(0, "x", **settings))
    assert not result.converged
    assert reason in result.reason
    assert result.iterations <= 3
    assert result.fit.ssr is None
    assert np.isfinite(estimates(result)).all()


def test_a_fit_can_be_cancelled():
    class Impatient(Recorder):
        def cancelled(self):
            return len(self.entries) > 2

    with pytest.raises(JobCancelled):
        run(lorenz_job(0, "x"), Impatient())


def test_a_fit_from_given_values_keeps_to_its_limit_on_work():
    problem, recorder = compile_problem(*parsed(DECAY, DECAYING)), Recorder()
    driver = Driver(problem.space.names, recorder, None)
    assert bock.obstacle(problem) is None
    assert bock.fit(problem, BockSettings(), driver, np.array([0.5, 30.0])).stop.converged
    assert recorder.entries[0].parameters == {"k": 0.5, "a": 30.0}
    limited = Driver(problem.space.names, Monitor(), None)
    assert not bock.fit(problem, BockSettings(), limited, work_limit=driver.work / 3).stop.converged
    assert limited.work < driver.work / 2


def test_equations_with_no_solution_do_not_converge():
    model = {"parameters": guesses(c=1), "states": {"x": {"initial": 1, "rate": "1 + x^2"}}, "outputs": {"y": "c*x"}}
    assert not fit(model, DECAYING, method="bock").converged


def test_a_model_that_fails_on_every_path_fails_the_job():
    with pytest.raises(JobFailed, match="'x' is not finite"):
        fit(DECAY | {"states": {"x": {"initial": "a", "rate": "k*log(-1 - x^2)"}}}, DECAYING, method="bock")


@pytest.mark.parametrize(
    ("change", "settings"),
    [
        ({}, {"substeps": 10**9}),
        ({"kind": "discrete", "step": 1e-8, "states": {"x": {"initial": "a", "next": "k*x"}}}, {}),
        ({"states": {"x": {"size": 600, "initial": "a", "rate": "-k*x[i]"}}, "outputs": {"y": "x[0]"}}, {}),
    ],
)
def test_a_grid_too_large_for_memory_is_not_built(change, settings):
    result = fit(DECAY | change, DECAYING, method="bock", **settings)
    assert not result.converged
    assert "GB" in result.reason


@pytest.mark.parametrize(
    ("change", "pointer"),
    [
        ({"events": [{"when": "x < 5", "set": {"x": 10}}]}, "/model/events/0/when"),
        ({"events": [{"at": "k", "set": {"x": 10}}]}, "/model"),
        ({"states": {"x": {"initial": "a", "rate": "-k*sign(x)"}}}, "/model/states"),
        ({"states": {"x": {"initial": "a", "rate": "-x if t > k else 0"}}}, "/model"),
        ({"states": {}, "outputs": {"y": "a*exp(-k*t)"}}, "/model/states"),
    ],
)
def test_what_cannot_be_honoured_is_refused(change, pointer):
    assert "'fsm' can" in faults(DECAY | change, DECAYING, estimator={"method": "bock"})[pointer]
    assert bock.obstacle(compile_problem(*parsed(DECAY | change, DECAYING)))


def test_a_discrete_model_takes_no_rule():
    model = DECAY | {"kind": "discrete", "step": 0.25, "states": {"x": {"initial": "a", "next": "k*x"}}}
    assert set(faults(model, DECAYING, estimator={"method": "bock", **PAPERS_GRID})) == {
        "/estimator/rule",
        "/estimator/substeps",
    }
