import numpy as np
import pytest

from dynfit.core.estimators.recursion import Rows
from dynfit.core.estimators.registry import load_recursion
from dynfit.core.run import compile_problem
from tests.core.support import errors, estimates, parsed, warning_codes
from tests.implicit import exact
from tests.implicit.exact import implicit


@pytest.mark.parametrize("settings", [{}, {"mode": "filter"}, {"mode": "filter", "window": 3}])
@pytest.mark.parametrize(("kind", "process_sds"), [("discrete", (0.2, 0.3)), ("ode", (0, 0.3)), ("discrete", (0, 0))])
def test_two_experiments_give_the_kalman_answer(kind, process_sds, settings):
    records = [exact.oscillator_record(kind, process_sds, rows=25, seed=seed) for seed in (1, 2)]
    columns = {name: np.concatenate([record[name] for record in records]) for name in records[0]}
    columns["experiment"] = ["a"] * 25 + ["b"] * 25
    mean, covariance = exact.kalman(kind, process_sds, records)
    sds = np.sqrt(np.diag(covariance))[2:]
    result = implicit(exact.oscillator(kind, process_sds), columns, particles=600, **settings)
    assert (estimates(result) - mean[2:]) / sds == pytest.approx([0, 0], abs=0.1)
    assert errors(result) == pytest.approx(sds, rel=0.05)
    assert not result.warnings


def test_many_windows_with_unknown_noise_stay_near_the_exact_posterior():
    record = exact.autoregression(600)
    model = {
        "kind": "discrete",
        "parameters": {"a": {"lower": -1, "upper": 1}, "s": {"lower": 0, "upper": 2}},
        "states": {"x": {"initial": 0, "next": "a*x", "process_sd": "s"}},
        "outputs": {"y": {"value": "x", "noise": {"sd": 0.3}}},
    }
    a, s = np.meshgrid(np.linspace(0.5, 1, 100), np.linspace(0.2, 0.7, 100))
    means, sds = exact.grid_moments(exact.autoregression_cost(record["y"], a, s, 0.3), a, s)
    result = implicit(model, record, mode="filter", particles=300)
    assert (estimates(result) - means) / sds == pytest.approx([0, 0], abs=0.75)
    assert errors(result) == pytest.approx(sds, rel=0.25)


@pytest.mark.parametrize("cuts", [range(1, 23), [4, 5, 17]])
def test_pieces_with_the_state_restored_between_them_give_the_jobs_answer(cuts):
    model, record = exact.oscillator("ode", (0.2, 0.3)), exact.oscillator_record("ode", (0.2, 0.3), rows=23)
    settings = {"mode": "filter", "window": 5, "particles": 60, "seed": 3}
    job, table = parsed(model, record, estimator={"method": "implicit", **settings})
    problem = compile_problem(job, table)

    def fresh():
        return load_recursion("implicit")(problem, job.estimator, lambda work: None)

    recursion = fresh()
    assert np.diag(recursion.outcome().uncertainty.covariance) == pytest.approx([1, 1], rel=0.01)
    recursion.begin(0, 0.0)
    for first, last in zip([0, *cuts], [*cuts, 23], strict=True):
        recursion.feed(Rows.of(problem.record, slice(first, last)))
        recursion.outcome()
        saved, recursion = recursion.state, fresh()
        for name, array in recursion.state.items():
            array[...] = saved[name]
    assert recursion.outcome().values.tolist() == estimates(implicit(model, record, **settings)).tolist()


def test_a_window_that_cannot_be_computed_halts_it_at_the_last_sound_estimate():
    model = {
        "parameters": {"m": {"guess": 1}},
        "outputs": {"y": {"value": "m + 1e-9*sqrt(9.5 - t)", "noise": {"sd": 1}}},
    }
    result = implicit(model, {"t": np.arange(20), "y": np.full(20, 2.0)}, mode="filter", window=5)
    assert not result.converged
    assert warning_codes(result) == {"not_converged", "diverged", "assumed_prior"}
    assert (estimates(result)[0], errors(result)[0]) == pytest.approx((2, 10**-0.5), rel=0.01)
