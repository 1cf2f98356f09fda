"""How often pc_ekf's 95% intervals hold the truth, over 200 vehicles drawn from the prior.

Each argument is a case: a road, a count of rows and optionally one mode, such as `sine:10` or `bump:1000:batch`.
Ten rows in all modes take about a minute.
"""

import sys
from typing import Any

import numpy as np

import dynfit
from benchmarks.harness import print_table
from dynfit.core.examples import list_examples
from examples.simulate_vehicle import measure, true_outputs

TRUTHS = 200
VARIANTS: dict[str, dict[str, Any]] = {
    "batch": {},
    "sequential": {"mode": "sequential"},
    "batch, as published": {"as_published": True},
    "sequential, as published": {"mode": "sequential", "as_published": True},
}


def records_of(road: str, truths: np.ndarray, rows: int, random: np.random.Generator) -> list[dict[str, Any]]:
    exact = true_outputs(road, truths[:, 0], truths[:, 1], rows)
    return [{name: column.tolist() for name, column in measure(one, random).items()} for one in exact]


def fit_all(road: str, records: list[dict[str, Any]], settings: dict[str, Any]) -> list[dict[str, Any]]:
    job = list_examples()[f"vehicle_{road}"] | {"estimator": {"method": "pc_ekf", **settings}}
    return [dynfit.fit(job | {"data": {"columns": columns, "t0": 0}}) for columns in records]


def errors_of(results: list[dict[str, Any]], truths: np.ndarray) -> str:
    """The root mean square, in kg and mm."""
    estimates = np.array([[one["estimate"] for one in result["parameters"].values()] for result in results])
    mass, position = np.sqrt(np.mean((estimates - truths) ** 2, axis=0))
    return f"{mass:.2g} / {1000 * position:.2g}"


def coverage_of(results: list[dict[str, Any]], truths: np.ndarray) -> str:
    """A missing interval counts as a miss."""
    ends = np.array([[one["interval"] or (0, 0) for one in result["parameters"].values()] for result in results])
    return " / ".join(
        f"{share:g}" for share in 100 * np.mean((ends[..., 0] < truths) & (truths < ends[..., 1]), axis=0)
    )


def rows_of(case: str) -> list[list[object]]:
    road, rows, *chosen = case.split(":")
    random = np.random.default_rng(0)
    truths = np.array([100, 0.5715]) + np.array([200, 0.381]) * random.beta(2, 2, (TRUTHS, 2))
    records, table = records_of(road, truths, int(rows), random), []
    for label in chosen or VARIANTS:
        results = fit_all(road, records, VARIANTS[label])
        flagged = sum(any(one["code"] == "chi_square" for one in result["warnings"]) for result in results)
        figures = [coverage_of(results, truths), errors_of(results, truths), flagged]
        milliseconds = 1000 * float(np.median([result["seconds"] for result in results]))
        table.append([f"{road}, {rows} rows", label, *figures, sum(r["converged"] for r in results), milliseconds])
    return table


def main() -> None:
    header = ["Case", "Mode", "Covered, % (mass / position)", "RMS error, kg / mm", "Failed χ²", "Converged", "ms"]
    print_table(header, [row for case in sys.argv[1:] or ["bump:10"] for row in rows_of(case)])


if __name__ == "__main__":
    main()
