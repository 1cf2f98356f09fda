import numpy as np
import pytest
from scipy import optimize, stats

from dynfit.core.model.cache import build_model
from dynfit.core.monitor import Monitor
from dynfit.errors import JobCancelled, JobFailed
from tests.core.support import Recorder, errors, estimates, fit, guesses, parsed, warning_codes

TIMES = np.linspace(0, 5, 12)


def noisy_decay(seed, sd=0.05):
    return {"t": TIMES, "y": 2 * np.exp(-0.7 * TIMES) + np.random.default_rng(seed).normal(0, sd, len(TIMES))}


def decay(rate="-k*x", noise=None, **parameters):
    return {
        "parameters": guesses(x0=1, k=0.2) | parameters,
        "states": {"x": {"initial": "x0", "rate": rate}},
        "outputs": {"y": {"value": "x", "noise": noise or {}}},
    }


@pytest.mark.parametrize("scale", ["linear", "log"])
def test_least_squares_agrees_with_scipy_on_the_closed_form(scale):
    columns = noisy_decay(0)
    found, covariance = optimize.curve_fit(lambda t, x0, k: x0 * np.exp(-k * t), TIMES, columns["y"], xtol=1e-13)
    result = fit(decay(k={"guess": 0.2, "scale": scale}), columns, method="fsm")
    assert result.converged
    assert estimates(result) == pytest.approx(found, rel=1e-5)
    assert np.array(result.covariance.matrix) == pytest.approx(covariance, rel=1e-4)
    half = stats.t(10).ppf(0.975) * errors(result)[1] * np.array([-1, 1])
    wanted = found[1] * np.exp(half / found[1]) if scale == "log" else found[1] + half
    assert result.parameters["k"].interval == pytest.approx(wanted, rel=1e-5)


@pytest.mark.parametrize(
    ("noise", "extra"),
    [({}, {}), ({"sd": 0.05}, {}), ({"sd": "s"}, {"s": {"scale": "log"}}), ({"detection_limit": 0.15}, {})],
)
def test_intervals_cover_the_truth_95_times_in_100(noise, extra):
    results = [fit(decay(noise=noise, **extra), noisy_decay(seed), method="fsm") for seed in range(300)]
    covered = [low < 0.7 < high for low, high in (result.parameters["k"].interval for result in results)]
    assert 0.915 <= np.mean(covered) <= 0.98


@pytest.mark.parametrize(("size", "speed"), [(1e-12, 1e4), (1e9, 1e-7)])
def test_the_units_do_not_matter(size, speed):
    columns, usual = noisy_decay(0), fit(decay(), noisy_decay(0))
    result = fit(
        decay(x0={"guess": size}, k={"guess": 0}), {"t": TIMES / speed, "y": columns["y"] * size}, method="fsm"
    )
    assert estimates(result) / [size, speed] == pytest.approx(estimates(usual), rel=1e-5)
    assert errors(result) / [size, speed] == pytest.approx(errors(usual), rel=1e-4)


@pytest.mark.parametrize("guess", [1e-13, 1e6])
def test_a_guess_many_orders_off_is_not_mistaken_for_an_answer(guess):
    result = fit(decay(x0={"guess": guess}), noisy_decay(0, sd=0), method="fsm")
    assert estimates(result) == pytest.approx([2, 0.7], rel=1e-6)


def test_a_parameter_at_its_bound_is_flagged_and_has_no_interval():
    columns = noisy_decay(0)
    result = fit(decay(k={"guess": 0.2, "upper": 0.5}), columns)
    shape = np.exp(-0.5 * TIMES)
    assert estimates(result) == pytest.approx([shape @ columns["y"] / (shape @ shape), 0.5], rel=1e-5)
    assert (result.parameters["k"].at_bound, result.parameters["k"].interval) == (True, None)
    assert "at_bound" in warning_codes(result)


def test_parameters_that_only_act_together_are_flagged_and_the_rest_keep_their_errors():
    result = fit(decay("-k*m*x", m={"guess": 1}, unused={"guess": 3}), noisy_decay(0))
    assert [one.identifiable for one in result.parameters.values()] == [True, False, False, False]
    assert result.parameters["x0"].sd == pytest.approx(fit(decay(), noisy_decay(0)).parameters["x0"].sd, rel=1e-4)
    assert result.parameters["k"].sd is None
    assert "not_identifiable" in warning_codes(result)


def test_as_many_parameters_as_observations_give_no_intervals():
    result = fit(decay(), {"t": [0, 1], "y": [2, 1]})
    assert estimates(result) == pytest.approx([2, np.log(2)])
    assert np.isnan(errors(result)).all()
    assert "too_few_observations" in warning_codes(result)


def test_shared_fixed_and_per_experiment_parameters():
    model = decay("-k*m*x", x0={"guess": 1, "per_experiment": True}, m={"guess": 2, "fixed": True, "upper": 1})
    y = np.concatenate([start * np.exp(-0.7 * TIMES) for start in (2, 5)])
    result = fit(model, {"t": np.tile(TIMES, 2), "experiment": ["low"] * 12 + ["high"] * 12, "y": y})
    assert list(result.parameters) == ["x0@low", "x0@high", "k"]
    assert estimates(result) == pytest.approx([2, 5, 0.35], rel=1e-6)


def test_a_long_record_gives_the_regression_formulas():
    random = np.random.default_rng(0)
    t = random.uniform(0, 1, 10_000)
    y = 1 + 2 * t + random.normal(size=len(t))
    line, result = (
        stats.linregress(t, y),
        fit({"parameters": {"a": {}, "b": {}}, "outputs": {"y": "a + b*t"}}, {"t": t, "y": y}, method="fsm"),
    )
    assert estimates(result) == pytest.approx([line.intercept, line.slope])
    assert errors(result) == pytest.approx([line.intercept_stderr, line.stderr])


BLOWS_UP = {"parameters": guesses(p=0.01), "states": {"x": {"initial": 1, "rate": "p*x^2"}}, "outputs": {"y": "x"}}
NEARLY_BLOWN = {"t": TIMES, "y": 1 / (1 - 0.198 * TIMES)}


def test_a_trial_point_that_blows_up_is_a_rejected_step():
    assert estimates(fit(BLOWS_UP, NEARLY_BLOWN, method="fsm")) == pytest.approx([0.198])


def test_a_guess_that_blows_up_fails_fsm_with_the_cause_but_not_auto():
    model = BLOWS_UP | {"parameters": guesses(p=1)}
    with pytest.raises(JobFailed, match="at t = 1, the solution blows up"):
        fit(model, NEARLY_BLOWN, method="fsm")
    assert estimates(fit(model, NEARLY_BLOWN)) == pytest.approx([0.198])


def test_an_iteration_limit_is_not_convergence():
    trace = Recorder()
    result = fit(decay(), noisy_decay(0), monitor=trace, method="fsm", max_iterations=2)
    assert (result.converged, result.iterations, result.parameters["k"].sd) == (False, 2, None)
    assert [entry.iteration for entry in trace.entries] == [0, 1, 2]
    assert trace.entries[0].parameters == {"x0": 1, "k": 0.2}
    assert list(trace.entries[-1].parameters.values()) == list(estimates(result))


ENDLESS = decay("cos(1e9*k*t)")


def test_a_time_limit_interrupts_a_simulation():
    result = fit(ENDLESS, noisy_decay(0), solver={"max_steps": 10**9}, time_limit=0.05)
    assert not result.converged
    assert "time limit" in result.reason


def test_a_cancel_interrupts_a_simulation():
    class Impatient(Monitor):
        asked = 0

        def cancelled(self):
            self.asked += 1
            return self.asked > 3

    with pytest.raises(JobCancelled):
        fit(ENDLESS, noisy_decay(0), monitor=Impatient(), solver={"max_steps": 10**9})


def test_a_long_trace_is_thinned_and_ends_at_the_answer():
    trace = Recorder()
    result = fit(decay(), noisy_decay(0), monitor=trace, starts=400)
    assert len(trace.entries) < result.iterations / 2
    assert np.all(np.diff([entry.iteration for entry in trace.entries]) > 0)
    assert list(trace.entries[-1].parameters.values()) == list(estimates(result))


def test_a_model_is_built_once_whatever_its_guesses():
    def built(model):
        return build_model(parsed(model, noisy_decay(0))[0].model, {})

    assert built(decay()) is built(decay(k={"guess": 9, "lower": 0}))
    assert built(decay()) is not built(decay(k={"guess": 9, "fixed": True}))
    assert built(decay()) is not built(decay("-2*k*x"))
