"""The predator and prey experiment of Weir, Miller and Spitz (2013), with our own constants.

We had the paper's claims but not its tables: the bias vanishes as the record grows, the errors are no worse than
those of other methods, and few particles are enough.
"""

import copy
import functools
from typing import Any

import numpy as np

import dynfit
from benchmarks.harness import print_table
from dynfit.core.examples import list_examples
from examples.simulate_predator_prey import TRUTH, simulate

LOG_TRUTH = np.log(list(TRUTH.values()))


@functools.cache
def example() -> dict[str, Any]:
    return list_examples()["predator_prey"]


def fit(columns: dict[str, list[float]], disturbance: float | None = 0.05, **estimator: Any) -> Any:
    """With no disturbance given, it is estimated."""
    model = copy.deepcopy(example()["model"])
    if disturbance is None:
        del model["constants"]["disturbance"]
        model["parameters"]["disturbance"] = {"guess": 0.1, "lower": 0}
    else:
        model["constants"]["disturbance"] = disturbance
    data = {"columns": columns, "t0": 0}
    return dynfit.fit({"model": model, "data": data, "estimator": {"method": "implicit", **estimator}})


def covered(result: Any, truth: Any) -> list[bool]:
    """A missing interval covers nothing."""
    intervals = [result["parameters"][name]["interval"] for name in TRUTH]
    return [bool(ends and ends[0] <= value <= ends[1]) for ends, value in zip(intervals, truth, strict=True)]


def log_errors(results: list[Any]) -> Any:
    return np.log([[result["parameters"][name]["estimate"] for name in TRUTH] for result in results]) - LOG_TRUTH


def records(count: int, **options: Any) -> list[dict[str, list[float]]]:
    return [simulate(np.random.default_rng(seed), **options) for seed in range(count)]


def accuracy(label: str, **estimator: Any) -> list[object]:
    results = [fit(columns, seed=seed, **estimator) for seed, columns in enumerate(records(20))]
    errors, coverage = log_errors(results), np.mean([covered(result, TRUTH.values()) for result in results])
    seconds = float(np.median([result["seconds"] for result in results]))
    return [
        label,
        estimator["particles"],
        np.sqrt(np.mean(errors**2)),
        errors[:, -1].mean(),
        f"{coverage:.0%}",
        seconds,
    ]


def by_length(rows: int) -> list[object]:
    data = records(8, rows=rows)
    errors, shares = log_errors([fit(columns, particles=200) for columns in data]), []
    for map_name in ("linear", "random"):
        results = [fit(columns, particles=200, as_published=True, map=map_name) for columns in data[:3]]
        shares.append(np.median([result["diagnostics"]["effective_sample_size"] for result in results]) / 200)
    return [rows, np.sqrt(np.mean(errors**2)), np.abs(errors.mean(axis=0)).max(), *shares]


def main() -> None:
    print_table(
        ["Method, on 20 records of 50 rows", "Particles", "RMSE of logs", "Bias of ln handling", "Coverage", "Seconds"],
        [
            *(accuracy("Smoother, as published", particles=count, as_published=True) for count in (10, 100, 1000)),
            *(accuracy("Smoother", particles=count) for count in (10, 100, 1000)),
            *(accuracy("Filter", mode="filter", particles=count) for count in (10, 1000)),
            accuracy("Filter, windows of 10", mode="filter", window=10, particles=1000),
        ],
    )
    header = ["Rows", "RMSE of logs", "Largest bias", "ESS/N as published, linear map", "Random map"]
    print_table(header, map(by_length, (25, 100, 400)))
    found = [fit(columns, None, particles=300)["parameters"]["disturbance"] for columns in records(20)]
    estimates = [one["estimate"] for one in found]
    hits = sum(bool(one["interval"] and one["interval"][0] <= 0.05 <= one["interval"][1]) for one in found)
    header = ["Unknown process noise: truth", "Mean estimate", "Their sd", "Intervals that cover"]
    print_table(header, [[0.05, np.mean(estimates), np.std(estimates), f"{hits} of 20"]])


if __name__ == "__main__":
    main()
