"""Write the data of the RCPE examples, with plain loops and no part of dynfit."""

from pathlib import Path

import numpy as np


def excitation(rows: int) -> np.ndarray:
    return 2 + np.sin(2 * np.pi * np.outer(np.arange(100), np.arange(1, 16)) / 100).sum(axis=1)[np.arange(rows) % 100]


def rational(rows: int) -> np.ndarray:
    """The output for parameters (0.5, 0.8, 1), from the state (10, 10)."""
    outputs, x1, x2 = [], 10.0, 10.0
    for u in excitation(rows).tolist():
        outputs.append(x1)
        x1, x2 = x2, (0.5 + 0.8 * x2 + x1) / (1 + 0.6 * x2 + 1.1 * x1) + u
    return np.array(outputs)


def burgers(rows: int, steps_between_rows: int = 100) -> np.ndarray:
    """The velocity at node 87 of 100, for convection 1.4 and viscosity 0.3."""
    dx, dt, u, outputs = 1 / 99, 1e-4, np.zeros(100), np.empty(rows)
    for step in range(rows * steps_between_rows):
        if step % steps_between_rows == 0:
            outputs[step // steps_between_rows] = u[86]
        squares, t = u * u, (step + 1) * dt
        convection = (1.5 * squares[2:-1] - 2 * squares[1:-2] + 0.5 * squares[:-3]) / (2 * dx)
        u[2:-1] += dt * (0.3 * (u[3:] - 2 * u[2:-1] + u[1:-2]) / dx**2 - 1.4 * convection)
        u[-1] = np.sin(5 * t) + 0.25 * np.sin(10 * t)
    return outputs


def write(name: str, interval: float, outputs: np.ndarray) -> None:
    table = np.column_stack([interval * np.arange(len(outputs)), outputs])
    np.savetxt(Path(__file__).with_name(f"{name}.csv"), table, "%.6g", ",", header="t,y", comments="")


if __name__ == "__main__":
    write("rational", 1, rational(8000))
    write("burgers", 0.01, burgers(1500))
