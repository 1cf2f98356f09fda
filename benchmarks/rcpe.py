"""RCPE on the rational difference equation: the cost of a million rows, and its defaults under noise."""

from pathlib import Path
from typing import Any

import numpy as np

import dynfit
from benchmarks.harness import median_times, print_table, problem_of, seconds_of
from dynfit._job_file import read_job_file
from dynfit.core.estimators.driver import Driver
from dynfit.core.estimators.registry import load_estimator
from dynfit.core.monitor import Monitor
from dynfit.core.solve.simulator import Simulator
from dynfit.core.spec.rcpe import RcpeSettings
from examples.simulate_rcpe import excitation, rational

EXAMPLES = Path(__file__).parents[1] / "examples"
MODEL = read_job_file(EXAMPLES / "rational.yaml")["model"]
TRUTH = np.array([0.5, 0.8, 1.0])
PUBLISHED = {"method": "rcpe", "forgetting": 0.9999, "weight": 1e6, "permutation": [2, 1, 3]}


def largest_error(result: Any, truth: np.ndarray = TRUTH) -> float:
    return float(np.abs([one["estimate"] for one in result["parameters"].values()] - truth).max())


def million_rows(label: str, model: dict[str, Any], columns: dict[str, Any]) -> list[object]:
    job = {"model": model, "data": {"columns": columns}, "estimator": PUBLISHED}
    problem, estimate, outcomes = problem_of(job), load_estimator("rcpe"), []
    simulator = Simulator(problem, lambda work: None, differentiate=False)

    def run() -> None:
        outcomes.append(estimate(problem, RcpeSettings(**PUBLISHED), Driver(problem.space.names, Monitor(), None)))

    ours, plain = median_times(lambda: seconds_of(run), lambda: seconds_of(lambda: simulator.simulate(TRUTH)), rounds=5)
    last = outcomes[-1]
    return [label, ours, plain, ours / plain, last.diagnostics["blown_up"], float(np.abs(last.values - TRUTH).max())]


def main() -> None:
    rows = 1_000_000
    columns = {"t": np.arange(rows), "y": rational(rows), "u": excitation(rows)}
    measured_input = MODEL | {"definitions": {}, "inputs": {"u": {}}}
    print_table(
        ["A million rows", "rcpe, s", "One simulation, s", "Ratio (target: 20)", "Blow-ups", "Largest error"],
        [
            million_rows("Input as a formula", MODEL, columns),
            million_rows("Input as a column", measured_input, columns),
        ],
    )
    exact, table = columns["y"][:40_000], []
    for seed in range(5):
        y = exact + np.random.default_rng(seed).normal(0, 0.01 * exact.std(), len(exact))
        result = dynfit.fit({"model": MODEL, "estimator": {"method": "rcpe"}}, {"t": np.arange(len(y)), "y": y})
        table.append([seed, largest_error(result), result["converged"], result["seconds"]])
    print_table(
        ["Defaults, 40,000 rows, 1% noise: seed", "Largest error (target: 0.03)", "Converged", "Seconds"], table
    )


if __name__ == "__main__":
    main()
