"""Write the data of the vehicle examples, by Runge-Kutta steps that use no part of dynfit."""

import csv
from collections.abc import Callable
from pathlib import Path

import numpy as np

MASS, POSITION = 223.26, 0.6882
OUTPUTS = ("left_travel", "right_travel", "left_speed", "right_speed")
DURATION, STEPS = 3.0, 6000


def bump(t: float) -> tuple[float, float]:
    left, right = (max(0.0, min(1.0, since / 0.225, 3 - since / 0.225)) for since in (t, t - 0.045))
    return 0.10 * left, 0.08 * right


def sine(t: float) -> tuple[float, float]:
    height = 0.05 * np.sin(2 * np.pi * t)
    return height, -height


ROADS: dict[str, Callable[[float], tuple[float, float]]] = {"bump": bump, "sine": sine}


def true_outputs(road: str, mass: np.ndarray, position: np.ndarray, rows: int) -> np.ndarray:
    """By load, row and output. The count of rows must divide the count of steps."""
    body, wheel, width, tyre, spring, cubic = 580.0, 36.26, 1.524, 96319.76, 19357.2, 1e5
    centre = (mass * position + body * width / 2) / (mass + body)
    inertia = 63.3316 + body * (width / 2 - centre) ** 2 + mass * (centre - position) ** 2
    arms = np.array([centre, centre - width])
    weights = 9.81 * (body / 2 + mass * np.array([width - position, position]) / width)
    knee = np.sqrt(spring / (3 * cubic))
    sags = 2 * knee * np.sinh(np.arcsinh(1.5 * weights / (spring * knee)) / 3)
    tilt = (sags[0] - sags[1] + (weights[0] - weights[1]) / tyre) / width

    def rates(t: float, state: np.ndarray) -> np.ndarray:
        ends, wheels, end_speeds, wheel_speeds = state
        travel = ends - wheels
        forces = travel * (spring + cubic * (travel * (travel - 3 * sags) + 3 * sags**2))
        forces += 0.2 * 710.7 * np.tanh(10 * (end_speeds - wheel_speeds))
        roll = np.cos((ends[1] - ends[0]) / width + tilt) * (arms * forces).sum(axis=0) / inertia
        on_wheels = forces + tyre * (np.array(ROADS[road](t))[:, None] - wheels)
        return np.array(
            [end_speeds, wheel_speeds, -forces.sum(axis=0) / (body + mass) - arms * roll, on_wheels / wheel]
        )

    state, h, outputs = np.zeros((4, 2, len(mass))), DURATION / STEPS, []
    for step in range(STEPS):
        first = rates(step * h, state)
        second = rates((step + 0.5) * h, state + h / 2 * first)
        third = rates((step + 0.5) * h, state + h / 2 * second)
        state = state + h / 6 * (first + 2 * second + 2 * third + rates((step + 1) * h, state + h * third))
        if (step + 1) % (STEPS // rows) == 0:
            outputs.append(np.vstack([state[0] - state[1], state[2] - state[3]]))
    return np.transpose(outputs, (2, 0, 1))


def measure(exact: np.ndarray, random: np.random.Generator) -> dict[str, np.ndarray]:
    """The columns of one load's record, with 1% noise."""
    values = random.normal(exact, np.maximum(1e-6, 0.01 * np.abs(exact)))
    columns = {"t": DURATION * np.arange(1, len(exact) + 1) / len(exact)}
    for name, column in zip(OUTPUTS, values.T, strict=True):
        columns |= {name: column, f"{name}_sd": np.maximum(1e-6, 0.01 * np.abs(column))}
    return columns


if __name__ == "__main__":
    for road in ROADS:
        columns = measure(true_outputs(road, np.array([MASS]), np.array([POSITION]), 30)[0], np.random.default_rng(1))
        with Path(__file__).with_name(f"vehicle_{road}.csv").open("w", newline="") as file:
            rows = ([f"{value:.6g}" for value in row] for row in zip(*columns.values(), strict=True))
            csv.writer(file, lineterminator="\n").writerows([list(columns), *rows])
