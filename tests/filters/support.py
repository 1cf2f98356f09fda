"""Linear models with their exact Kalman filter, in covariance form and with no part of dynfit."""

import numpy as np
from scipy.linalg import expm

FILTERS = ["ekf", "ukf", "enkf", "particle_filter"]


def normal(mean, sd, **more):
    return {"prior": {"distribution": "normal", "mean": mean, "sd": sd}, **more}


def over_gap(rates, intensities, gap):
    """The transition and the noise's covariance: Van Loan's exponential over a short time, then doubling."""
    size, doublings = len(rates), 20
    whole = expm(np.block([[-rates, np.diag(intensities)], [0 * rates, rates.T]]) * gap / 2**doublings)
    transition = whole[size:, size:].T
    noise = transition @ whole[:size, size:]
    for _ in range(doublings):
        transition, noise = transition @ transition, transition @ noise @ transition.T + noise
    return transition, noise


def exact_filter(mean, covariance, moves, seen, sd, values):
    """The last mean and covariance, and the negative log-likelihood, for one output `seen @ state`."""
    mean, seen, cost = np.array(mean, float), np.array(seen, float), 0.0
    for (transition, noise), value in zip(moves, values, strict=True):
        mean, covariance = transition @ mean, transition @ covariance @ transition.T + noise
        if not np.isnan(value):
            variance, error = seen @ covariance @ seen + sd**2, value - seen @ mean
            gain = covariance @ seen / variance
            mean, covariance = mean + gain * error, covariance - np.outer(gain, gain) * variance
            cost += 0.5 * (error**2 / variance + np.log(2 * np.pi * variance))
    return mean, covariance, cost


def draw_values(state, moves, seen, sd, seed=0):
    random, values = np.random.default_rng(seed), []
    for transition, noise in moves:
        state = random.multivariate_normal(transition @ state, noise, check_valid="ignore")
        values.append(np.dot(seen, state) + sd * random.normal())
    return np.array(values)


def regression(rows=60, seed=0, sd=0.2):
    random = np.random.default_rng(seed)
    u = random.normal(size=rows)
    return {"t": np.arange(rows), "u": u, "y": 1.5 * u + 0.5 + sd * random.normal(size=rows)}


def line(noise=None, **parameters):
    return {
        "parameters": {"a": normal(1, 1), "b": normal(0, 1)} | parameters,
        "inputs": {"u": {}},
        "outputs": {"y": {"value": "a*u + b", "noise": {"sd": 0.2} if noise is None else noise}},
    }
