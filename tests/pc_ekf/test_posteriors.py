import numpy as np
import pytest
from scipy import special, stats

import dynfit
from dynfit.core.examples import list_examples
from tests.core.support import Recorder, errors, estimates, warning_codes
from tests.pc_ekf.cases import (
    MODES,
    TIMES,
    assert_errs_on_the_wide_side,
    assert_matches,
    decay,
    decay_likelihood,
    line,
    linear_posterior,
    measured,
    normal,
    pc_fit,
    summary,
)

GRID = np.linspace(1e-4, 3, 6000)
DESIGN = np.column_stack([np.ones(len(TIMES)), TIMES])
PRIORS = [
    (normal(1, 0.3), stats.norm(1, 0.3), "hermite"),
    ({"prior": {"distribution": "lognormal", "median": 1, "sd": 0.4}}, stats.lognorm(0.4), "hermite"),
    ({"prior": {"distribution": "laplace", "mean": 1, "scale": 0.2}}, stats.laplace(1, 0.2), "hermite"),
    ({"lower": 0.2, "upper": 2, "prior": {"distribution": "uniform"}}, stats.uniform(0.2, 1.8), "legendre"),
    ({"lower": 0, "upper": 2, "prior": {"distribution": "beta", "a": 3, "b": 4}}, stats.beta(3, 4, 0, 2), "jacobi"),
    ({"prior": {"distribution": "gamma", "shape": 9, "scale": 0.1}}, stats.gamma(9, scale=0.1), "laguerre"),
]


@pytest.mark.parametrize("order", [1, 2, 4, 7])
@pytest.mark.parametrize("mode", MODES)
def test_a_linear_model_gives_the_closed_form(mode, order):
    model, columns = line()
    mean, covariance = linear_posterior(DESIGN, columns["y"], 0.09 * np.eye(8), [1, 0], [2, 1])
    result = pc_fit(model, columns, order=order, **mode)
    assert result.converged
    assert not result.warnings
    assert estimates(result) == pytest.approx(mean, abs=1e-3)
    assert np.array(result.covariance.matrix) == pytest.approx(covariance, rel=0.01)
    exact, posterior = stats.norm(mean[0], covariance[0, 0] ** 0.5), result.diagnostics["posterior"]["a"]
    for level, quantile in posterior["quantiles"].items():
        assert exact.cdf(quantile) == pytest.approx(float(level), abs=0.004)
    assert posterior["density"] == pytest.approx(exact.pdf(posterior["values"]), abs=0.1 * exact.pdf(mean[0]))


def test_the_published_update_loses_the_noise_term_of_the_covariance():
    model, columns = line()
    mean, covariance = linear_posterior(DESIGN, columns["y"], 0.09 * np.eye(8), [1, 0], [2, 1])
    gain = covariance @ DESIGN.T / 0.09
    result = pc_fit(model, columns, as_published=True)
    assert estimates(result) == pytest.approx(mean)
    assert np.array(result.covariance.matrix) == pytest.approx(covariance - 0.09 * gain @ gain.T, rel=0.01)
    assert warning_codes(result) == {"narrow_intervals"}


def test_the_published_filter_repeats_that_loss_at_every_row():
    model, columns = line()
    mean, root = np.array([1.0, 0]), np.diag([2.0, 1])
    for row, y in zip(DESIGN, columns["y"], strict=True):
        gain = root @ (row @ root) / (0.09 + np.sum((row @ root) ** 2))
        mean, root = mean + gain * (y - row @ mean), root - np.outer(gain, row @ root)
    result = pc_fit(model, columns, as_published=True, mode="sequential")
    assert estimates(result) == pytest.approx(mean)
    assert errors(result) == pytest.approx(np.linalg.norm(root, axis=1), rel=0.01)


@pytest.mark.parametrize(("parameter", "prior", "family"), PRIORS)
def test_every_prior_agrees_with_quadrature(parameter, prior, family):
    model, columns = decay(parameter)
    exact = summary(GRID, decay_likelihood(GRID, columns) + prior.logpdf(GRID))
    assert_matches(pc_fit(model, columns).parameters["k"], exact, 0.02)
    sequential = pc_fit(model, columns, mode="sequential")
    assert sequential.diagnostics["basis"]["families"] == [family]
    assert_errs_on_the_wide_side(sequential.parameters["k"], exact)


@pytest.mark.parametrize(("order", "points"), [(1, None), (2, 4), (8, None), (15, None), (40, 200)])
def test_any_order_gives_the_same_posterior(order, points):
    model, columns = decay(PRIORS[1][0])
    exact = summary(GRID, decay_likelihood(GRID, columns) + PRIORS[1][1].logpdf(GRID))
    assert_matches(pc_fit(model, columns, order=order, points=points).parameters["k"], exact, 0.05)


def test_a_posterior_piled_against_a_bound_stays_inside_it():
    model, columns = decay({"lower": 0.85, "upper": 2, "prior": {"distribution": "uniform"}})
    grid = np.linspace(0.85, 2, 20000)
    assert_matches(pc_fit(model, columns).parameters["k"], summary(grid, decay_likelihood(grid, columns)), 0.06)
    for settings in ({"mode": "sequential"}, {"as_published": True}):
        assert pc_fit(model, columns, **settings).parameters["k"].interval[0] >= 0.85


@pytest.mark.parametrize(("parameter", "prior", "family"), PRIORS[3:])
@pytest.mark.parametrize(("y", "sd"), [(0.25, 0.1), (2.05, 0.05), (1, 100)])
def test_the_filter_keeps_the_shape_and_bounds_of_a_prior(parameter, prior, family, y, sd):
    model = {"parameters": {"k": parameter}, "outputs": {"y": measured("k", sd)}}
    exact = summary(GRID, stats.norm.logpdf(y, GRID, sd) + prior.logpdf(GRID))
    assert_matches(pc_fit(model, {"t": [0], "y": [y]}, mode="sequential").parameters["k"], exact, 0.03)


def test_an_unknown_sd_and_no_priors_give_students_intervals():
    _, columns = line()
    result = pc_fit({"parameters": {"a": {}, "b": {}}, "outputs": {"y": "a + b*t"}}, columns)
    exact = stats.linregress(TIMES, columns["y"])
    slope = stats.t(6, exact.slope, exact.stderr)
    assert_matches(result.parameters["b"], (slope.mean(), slope.std(), np.array(slope.interval(0.95))), 0.06)
    assert warning_codes(result) == {"assumed_prior"}


def test_a_parameter_of_lognormal_noise_is_estimated_with_the_rest():
    t = np.linspace(0.1, 3, 30)
    y = np.exp(-0.8 * t + np.random.default_rng(1).normal(0, 0.1, 30))
    model = {
        "parameters": {"k": normal(1, 0.5), "s": {"prior": {"distribution": "lognormal", "median": 0.3, "sd": 1}}},
        "outputs": {"y": {"value": "exp(-k*t)", "noise": {"distribution": "lognormal", "sd": "s"}}},
    }
    k, s = np.linspace(0.7, 0.9, 300), np.linspace(0.03, 0.3, 300)
    squares = np.sum((np.log(y) + np.outer(k, t)) ** 2, axis=1)[:, None]
    joint = -squares / (2 * s**2) - 30 * np.log(s) + stats.norm.logpdf(k, 1, 0.5)[:, None]
    joint += stats.lognorm.logpdf(s, 1, scale=0.3)
    result = pc_fit(model, {"t": t, "y": y})
    assert_matches(result.parameters["k"], summary(k, special.logsumexp(joint, axis=1)), 0.05)
    assert_matches(result.parameters["s"], summary(s, special.logsumexp(joint, axis=0)), 0.05)


def test_a_frequency_that_no_polynomial_can_follow_is_found():
    t = np.linspace(0.3, 12, 40)
    y = np.cos(4.1 * t) + np.random.default_rng(0).normal(0, 0.1, 40)
    model = {"parameters": {"w": {"lower": 0.5, "upper": 6}}, "outputs": {"y": measured("cos(w*t)", 0.1)}}
    grid = np.linspace(0.5, 6, 50000)
    exact = summary(grid, -50 * np.sum((y - np.cos(np.outer(grid, t))) ** 2, axis=1))
    assert_matches(pc_fit(model, {"t": t, "y": y}).parameters["w"], exact, 0.03)


def test_two_modes_are_both_weighed_and_reported():
    model = {"parameters": {"a": normal(0.3, 1)}, "outputs": {"y": measured("a^2", 0.05)}}
    grid = np.linspace(-2, 2, 20000)
    result = pc_fit(model, {"t": [0, 1], "y": [1.02, 0.98]})
    exact = summary(grid, -400 * (grid**2 - 1) ** 2 - (grid - 0.3) ** 2 / 2)
    assert_matches(result.parameters["a"], exact, 0.03)
    assert warning_codes(result) == {"several_modes"}


def test_a_parameter_that_neither_data_nor_prior_inform_has_no_interval():
    model, columns = line()
    model["parameters"]["idle"] = {"guess": 3}
    result = pc_fit(model, columns)
    assert [one.identifiable for one in result.parameters.values()] == [True, True, False]
    assert result.parameters["idle"].interval is None


@pytest.mark.parametrize("mode", MODES)
def test_intervals_cover_truths_drawn_from_the_prior(mode):
    truths = PRIORS[4][1].rvs(80, random_state=3)
    ends = [
        pc_fit(*decay(PRIORS[4][0], truth=truth, seed=seed), **mode).parameters["k"].interval
        for seed, truth in enumerate(truths)
    ]
    assert 70 <= sum(low < truth < high for (low, high), truth in zip(ends, truths, strict=True)) < 80


@pytest.mark.parametrize("mode", MODES)
def test_an_understated_sd_fails_the_chi_square_test(mode):
    model, columns = line()
    model["outputs"]["y"]["noise"]["sd"] = 0.05
    assert warning_codes(pc_fit(model, columns, **mode)) == {"chi_square"}


@pytest.mark.parametrize("mode", MODES)
def test_points_at_which_the_model_fails_are_counted_and_left_out(mode):
    model, columns = decay(normal(0.6, 0.6))
    model["states"]["x"]["rate"] = "-sqrt(k)*x"
    result = pc_fit(model, columns, **mode)
    assert result.converged
    assert result.diagnostics["failed_runs"] > 0
    exact = summary(GRID, decay_likelihood(np.sqrt(GRID), columns) + stats.norm.logpdf(GRID, 0.6, 0.6))
    if mode:
        assert_errs_on_the_wide_side(result.parameters["k"], exact)
    else:
        assert_matches(result.parameters["k"], exact, 0.03)


@pytest.mark.parametrize("limit", [{"max_iterations": 1}, {"time_limit": 1e-9}])
def test_a_fit_that_is_cut_short_claims_nothing(limit):
    result = pc_fit(*decay(PRIORS[1][0]), **limit)
    assert not result.converged
    assert result.parameters["k"].interval is None


@pytest.mark.parametrize("settings", [*MODES, {"as_published": True}])
def test_the_trace_ends_at_the_answer(settings):
    recorder = Recorder()
    result = pc_fit(*decay(PRIORS[1][0]), monitor=recorder, **settings)
    assert recorder.entries[-1].parameters == {"k": result.parameters["k"].estimate}


@pytest.mark.parametrize("road", ["bump", "sine"])
def test_the_vehicle_agrees_with_least_squares_started_at_the_truth(road):
    job = list_examples()[f"vehicle_{road}"]
    found = dynfit.fit(job)["parameters"]
    for name, truth in {"mass": 223.26, "position": 0.6882}.items():
        job["model"]["parameters"][name]["guess"] = truth
        assert abs(found[name]["estimate"] - truth) < 3 * found[name]["sd"]
    for name, exact in dynfit.fit(job | {"estimator": {"method": "fsm"}})["parameters"].items():
        assert found[name]["estimate"] == pytest.approx(exact["estimate"], abs=0.05 * exact["sd"])
        assert found[name]["sd"] == pytest.approx(exact["sd"], rel=0.02)


@pytest.mark.parametrize("sd", [0.05, 1e-3])
def test_a_curved_ridge_is_weighed_whole_or_given_no_interval(sd):
    flat = {"lower": 0.1, "upper": 5, "prior": {"distribution": "uniform"}}
    model = {"parameters": {"a": flat, "b": flat}, "outputs": {"y": measured("a*b", sd)}}
    result, grid = pc_fit(model, {"t": [0, 1], "y": [1, 1]}), np.linspace(0.2, 5, 5000)
    assert result.converged == (sd == 0.05)
    if result.converged:
        assert_matches(result.parameters["a"], summary(grid, -np.log(grid)), 0.1)
    else:
        assert result.parameters["a"].interval is None
