import numpy as np
import pytest
from scipy import stats

from dynfit.core.estimators.implicit.bent import fitted_bent
from tests.core.support import warning_codes
from tests.implicit.exact import implicit

PRIOR = {"prior": {"distribution": "lognormal", "median": 1, "sd": 1}}


@pytest.mark.parametrize(("settings", "tolerance"), [({}, 0.015), ({"mode": "filter", "window": 8}, 0.03)])
@pytest.mark.parametrize("seed", range(3))
def test_a_known_sum_of_two_rates_leaves_each_its_long_tail(settings, tolerance, seed):
    model = {"parameters": {"a": PRIOR, "b": PRIOR}, "outputs": {"y": {"value": "a + b", "noise": {"sd": 0.1}}}}
    result = implicit(model, {"t": np.arange(15), "y": np.full(15, 3.0)}, seed=seed, **settings)
    a, total = np.linspace(1e-3, 3.2, 3000), np.linspace(2.85, 3.15, 101)[:, None]
    density = stats.lognorm.pdf(a, 1) * stats.lognorm.pdf(total - a, 1) * stats.norm.pdf(total, 3, 0.1 / 15**0.5)
    shares = np.cumsum(density.sum(axis=0)) / density.sum()
    for parameter in result.parameters.values():
        assert np.interp(parameter.interval, a, shares) == pytest.approx([0.025, 0.975], abs=tolerance)
    assert not result.warnings


@pytest.mark.parametrize(("window", "warns"), [(5, True), (10, False)])
def test_the_filter_warns_when_a_summary_that_it_hands_on_cannot_follow_a_ring(window, warns):
    normal = {"guess": 0.7, "prior": {"distribution": "normal", "mean": 0.3, "sd": 1}}
    outputs = {"y": {"value": "a^2 + b^2", "noise": {"sd": 0.3}}}
    model = {"parameters": {"a": normal, "b": normal}, "outputs": outputs}
    result = implicit(model, {"t": np.arange(10), "y": np.ones(10)}, mode="filter", window=window)
    assert ("poor_summary" in warning_codes(result)) == warns


@pytest.mark.parametrize(("value", "warns"), [("a + b", True), ("a + b*t/10", False)])
def test_the_filter_warns_of_a_ridge_that_lasts_but_not_of_one_that_the_data_remove(value, warns):
    model = {"parameters": {"a": PRIOR, "b": PRIOR}, "outputs": {"y": {"value": value, "noise": {"sd": 0.1}}}}
    t = np.arange(120)
    result = implicit(model, {"t": t, "y": 2 + (np.ones(120) if warns else t / 10)}, mode="filter")
    assert warning_codes(result) == ({"poor_summary"} if warns else set())


def test_a_bent_gaussian_inverts_and_has_the_slopes_and_volumes_of_its_differences():
    normals = np.random.default_rng(0).standard_normal((2000, 3))
    z = np.column_stack([np.log(5 + normals[:, 0]), normals[:, 0] + 0.3 * normals[:, 1], normals[:, 2]])
    z[:, 2] = 0.2 * z[:, 2] + z[:, 1] + 0.1 * z[:, 1] ** 2
    bent = fitted_bent(z, np.full(2000, 1 / 2000), np.array([True, False, False]))
    assert bent.exponents[0] > 0
    assert bent.bends.any()
    assert bent.coordinates(bent.standardised(z)) == pytest.approx(z)
    differences = (bent.standardised(z[0] + 1e-6 * np.eye(3)) - bent.standardised(z[0] - 1e-6 * np.eye(3))).T / 2e-6
    assert bent.slopes(z[0]) == pytest.approx(differences, abs=1e-5)
    assert bent.log_volumes(z[:1])[0] == pytest.approx(-np.linalg.slogdet(differences)[1])
