"""Write mattheij.csv. Every state of the true solution is exp(t), so no integration is needed."""

from pathlib import Path

import numpy as np


def simulate(random: np.random.Generator, sd: float = 0.1, rows: int = 501, end: float = 1.0) -> dict[str, np.ndarray]:
    t = np.linspace(0, end, rows)
    return {"t": t, "y1": random.normal(np.exp(t), sd), "y2": random.normal(np.exp(t), sd)}


if __name__ == "__main__":
    columns = simulate(np.random.default_rng(1))
    table = np.column_stack(list(columns.values()))
    np.savetxt(Path(__file__).with_suffix(".csv"), table, "%.3f", ",", header=",".join(columns), comments="")
