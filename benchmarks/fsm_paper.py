"""The forward sensitivity paper's logistic experiment: x' = a x (1 - x), truth (0.5, 1), and no noise."""

import itertools
import statistics
from typing import Any

import numpy as np

from benchmarks.harness import print_table
from dynfit.core.data.table import Table
from dynfit.core.monitor import Monitor
from dynfit.core.run import run_job
from dynfit.core.spec.job import parse_job
from dynfit.core.spec.result import Result, TraceEntry

TRUTH, NEAR_START = (0.5, 1.0), (0.6, 0.9)
FIRST_TIMES, SPACINGS = (0, 4, 8), (1, 4, 8, 12)


class LastEntry(Monitor):
    def record(self, entry: TraceEntry) -> None:
        self.entry = entry


def run(start: tuple[float, ...], count: int, first: float, k: int, **settings: Any) -> tuple[Result, TraceEntry]:
    times = first + 0.5 * k * np.arange(count)
    columns, trace = {"t": times, "z": 1 / (1 + np.exp(-times))}, LastEntry()
    job = {
        "model": {
            "parameters": {"x0": {"guess": start[0]}, "a": {"guess": start[1]}},
            "states": {"x": {"initial": "x0", "rate": "a*x*(1 - x)"}},
            "outputs": {"z": "x"},
        },
        "data": {"t0": 0, "columns": columns},
        "solver": {"rtol": 1e-13, "atol": 1e-15},
        "estimator": {"method": "fsm", **settings},
    }
    return run_job(parse_job(job), Table.from_columns(columns), trace), trace.entry


def one_step(k: int) -> list[object]:
    row: list[object] = [k]
    for order in (1, 2):
        _, entry = run(NEAR_START, 4, 4, k, order=order, as_published=True, max_iterations=1)
        x0, a = np.array(list(entry.parameters.values()), float) - NEAR_START
        row += [f"({x0:.4f}, {a:.4f})", f"{entry.details['condition']:.1e}"]
    return row


def successes(designs: list[tuple[Any, ...]], **settings: Any) -> str:
    results = [run(*design, **settings)[0] for design in designs]
    errors = [np.subtract([one.estimate or 0 for one in result.parameters.values()], TRUTH) for result in results]
    steps = [result.iterations for result, error in zip(results, errors, strict=True) if np.abs(error).max() < 1e-6]
    return f"{len(steps)} of {len(designs)}; {statistics.median(steps):g} / {max(steps)}"


def main() -> None:
    header = ["k", "First-order correction", "Condition", "Second-order correction", "Condition"]
    print_table(header, map(one_step, SPACINGS))
    near = list(itertools.product([NEAR_START], (2, 4, 6), FIRST_TIMES, SPACINGS))
    far = list(itertools.product(itertools.product((0.3, 0.4, 0.6, 0.7), (0.8, 0.9, 1.1, 1.2)), [4], FIRST_TIMES, [1]))
    rows = [
        [f"Order {order}, {label}", *(successes(designs, order=order, as_published=plain) for designs in (near, far))]
        for order in (1, 2)
        for label, plain in (("as published", True), ("default", False))
    ]
    print_table(["Within 1e-6 of the truth; median / most steps", "Near start", "Far starts"], rows)


if __name__ == "__main__":
    main()
