import itertools

import numpy as np
import pytest
from scipy import stats

from dynfit.core.estimators.recursion import Rows
from dynfit.core.estimators.registry import load_recursion
from dynfit.core.run import compile_problem
from tests.core.support import errors, estimates, parsed, warning_codes
from tests.pc_ekf.cases import MODES, TIMES, assert_matches, linear_posterior, measured, normal, pc_fit, summary


@pytest.mark.parametrize("mode", MODES)
def test_uncertain_initial_states_are_independent_between_experiments(mode):
    model = {
        "parameters": {"a": normal(1, 2), "b": normal(0, 1, per_experiment=True)},
        "inputs": {"u": {}},
        "states": {"x": {"initial": "a", "initial_sd": 0.5, "rate": "b"}},
        "outputs": {"y": measured("x + u", 0.1), "z": measured("b", 1)},
    }
    t, second, random = np.tile(TIMES, 2), np.repeat([0, 1], 8), np.random.default_rng(0)
    u = random.normal(size=16)
    y, z = 2 + 0.4 * second + (second - 0.5) * t + random.normal(0, 0.1, 16), np.full(16, np.nan)
    z[3], y[5] = 0.2, np.nan
    design = np.vstack([np.column_stack([np.ones(16), t * (1 - second), t * second]), [0, 1, 0]])
    noise = np.diag([*np.full(16, 0.01), 1]) + np.pad(0.25 * np.equal.outer(second, second), (0, 1))
    kept = np.arange(17) != 5
    mean, covariance = linear_posterior(
        design[kept], np.append(y, 0.2)[kept], noise[kept][:, kept], [1, 0, 0], [2, 1, 1]
    )
    result = pc_fit(model, {"t": t, "experiment": second, "u": u, "y": y + u, "z": z}, order=2, **mode)
    assert np.abs((estimates(result) - mean) / errors(result)).max() < 0.02
    assert errors(result) == pytest.approx(np.sqrt(np.diag(covariance)), rel=0.02)


@pytest.mark.parametrize(("kind", "pull"), [("ode", 0.7), ("ode", 300), ("discrete", 0.2)])
def test_process_noise_in_a_linear_model_gives_the_exact_posterior(kind, pull):
    t = np.array([0.0, 1, 2, 2, 5, 6, 10, 11, 13])
    if kind == "ode":
        state, fading, steady = {"rate": f"{pull}*(level - x)"}, np.exp(-pull), 0.16 / (2 * pull)
    else:
        state, fading, steady = {"next": f"x + {pull}*(level - x)"}, 1 - pull, 0.16 / (1 - (1 - pull) ** 2)
    model = {
        "kind": kind,
        "parameters": {"level": normal(1, 2)},
        "states": {"x": {"initial": 0, "initial_sd": 0.3, "process_sd": 0.4, **state}},
        "outputs": {"y": measured("x", 0.02)},
    }
    noise = steady * fading ** np.abs(t - t[:, None]) + (0.09 - steady) * fading ** (t + t[:, None]) + 4e-4 * np.eye(9)
    design = 1 - fading ** t[:, None]
    y = np.random.default_rng(2).multivariate_normal(2 * design[:, 0], noise)
    mean, covariance = linear_posterior(design, y, noise, [1], [2])
    result = pc_fit(model, {"t": t, "y": y})
    assert estimates(result) == pytest.approx(mean, rel=1e-4)
    assert errors(result) ** 2 == pytest.approx(covariance[0], rel=1e-3)
    evidence = stats.multivariate_normal(design[:, 0], noise + 4 * design @ design.T).logpdf(y)
    assert result.fit.neg_log_likelihood == pytest.approx(-evidence, abs=1e-2)


def autoregression(rows):
    random, x, y = np.random.default_rng(4), 0.0, []
    for _ in range(rows):
        y.append(x + random.normal(0, 0.2))
        x = 0.7 * x + random.normal(0, 1)
    model = {
        "kind": "discrete",
        "parameters": {"a": normal(0.5, 0.3)},
        "states": {"x": {"initial": 0, "next": "a*x", "process_sd": 1}},
        "outputs": {"y": measured("x", 0.2)},
    }
    return model, {"t": np.arange(float(rows)), "y": np.array(y)}


def test_an_autoregression_agrees_with_kalman_filters_on_a_grid():
    model, columns = autoregression(200)
    grid, mean, variance = np.linspace(0, 1.2, 2000), 0.0, 0.0
    log_density = stats.norm.logpdf(grid, 0.5, 0.3)
    for y in columns["y"]:
        log_density += stats.norm.logpdf(y, mean, np.sqrt(variance + 0.04))
        gain = variance / (variance + 0.04)
        mean, variance = grid * (mean + gain * (y - mean)), grid**2 * (1 - gain) * variance + 1
    assert_matches(pc_fit(model, columns).parameters["a"], summary(grid, log_density), 0.2)


def driven_tank():
    model = {
        "parameters": {"k": {"lower": 0.2, "upper": 2}, "gain": normal(1, 0.3)},
        "inputs": {"u": {"hold": "linear"}},
        "states": {"x": {"initial": 1, "rate": "gain*u - k*x"}},
        "events": [{"at": 1.1, "set": {"x": "x + 0.2"}}],
        "outputs": {"y": measured("x", "0.05 + 0.05*x")},
    }
    y = [1, 1.1, 1.05, np.nan, 1.3, 1.2, 0.9, 1]
    return model, {"t": TIMES, "u": [1, 1.2, 1.2, np.nan, 0.8, 1, 0.5, 1], "y": y}


@pytest.mark.parametrize("case", [driven_tank(), autoregression(8)])
def test_a_filter_restored_between_pieces_repeats_the_job_exactly(case):
    job, table = parsed(*case, {"t0": 0}, estimator={"method": "pc_ekf", "mode": "sequential"})
    problem, saved = compile_problem(job, table), {}
    for first, last in itertools.pairwise([0, 1, 3, 4, 8]):
        recursion = load_recursion("pc_ekf")(problem, job.estimator, lambda work: None)
        recursion.begin(0, problem.record.series[0].t0)
        for name, array in saved.items():
            recursion.state[name][:] = array
        assert np.isfinite(recursion.outcome().values).all()
        recursion.feed(Rows.of(problem.record, slice(first, last)))
        saved = {name: array.copy() for name, array in recursion.state.items()}
    whole, pieces = pc_fit(*case, mode="sequential"), recursion.outcome()
    assert pieces.values.tolist() == estimates(whole).tolist()
    assert pieces.uncertainty.covariance.tolist() == whole.covariance.matrix


def test_a_filter_that_diverges_says_so_and_keeps_its_last_estimate():
    model = {
        "parameters": {"k": normal(1, 0.1)},
        "states": {"x": {"initial": 1, "rate": "k*x^2"}},
        "outputs": {"y": measured("x", 0.05)},
    }
    result = pc_fit(model, {"t": [0, 0.2, 0.4, 5, 6], "y": [1, 1.3, 1.8, 2, 2]}, mode="sequential")
    before = pc_fit(model, {"t": [0, 0.2, 0.4], "y": [1, 1.3, 1.8]}, mode="sequential")
    assert (result.converged, result.reason) == (False, "the filter diverged at t = 5")
    assert "diverged" in warning_codes(result)
    assert estimates(result) == estimates(before)
