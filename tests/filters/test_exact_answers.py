import numpy as np
import pytest
from scipy import stats

from tests.core.support import errors, estimates, fit, warning_codes
from tests.filters.support import FILTERS, draw_values, exact_filter, line, normal, over_gap, regression

# How far each may be from the exact answer, in sds.
SLACK = {"ekf": 1e-3, "ukf": 1e-3, "prediction_error": 2e-3, "enkf": 0.2, "particle_filter": 0.3}


def run(model, columns, method, data=None):
    return fit(model, columns, data, method=method, **({"particles": 2000} if method == "enkf" else {}))


def assert_matches(result, method, mean, covariance, state):
    """The exact filter holds the parameter first, and then this state."""
    sds, found = np.sqrt(np.diag(covariance)), result.diagnostics["states"][state]
    assert result.converged
    assert estimates(result)[0] == pytest.approx(mean[0], abs=SLACK[method] * sds[0])
    assert errors(result)[0] == pytest.approx(sds[0], rel=SLACK[method])
    assert found["estimate"] == pytest.approx(mean[1], abs=SLACK[method] * sds[1])
    if method != "prediction_error":
        assert found["sd"] == pytest.approx(sds[1], rel=SLACK[method])


@pytest.mark.parametrize("drift", [0, 0.1])
@pytest.mark.parametrize("method", SLACK)
def test_noise_in_a_differential_equation_is_right_over_long_uneven_gaps(method, drift):
    times = np.cumsum([0.01, 0.3, 9, 0, 2, 0.05, 14, 1, 1, 5, 0.2, 3])
    rates = np.array([[0, 0, 0], [0, 0, 1], [1, -2, -0.3]])
    moves = [over_gap(rates, [drift**2, 0, 0.25], gap) for gap in np.diff(times, prepend=0)]
    values = draw_values(np.array([2.0, 1, 0]), moves, [0, 1, 0], 0.3)
    values[4] = np.nan
    model = {
        "parameters": {"force": normal(1, 2, drift=drift or None)},
        "states": {
            "x": {"initial": 1, "initial_sd": 0.5, "rate": "v"},
            "v": {"initial": 0, "process_sd": 0.5, "rate": "force - 2*x - 0.3*v"},
        },
        "outputs": {"y": {"value": "x", "noise": {"sd": 0.3}}},
    }
    mean, covariance, cost = exact_filter([1, 1, 0], np.diag([4, 0.25, 0]), moves, [0, 1, 0], 0.3, values)
    result = run(model, {"t": times, "y": values}, method, {"t0": 0})
    assert_matches(result, method, mean, covariance, "x")
    if method in FILTERS:
        assert result.fit.neg_log_likelihood == pytest.approx(cost, abs=3 * SLACK[method])


@pytest.mark.parametrize("method", ["ekf", "ukf"])
def test_a_stiff_state_gets_its_stationary_noise(method):
    model = {
        "parameters": {"level": normal(0, 1)},
        "states": {"x": {"initial": 0, "process_sd": 30, "rate": "5000*(level - x)"}},
        "outputs": {"y": {"value": "x", "noise": {"sd": 0.1}}},
    }
    result = fit(model, {"t": [10, 20], "y": [0.5, 0.7]}, {"t0": 0}, method=method)
    assert errors(result)[0] == pytest.approx((1 + 2 / (30**2 / 10_000 + 0.01)) ** -0.5, rel=2e-3)


@pytest.mark.parametrize("method", SLACK)
def test_a_discrete_model_takes_noise_at_every_step_between_rows(method):
    steps = np.cumsum([0, 1, 7, 30, 2, 12, 1, 40])
    one, moves = np.array([[1, 0], [1, 0.9]]), []
    for gap in np.diff(steps, prepend=0):
        powers = [np.linalg.matrix_power(one, k) for k in range(gap + 1)]
        moves.append((powers[-1], sum((p @ np.diag([0, 0.04]) @ p.T for p in powers[:-1]), np.zeros((2, 2)))))
    values = draw_values(np.array([0.3, 0]), moves, [0, 1], 0.3)
    model = {
        "kind": "discrete",
        "step": 0.1,
        "parameters": {"b": normal(0, 1)},
        "states": {"x": {"initial": 0, "initial_sd": 1, "process_sd": 0.2, "next": "0.9*x + b"}},
        "outputs": {"y": {"value": "x", "noise": {"sd": 0.3}}},
    }
    mean, covariance, _ = exact_filter([0, 0], np.eye(2), moves, [0, 1], 0.3, values)
    assert_matches(run(model, {"t": 0.1 * steps, "y": values}, method), method, mean, covariance, "x")


@pytest.mark.parametrize("method", [*SLACK, "rls"])
def test_experiments_share_parameters_and_restart_their_states(method):
    model = {
        "parameters": {"slope": normal(0, 2), "start": normal(0, 2, per_experiment=True)},
        "states": {"x": {"initial": "start", "rate": "slope"}},
        "events": [{"at": 2, "set": {"x": "x + 1"}}],
        "outputs": {"y": {"value": "x", "noise": {"sd": 0.3}}, "z": {"value": "2*x + slope", "noise": {"sd": 0.5}}},
    }
    columns = {"t": [0, 1, 3, 0, 2, 4], "experiment": list("aaabbb"), "y": [1, 1.4, None, -1, 1.1, 2.1]}
    columns["z"] = [2.4, None, 7.6, -1.3, 2.4, 4.6]
    batch, result = fit(model, columns, method="fsm"), run(model, columns, method)
    assert np.abs((estimates(result) - estimates(batch)) / errors(batch)).max() < SLACK.get(method, 1e-5)
    assert errors(result) == pytest.approx(errors(batch), rel=SLACK.get(method, 1e-5))
    assert result.diagnostics["history"]["experiment"] == list("aaabbb")


@pytest.mark.parametrize("method", ["ekf", "ukf", "particle_filter"])
def test_a_bound_cuts_the_posterior(method):
    model = {"parameters": {"a": normal(0, 1, lower=0)}, "outputs": {"y": {"value": "a", "noise": {"sd": 1}}}}
    found = fit(model, {"t": [0, 1, 2], "y": [-2, 1, 1.4]}, method=method).parameters["a"]
    exact = stats.truncnorm(-0.2, np.inf, loc=0.1, scale=0.5)
    assert [found.estimate, found.sd, *found.interval] == pytest.approx(
        [exact.mean(), exact.std(), *exact.interval(0.95)], abs=SLACK[method] / 3
    )


@pytest.mark.parametrize(
    ("noise", "chance"),
    [
        ({"distribution": "student_t", "dof": 2, "sd": 0.5}, lambda y, a: stats.t.pdf(y, 2, a, 0.5)),
        ({"distribution": "poisson"}, stats.poisson.pmf),
        ({"distribution": "lognormal", "sd": 0.7}, lambda y, a: stats.lognorm.pdf(y, 0.7, scale=a)),
        ({"sd": 2, "detection_limit": 2}, lambda y, a: stats.norm.pdf(y, a, 2) if y > 2 else stats.norm.cdf(2, a, 2)),
    ],
)
def test_the_particle_filter_matches_quadrature_for_any_noise(noise, chance):
    values, grid = [3, 1, 4, 9, 2, 3], np.linspace(0.01, 30, 3000)
    density = stats.gamma.pdf(grid, 3, scale=1.5) * np.prod([chance(y, grid) for y in values], axis=0)
    mean = np.average(grid, weights=density)
    sd = np.average((grid - mean) ** 2, weights=density) ** 0.5
    model = {
        "parameters": {"a": {"prior": {"distribution": "gamma", "shape": 3, "scale": 1.5}}},
        "outputs": {"y": {"value": "a", "noise": noise}},
    }
    result = fit(model, {"t": range(6), "y": values}, method="particle_filter", particles=10_000)
    assert [*estimates(result), *errors(result)] == pytest.approx([mean, sd], abs=0.12 * sd)
    assert result.fit.neg_log_likelihood == pytest.approx(-np.log(density.sum() * 0.01), abs=0.2)


@pytest.mark.parametrize("noise", [{}, {"sd": 0.2}])
@pytest.mark.parametrize("upper", [None, 1.4])
def test_rls_is_batch_least_squares(noise, upper):
    model = line(noise, a={"guess": 0, "upper": upper}, b={"guess": 1e4})
    batch, result = (fit(model, regression(), method=method) for method in ("fsm", "rls"))
    assert estimates(result) == pytest.approx(estimates(batch), rel=1e-6)
    assert errors(result) == pytest.approx(errors(batch), rel=0.01 if upper else 1e-6, nan_ok=True)
    assert warning_codes(result) == warning_codes(batch)


def test_rls_with_forgetting_is_weighted_least_squares():
    columns = regression()
    weights = np.sqrt(0.9 ** np.arange(60)[::-1])
    result = fit(line(a={}, b={}), columns, method="rls", forgetting=0.9)
    assert estimates(result) == pytest.approx(np.polyfit(columns["u"], columns["y"], 1, w=weights))


def test_rls_names_what_collinear_regressors_leave_open():
    model = line({}, a={}, b={}, c={}) | {"outputs": {"y": "a*u + b + 2*c*u"}}
    result = fit(model, regression(), method="rls")
    assert [one.identifiable for one in result.parameters.values()] == [False, True, False]
