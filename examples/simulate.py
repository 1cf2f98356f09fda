"""Write the simulated data of the examples. It uses closed forms and no part of dynfit, so a fit is a real check."""

import csv
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np
from scipy.linalg import expm

Rows = Iterator[Sequence[object]]


def repeated_doses(random: np.random.Generator) -> Rows:
    absorption, volume = 1.2, 30.0
    yield "subject", "hour", "concentration"
    for subject, dose, clearance in [("A", 100, 2.4), ("B", 200, 3.0), ("C", 400, 3.9)]:
        elimination = clearance / volume
        for hour in [0.25, 0.5, 1, 2, 4, 8, 11.5, 23.5, 35.5, 37, 38, 40, 44, 48, 60]:
            since_doses = np.maximum(hour - np.array([0, 12, 24, 36]), 0)
            shape = np.sum(np.exp(-elimination * since_doses) - np.exp(-absorption * since_doses))
            exact = dose / volume * absorption / (absorption - elimination) * shape
            yield subject, hour, f"{exact * random.lognormal(0, 0.08):.3f}"


def heated_block(random: np.random.Generator) -> Rows:
    capacity, loss, lag, room, interval = 400.0, 0.8, 25.0, 21.0, 20
    # The block's and the sensor's excess over the room, and the power, which is constant between rows.
    rates = np.array([[-loss / capacity, 0, 1 / capacity], [1 / lag, -1 / lag, 0], [0, 0, 0]])
    advance, state = expm(rates * interval), np.zeros(3)
    yield "t", "power", "temperature"
    for row, power in enumerate(np.repeat([0, 40, 40, 10, 30, 0, 0, 20], 10)):
        yield row * interval, power, f"{room + state[1] + random.normal(0, 0.1):.2f}"
        state = advance @ [state[0], state[1], power]


def yearly_counts(random: np.random.Generator) -> Rows:
    growth, capacity, founders = 1.5, 240, 6
    yield "year", "count"
    for step in range(24):
        expected = capacity / (1 + (capacity / founders - 1) * growth**-step)
        yield 2000 + step, "" if step in (7, 20) else random.poisson(expected)


def logistic(random: np.random.Generator) -> Rows:
    start, growth = 0.5, 1.0
    yield "t", "z"
    for t in 0.25 * np.arange(25):
        yield t, f"{1 / (1 + (1 / start - 1) * np.exp(-growth * t)) + random.normal(0, 0.01):.4f}"


def write(name: str, rows: Iterable[Sequence[object]]) -> None:
    with Path(__file__).with_name(f"{name}.csv").open("w", newline="") as file:
        csv.writer(file, lineterminator="\n").writerows(rows)


if __name__ == "__main__":
    for simulate in (repeated_doses, heated_block, yearly_counts, logistic):
        write(simulate.__name__, simulate(np.random.default_rng(1)))
