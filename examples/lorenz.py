"""Write lorenz.csv, by SciPy's integrator and no part of dynfit."""

from pathlib import Path

import numpy as np
from scipy.integrate import solve_ivp

TRUTH = {"sigma": 10.0, "rho": 28.0, "beta": 8 / 3}


def true_path(times: np.ndarray, start: np.ndarray) -> np.ndarray:
    sigma, rho, beta = TRUTH.values()

    def rates(t: float, state: np.ndarray) -> list[float]:
        x, y, z = state
        return [sigma * (y - x), x * (rho - z) - y, x * y - beta * z]

    return solve_ivp(rates, (times[0], times[-1]), start, "DOP853", times, rtol=1e-10, atol=1e-10).y


def simulate(random: np.random.Generator, spacing: float = 0.05, end: float = 20.0) -> dict[str, np.ndarray]:
    """From a random point of the attractor, with noise of sd 1."""
    start = true_path(np.array([0.0, 10.0]), random.normal([1, 1, 20], 5))[:, -1]
    t = np.linspace(0, end, round(end / spacing) + 1)
    return {"t": t, **dict(zip("xyz", random.normal(true_path(t, start)), strict=True))}


if __name__ == "__main__":
    columns = simulate(np.random.default_rng(1))
    table = np.column_stack([columns["t"], columns["x"]])
    np.savetxt(Path(__file__).with_suffix(".csv"), table, "%.2f", ",", header="t,x", comments="")
