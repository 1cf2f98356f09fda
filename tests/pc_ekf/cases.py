"""Small problems whose posteriors are known by other means."""

import numpy as np

from tests.core.support import fit

MODES = [{}, {"mode": "sequential"}]
TIMES = np.array([0.2, 0.5, 0.5, 1.1, 1.4, 2.3, 3.0, 3.2])


def pc_fit(model, columns, **settings):
    return fit(model, columns, {"t0": 0}, method="pc_ekf", **settings)


def normal(mean, sd, **more):
    return {"prior": {"distribution": "normal", "mean": mean, "sd": sd}, **more}


def measured(value, sd):
    return {"value": value, "noise": {"sd": sd}}


def line():
    model = {"parameters": {"a": normal(1, 2), "b": normal(0, 1)}, "outputs": {"y": measured("a + b*t", 0.3)}}
    y = 2 - 0.7 * TIMES + np.random.default_rng(0).normal(0, 0.3, len(TIMES))
    return model, {"t": TIMES, "y": y}


def decay(k, sd=0.03, truth=0.8, seed=0):
    model = {
        "parameters": {"k": k},
        "states": {"x": {"initial": 1, "rate": "-k*x"}},
        "outputs": {"y": measured("x", sd)},
    }
    y = np.exp(-truth * TIMES) + np.random.default_rng(seed).normal(0, sd, len(TIMES))
    return model, {"t": TIMES, "y": y}


def linear_posterior(design, y, noise, mean, sd):
    """The mean and covariance, given the noise's covariance and independent normal priors."""
    weighted, precision = np.linalg.solve(noise, design).T, np.asarray(sd, float) ** -2
    covariance = np.linalg.inv(weighted @ design + np.diag(precision))
    return covariance @ (weighted @ y + precision * mean), covariance


def summary(grid, log_density):
    """The mean, the sd and the 95% interval of a density on an even grid."""
    weights = np.exp(log_density - np.max(log_density))
    weights /= weights.sum()
    mean = weights @ grid
    return mean, np.sqrt(weights @ (grid - mean) ** 2), np.interp([0.025, 0.975], weights.cumsum() - weights / 2, grid)


def decay_likelihood(grid, columns, sd=0.03):
    return -0.5 * np.sum((columns["y"] - np.exp(-np.outer(grid, columns["t"]))) ** 2, axis=1) / sd**2


def assert_matches(parameter, exact, tolerance):
    """The tolerance is in sds of the exact posterior."""
    mean, sd, interval = exact
    assert abs(parameter.estimate - mean) < tolerance * sd
    assert abs(parameter.sd - sd) < tolerance * sd
    assert np.abs(parameter.interval - interval).max() < 3 * tolerance * sd


def assert_errs_on_the_wide_side(parameter, exact):
    """A filter takes each row through a linear update, and so loses some of what a curved model tells."""
    mean, sd, _ = exact
    assert abs(parameter.estimate - mean) < 0.4 * parameter.sd
    assert 0.9 * sd < parameter.sd < 2 * sd
