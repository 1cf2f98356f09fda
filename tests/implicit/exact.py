"""A small linear model, and its exact posterior by a Kalman filter and quadrature."""

import numpy as np
from scipy.linalg import expm

from tests.core.support import fit

UNIT_NORMAL = {"prior": {"distribution": "normal", "mean": 0, "sd": 1}}
RATES = np.array([[-0.3, 1.0], [-1.0, -0.4]])


def implicit(model, columns, data=None, **settings):
    return fit(model, columns, data, method="implicit", **settings)


def oscillator(kind, process_sds, initial_sd=0.5):
    """Driven by an input and an offset. Only the position is measured."""
    rates = {"x": "-0.3*x + v + offset", "v": "-x - 0.4*v + gain*u"}
    states = {
        name: {"initial": 0, "initial_sd": initial_sd, "process_sd": sd}
        | ({"rate": rate} if kind == "ode" else {"next": f"{name} + 0.25*({rate})"})
        for (name, rate), sd in zip(rates.items(), process_sds, strict=True)
    }
    return {
        "kind": kind,
        "step": None if kind == "ode" else 0.25,
        "parameters": {"gain": UNIT_NORMAL, "offset": UNIT_NORMAL},
        "inputs": {"u": {}},
        "states": states,
        "outputs": {"y": {"value": "x", "noise": {"sd": 0.2}}},
    }


def transition(kind, process_sds, gap, u):
    """Of (x, v, gain, offset) over a gap, and the covariance that the noise adds."""
    rates, noise = np.zeros((4, 4)), np.diag([*np.square(process_sds), 0.0, 0.0])
    rates[:2] = np.hstack([RATES, [[0, 1], [u, 0]]])
    if kind == "ode":
        blocks = expm(gap * np.block([[-rates, noise], [np.zeros((4, 4)), rates.T]]))
        return blocks[4:, 4:].T, blocks[4:, 4:].T @ blocks[:4, 4:]
    step, move, added = np.eye(4) + 0.25 * rates, np.eye(4), np.zeros((4, 4))
    for _ in range(round(gap / 0.25)):
        move, added = step @ move, step @ added @ step.T + noise
    return move, added


def oscillator_record(kind, process_sds, rows=45, seed=0):
    """With uneven and repeated times, and missing values."""
    random = np.random.default_rng(seed)
    times = np.cumsum(np.append(0, 0.25 * random.integers(0, 5, rows - 1)))
    inputs, state, values = random.normal(size=rows), np.array([0.3, -0.2, 0.8, -0.5]), []
    for row in range(rows):
        if row:
            move, added = transition(kind, process_sds, times[row] - times[row - 1], inputs[row - 1])
            state = random.multivariate_normal(move @ state, added, check_valid="ignore")
        values.append(np.nan if row % 7 == 3 else state[0] + random.normal(0, 0.2))
    return {"t": times, "u": inputs, "y": np.array(values)}


def kalman(kind, process_sds, records, initial_sd=0.5):
    """The last mean and covariance of (x, v, gain, offset), over experiments that share the parameters."""
    mean, covariance = np.zeros(4), np.eye(4)
    for record in records:
        mean[:2], covariance[:2], covariance[:, :2] = 0, 0, 0
        covariance[:2, :2] = initial_sd**2 * np.eye(2)
        for row, y in enumerate(record["y"]):
            if row:
                gap = record["t"][row] - record["t"][row - 1]
                move, added = transition(kind, process_sds, gap, record["u"][row - 1])
                mean, covariance = move @ mean, move @ covariance @ move.T + added
            if not np.isnan(y):
                gain = covariance[0] / (covariance[0, 0] + 0.04)
                mean, covariance = mean + gain * (y - mean[0]), covariance - np.outer(gain, covariance[0])
    return mean, covariance


def autoregression(rows, seed=0):
    random, x, values = np.random.default_rng(seed), 0.0, []
    for _ in range(rows):
        values.append(x + random.normal(0, 0.3))
        x = 0.8 * x + random.normal(0, 0.4)
    return {"t": np.arange(rows), "y": np.array(values)}


def autoregression_cost(values, a, process_sd, sd):
    """The exact negative log-likelihood, for arrays of parameters."""
    mean = variance = cost = 0.0
    for y in values:
        total = variance + sd**2
        cost = cost + 0.5 * ((y - mean) ** 2 / total + np.log(2 * np.pi * total))
        mean, variance = a * (mean + variance / total * (y - mean)), a**2 * variance * sd**2 / total + process_sd**2
    return cost


def grid_moments(cost, *grids):
    weights = np.exp(cost.min() - cost)
    means = [np.sum(weights * grid) / weights.sum() for grid in grids]
    squares = [np.sum(weights * grid**2) / weights.sum() for grid in grids]
    return np.array(means), np.sqrt(np.array(squares) - np.square(means))
