"""Timing, tables and shortcuts that the benchmarks share."""

import statistics
import time
from collections.abc import Callable, Iterable
from typing import Any

from dynfit.core.data.table import Table
from dynfit.core.problem import Problem
from dynfit.core.run import compile_problem
from dynfit.core.spec.job import parse_job


def seconds_of(action: Callable[[], object]) -> float:
    started = time.perf_counter()
    action()
    return time.perf_counter() - started


def median_times(*measurements: Callable[[], float], rounds: int = 21) -> list[float]:
    """Takes the measurements in turn, so that a change in the machine's speed meets them all alike."""
    for measure in measurements:
        measure()
    taken = [[measure() for measure in measurements] for _ in range(rounds)]
    return [statistics.median(column) for column in zip(*taken, strict=True)]


def print_table(header: list[str], rows: Iterable[Iterable[object]]) -> None:
    print("| " + " | ".join(header) + " |\n|" + "---|" * len(header))
    for row in rows:
        print("| " + " | ".join(f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in row) + " |")
    print(flush=True)


def problem_of(job: dict[str, Any]) -> Problem:
    return compile_problem(parse_job(job), Table.from_columns(job["data"]["columns"]))
