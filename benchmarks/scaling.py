"""How time and working memory grow with the rows, for a driven model whose input changes at every row."""

import tracemalloc
from typing import Any

import numpy as np
from scipy import signal

import dynfit
from benchmarks.harness import median_times, print_table, seconds_of

MODEL = {
    "parameters": {"gain": {"guess": 1}, "tau": {"guess": 1, "lower": 0}},
    "inputs": {"u": {}},
    "states": {"x": {"initial": 0, "rate": "(gain*u - x)/tau"}},
    "outputs": {"y": "x"},
}


def record(rows: int) -> dict[str, Any]:
    random, kept = np.random.default_rng(0), np.exp(-0.1 / 3)
    u = random.normal(size=rows)
    y = signal.lfilter([0, 2 * (1 - kept)], [1, -kept], u) + random.normal(0, 0.02, rows)
    return {"t": 0.1 * np.arange(rows), "u": u, "y": y}


def measure(rows: int) -> tuple[float, float]:
    """The seconds and the peak megabytes of the whole call, reading and checking the columns included."""
    job, columns = {"model": MODEL}, record(rows)
    (seconds,) = median_times(lambda: seconds_of(lambda: dynfit.fit(job, columns)), rounds=5)
    tracemalloc.start()
    dynfit.fit(job, columns)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return seconds, peak / 1e6


def main() -> None:
    rows, before = [], None
    for count in (10_000, 100_000, 1_000_000):
        now = measure(count)
        growth = [now[0] / before[0], now[1] / before[1]] if before else ["", ""]
        rows.append([f"{count:,}", *now, *growth])
        before = now
    print_table(["Rows", "Seconds", "Working memory, MB", "Growth in time", "Growth in memory"], rows)


if __name__ == "__main__":
    main()
