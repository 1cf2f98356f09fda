import numpy as np
import pytest
from scipy import stats

import dynfit
from dynfit.core.examples import list_examples
from dynfit.errors import JobFailed
from examples.simulate_predator_prey import TRUTH
from tests.core.support import errors, estimates, faults, warning_codes
from tests.implicit import exact
from tests.implicit.exact import implicit

NOISES = [(0.2, 0.3), (0, 0.3), (0, 0)]
DECAY = {
    "parameters": {"k": {"guess": 1, "lower": 0}},
    "states": {"x": {"initial": 10, "rate": "-k*x"}},
    "outputs": {"y": {"value": "x", "noise": {"sd": 0.5}}},
}
DECAY_DATA = {"t": [0.5, 1, 2, 3, 4, 6], "y": [8, 6, 4, 2, 1, 1]}


def assert_moments(result, means, sds, tolerance=0.15):
    assert result.converged
    assert (estimates(result) - means) / sds == pytest.approx(0 * sds, abs=tolerance)
    assert errors(result) == pytest.approx(sds, rel=tolerance)


@pytest.mark.parametrize("variant", [{}, {"map": "random"}, {"as_published": True}])
@pytest.mark.parametrize("process_sds", NOISES)
@pytest.mark.parametrize("kind", ["discrete", "ode"])
def test_a_linear_model_has_equal_weights_and_the_kalman_answer(kind, process_sds, variant):
    record = exact.oscillator_record(kind, process_sds)
    mean, covariance = exact.kalman(kind, process_sds, [record])
    sds = np.sqrt(np.diag(covariance))
    result = implicit(exact.oscillator(kind, process_sds), record, particles=200, **variant)
    assert_moments(result, mean[2:], sds[2:], 0.01)
    assert result.diagnostics["effective_sample_size"] == pytest.approx(200, rel=1e-3)
    assert not result.warnings
    states = result.diagnostics["states"]
    assert states["mean"]["v"][-1] == pytest.approx(mean[1], abs=0.25 * sds[1])
    assert states["sd"]["v"][-1] == pytest.approx(sds[1], rel=0.2)


def autoregression_model(**noise):
    return {
        "kind": "discrete",
        "parameters": {"a": {"guess": 0.2, "lower": -1, "upper": 1}, "s": {"guess": 5}},
        "states": {"x": {"initial": 0, "next": "a*x", "process_sd": "s"}},
        "outputs": {"y": {"value": "x", "noise": noise}},
    }


@pytest.mark.parametrize("map_name", ["linear", "random"])
def test_unknown_process_noise_matches_quadrature(map_name):
    record = exact.autoregression(120)
    a, s = np.meshgrid(np.linspace(-1, 1, 200), np.linspace(0.01, 1.2, 200))
    result = implicit(autoregression_model(sd=0.3), record, map=map_name)
    assert_moments(result, *exact.grid_moments(exact.autoregression_cost(record["y"], a, s, 0.3), a, s))
    at_estimates = exact.autoregression_cost(record["y"], *estimates(result), 0.3)
    assert result.fit.neg_log_likelihood == pytest.approx(at_estimates)


def test_both_noise_levels_can_be_unknown():
    record = exact.autoregression(300)
    a, s, sd = np.meshgrid(np.linspace(0.4, 1, 40), np.linspace(0.1, 0.8, 40), np.linspace(0.01, 0.6, 40))
    means, sds = exact.grid_moments(exact.autoregression_cost(record["y"], a, s, sd), a, s, sd)
    result = implicit(autoregression_model(), record)
    assert_moments(result, means[:2], sds[:2], 0.2)
    assert result.diagnostics["shared_sd"] == pytest.approx(means[2], abs=0.2 * sds[2])


@pytest.mark.parametrize(
    ("noise", "log_density"),
    [
        ({"sd": 0.5}, lambda y, m: stats.norm.logpdf(y, m, 0.5)),
        ({"sd": "0.2*x"}, lambda y, m: stats.norm.logpdf(y, m, 0.2 * m)),
        ({"distribution": "lognormal", "sd": 0.3}, lambda y, m: stats.lognorm.logpdf(y, 0.3, scale=m)),
        ({"distribution": "student_t", "sd": 0.5, "dof": 4}, lambda y, m: stats.t.logpdf(y, 4, m, 0.5)),
        ({"distribution": "poisson"}, stats.poisson.logpmf),
        ({"distribution": "negative_binomial", "dispersion": 9}, lambda y, m: stats.nbinom.logpmf(y, 9, 9 / (9 + m))),
        (
            {"sd": 0.5, "detection_limit": 2},
            lambda y, m: np.where(y <= 2, stats.norm.logcdf(2, m, 0.5), stats.norm.logpdf(y, m, 0.5)),
        ),
    ],
)
def test_without_process_noise_each_distribution_matches_quadrature(noise, log_density):
    def cost(k):
        return -log_density(np.array(DECAY_DATA["y"]), 10 * np.exp(-np.outer(k, DECAY_DATA["t"]))).sum(axis=1)

    k = np.linspace(0.01, 3, 3000)
    result = implicit(DECAY | {"outputs": {"y": {"value": "x", "noise": noise}}}, DECAY_DATA, {"t0": 0})
    assert_moments(result, *exact.grid_moments(cost(k), k))
    assert result.fit.neg_log_likelihood == pytest.approx(cost(estimates(result))[0], rel=1e-5)


def test_a_posterior_piled_against_a_bound_is_the_truncated_normal():
    model = {"parameters": {"m": {"guess": 0, "lower": 0}}, "outputs": {"y": {"value": "m", "noise": {"sd": 1}}}}
    result = implicit(model, {"t": [0, 1, 2, 3], "y": [-1, 0, -0.5, -0.5]}, particles=4000)
    truth = stats.truncnorm(1, np.inf, -0.5, 0.5)
    assert_moments(result, np.array([truth.mean()]), np.array([truth.std()]), 0.1)
    assert result.parameters["m"].interval == pytest.approx(truth.ppf([0.025, 0.975]), rel=0.1, abs=0.005)


def test_chaos_with_noise_on_one_state_is_fitted_from_a_poor_guess():
    random, state, seen = np.random.default_rng(0), np.array([1.0, 5, 20]), []
    for _ in range(1000):
        x, y, z = state
        state = state + 0.01 * np.array([10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z])
        state[0] += random.normal(0, 0.1)
        seen.append(state[0] + random.normal(0, 0.5))
    model = {
        "kind": "discrete",
        "parameters": {"sigma": {"guess": 6}, "rho": {"guess": 18}, "beta": {"guess": 1.5, "lower": 0}},
        "states": {
            "x": {"initial": 1, "next": "x + 0.01*sigma*(y - x)", "process_sd": 0.1},
            "y": {"initial": 5, "next": "y + 0.01*(x*(rho - z) - y)"},
            "z": {"initial": 20, "next": "z + 0.01*(x*y - beta*z)"},
        },
        "outputs": {"seen": {"value": "x", "noise": {"sd": 0.5}}},
    }
    result = implicit(model, {"t": np.arange(5, 1001, 5), "seen": seen[4::5]}, {"t0": 0}, particles=300)
    assert not result.warnings
    assert (np.abs(estimates(result) - [10, 28, 8 / 3]) < 3.5 * errors(result)).all()


def test_the_example_recovers_what_was_simulated_and_repeats_with_its_seed():
    first, second = (dynfit.fit(list_examples()["predator_prey"]) for _ in range(2))
    assert first["parameters"] == second["parameters"]
    assert first["diagnostics"]["basis"] == "particles"
    for name, truth in TRUTH.items():
        assert abs(first["parameters"][name]["estimate"] - truth) < 3 * first["parameters"][name]["sd"]


def test_too_few_particles_give_the_laplace_result_and_say_so():
    record = exact.oscillator_record("discrete", NOISES[0])
    mean, covariance = exact.kalman("discrete", NOISES[0], [record])
    result = implicit(exact.oscillator("discrete", NOISES[0]), record, particles=10)
    assert (result.diagnostics["basis"], warning_codes(result)) == ("laplace", {"small_effective_sample"})
    assert_moments(result, mean[2:], np.sqrt(np.diag(covariance))[2:], 1e-4)


def test_parameters_that_only_count_as_a_product_have_no_interval():
    model = DECAY | {
        "parameters": {"a": {"guess": 1}, "b": {"guess": 2}, "start": {"guess": 5}},
        "states": {"x": {"initial": "start", "rate": "-a*b*x"}},
    }
    result = implicit(model, DECAY_DATA, {"t0": 0})
    assert [one.identifiable for one in result.parameters.values()] == [False, False, True]
    assert [one.sd is None for one in result.parameters.values()] == [True, True, False]


def test_an_sd_that_is_too_small_is_reported():
    record = exact.oscillator_record("discrete", (0.6, 0.6))
    assert "chi_square" in warning_codes(implicit(exact.oscillator("discrete", (0.01, 0.01)), record))


def test_an_unfinished_minimisation_gives_no_interval():
    result = implicit(DECAY | {"parameters": {"k": {"guess": 30}}}, DECAY_DATA, {"t0": 0}, max_iterations=1, starts=1)
    assert not result.converged
    assert result.parameters["k"].interval is None


def test_a_model_that_cannot_be_computed_fails_with_the_cause():
    with pytest.raises(JobFailed, match="not finite"):
        implicit(DECAY | {"outputs": {"y": "log(-1 - x^2)"}}, DECAY_DATA)


@pytest.mark.parametrize(
    ("change", "settings", "pointer"),
    [
        ({}, {"window": 5}, "/estimator/window"),
        ({}, {"substeps": 5}, "/estimator/substeps"),
        ({}, {"particles": 1}, "/estimator/particles"),
        ({"parameters": {"k": {"drift": 0.1}}}, {}, "/model/parameters/k/drift"),
        (
            {"outputs": {"y": {"value": "x", "noise": {"distribution": "laplace"}}}},
            {},
            "/model/outputs/y/noise/distribution",
        ),
    ],
)
def test_what_cannot_be_honoured_is_refused(change, settings, pointer):
    assert list(faults(DECAY | change, DECAY_DATA, estimator={"method": "implicit", **settings})) == [pointer]
