"""The experiment of Osborne's "The Bock iteration for the ODE estimation problem", redone, and two that go beyond it.

Two things cannot be taken from the paper as printed. Its second-derivative term has a plus sign, where its own
definition of the constraints needs a minus. And the copy consulted lacks the system's matrix and forcing, which
examples/mattheij.yaml rebuilds from Mattheij's test problem.
"""

from typing import Any

import numpy as np

import dynfit
from benchmarks.bock import PAPERS_GRID, finds_lorenz, lorenz_job, mattheij_job
from benchmarks.harness import print_table
from examples.lorenz import TRUTH

PUBLISHED = {"as_published": True, **PAPERS_GRID}


def convergence() -> None:
    runs: list[tuple[str, float, dict[str, Any], str]] = [
        ("Bock", 0.1, PUBLISHED, "the same as Newton"),
        ("Newton", 0.1, PUBLISHED | {"hessian": "exact"}, "typically 4 steps"),
        ("Safeguarded", 0.1, PAPERS_GRID, ""),
        ("Bock", 0.5, PUBLISHED, "fails for a high share of seeds"),
        ("Newton", 0.5, PUBLISHED | {"hessian": "exact"}, ""),
        ("Safeguarded", 0.5, PAPERS_GRID, ""),
    ]
    rows = []
    for label, sd, settings, published in runs:
        results = [dynfit.fit(mattheij_job(seed, sd, **settings)) for seed in range(100)]
        results = [result for result in results if result["converged"]]
        steps = [result["iterations"] for result in results]
        intervals = [[result["parameters"][name]["interval"] for name in ("growth", "spin")] for result in results]
        low, high = np.moveaxis(np.array(intervals, float), 2, 0)
        coverage = " and ".join(f"{share:.0%}" for share in ((low < [10, 2]) & (high > [10, 2])).mean(axis=0))
        rows.append([label, sd, len(results), f"{np.median(steps):g} / {max(steps)}", coverage, published])
    print_table(["Method", "Noise", "Converged of 100", "Steps, median / most", "95% intervals cover", "Paper"], rows)


def scaling() -> None:
    """The paper claims that both sizes fall like sd / sqrt(n), so the last two columns should be level."""
    rows, sd = [], 0.1
    for n in (101, 301, 1001, 3001, 10_001):
        found = [dynfit.fit(mattheij_job(seed, sd, n, **PAPERS_GRID))["diagnostics"] for seed in range(30)]
        factor = float(np.median([one["contraction_factor"] for one in found]))
        # The paper's objective is the log-likelihood times sd^2 / n.
        multiplier = float(np.median([one["largest_multiplier"] * one["shared_sd"] ** 2 / n for one in found]))
        rows.append([n, factor, factor * n**0.5 / sd, multiplier * n**0.5 / sd])
    print_table(["Rows, n", "Contraction factor", "Factor × √n / sd", "Largest multiplier × √n / sd"], rows)


def beside_shooting() -> None:
    rows = []
    for growth, end, label in ((10, 1.0, "1"), (19, 1.0, "1"), (10, np.pi, "π"), (19, np.pi, "π")):
        jobs = [mattheij_job(seed, growth=growth, end=end) for seed in range(20)]
        counts = []
        for method in ("bock", "fsm"):
            results = [dynfit.fit(job | {"estimator": {"method": method, "time_limit": 1}}) for job in jobs]
            counts.append(sum(r["converged"] and r["fit"]["ssr"] < 0.012 * r["fit"]["observations"] for r in results))
        rows.append([growth, f"0 to {label}", *counts])
    print_table(["Growth", "Time", "`bock` reaches the noise, of 20", "`fsm`, in 1 s"], rows)


def lorenz_grids() -> None:
    runs: list[tuple[str, float, str, dict[str, Any]]] = [
        ("xyz", 0.05, "trapezoidal, 1 step", PAPERS_GRID),
        ("xyz", 0.05, "default", {}),
        ("x", 0.05, "default", {}),
        ("xyz", 0.2, "default", {}),
        ("x", 0.2, "default", {}),
        ("xyz", 0.4, "default", {}),
    ]
    rows = []
    for observed, spacing, label, settings in runs:
        results = [dynfit.fit(lorenz_job(seed, observed, spacing, **settings)) for seed in range(20)]
        betas = [result["parameters"]["beta"]["estimate"] for result in results if finds_lorenz(result)]
        bias = f"{np.mean(betas) / TRUTH['beta'] - 1:+.2%}" if betas else ""
        rows.append([", ".join(observed), spacing, label, len(betas), bias])
    print_table(["Lorenz, observing", "Rows apart", "Grid", "Successes of 20", "Bias of beta"], rows)


def main() -> None:
    convergence()
    scaling()
    beside_shooting()
    lorenz_grids()


if __name__ == "__main__":
    main()
