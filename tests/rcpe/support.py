"""Small systems with known parameters, and RCPE as printed, in dense matrices."""

import numpy as np
from scipy import signal

RATIONAL = {
    "kind": "discrete",
    "parameters": {name: {"lower": 0} for name in ("m1", "m2", "m3")},
    "inputs": {"u": {}},
    "states": {
        "x1": {"initial": 0, "next": "x2"},
        "x2": {"initial": 0, "next": "(m1 + m2*x2 + m3*x1)/(1 + 0.6*x2 + 1.1*x1) + u"},
    },
    "outputs": {"y": "x1"},
}
TUNED = {"method": "rcpe", "forgetting": 0.999, "weight": 1e6, "permutation": [2, 1, 3]}

LAG = {
    "kind": "discrete",
    "parameters": {"a": {"lower": 0, "upper": 0.99}, "b": {"lower": 0}},
    "inputs": {"u": {}},
    "states": {"x": {"initial": 0, "next": "a*x + b*u"}},
    "outputs": {"y": "x"},
}


def drive(rows):
    return 2 + np.sin(0.2 * np.arange(rows)) + np.sin(0.037 * np.arange(rows))


def lag_data(rows=4000, a=0.7, b=1.5, noise=0.0, u=None):
    u = drive(rows) if u is None else u
    y = signal.lfilter([0, b], [1, -a], u)
    return {"t": np.arange(rows), "u": u, "y": y + np.random.default_rng(0).normal(0, noise, rows)}


def printed_recursion(advance, output, x, measured, taps, order, forgetting, weight):
    """The parameters of every row and of the one after the last, by the covariance form and with a base of 0."""
    _, q, n = taps.shape
    theta, covariance, phi = np.zeros(n * q), np.eye(n * q) / weight, np.zeros(q)
    history, applied = [(np.zeros((n, n * q)), np.zeros(n))] * len(taps), []
    for row, y in enumerate(measured):
        regressor = np.kron(np.eye(n), phi)
        nu = regressor @ theta
        applied.append(np.abs(nu[order]))
        z = output(x) - y
        x = advance(x, applied[-1], row)
        filtered = sum(tap @ earlier for tap, (earlier, _) in zip(taps, history, strict=True))
        v = sum(tap @ earlier for tap, (_, earlier) in zip(taps, history, strict=True))
        spread = forgetting * np.eye(q) + filtered @ covariance @ filtered.T
        covariance = (
            covariance - covariance @ filtered.T @ np.linalg.solve(spread, filtered @ covariance)
        ) / forgetting
        theta = theta - covariance @ filtered.T @ (filtered @ theta + z - v)
        history, phi = [(regressor, nu), *history[:-1]], phi + z
    return np.array([*applied, np.abs((np.kron(np.eye(n), phi) @ theta)[order])])
