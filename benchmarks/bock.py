"""`bock` beside CasADi with IPOPT on the same discretisation, its cost as the grid grows, and its success rates."""

import copy
import functools
import itertools
import tracemalloc
from typing import Any

import casadi as ca
import numpy as np

import dynfit
from benchmarks.harness import median_times, print_table, seconds_of
from dynfit.core.examples import list_examples
from examples import lorenz, mattheij

Job = dict[str, Any]
EXAMPLES = list_examples()
PAPERS_GRID = {"rule": "trapezoidal", "substeps": 1}
_new_models = itertools.count(1)


def mattheij_job(
    seed: int, sd: float = 0.1, rows: int = 501, growth: float = 10, end: float = 1, **settings: Any
) -> Job:
    """Each parameter, and with its initial value each state's whole path, starts up to 10% off."""
    job, random = copy.deepcopy(EXAMPLES["mattheij"]), np.random.default_rng(seed)
    job["data"]["columns"] = mattheij.simulate(random, sd, rows, end)
    job["model"]["constants"]["matched"] = growth
    for parameter, truth in zip(job["model"]["parameters"].values(), (growth, 2, 1, 1, 1), strict=True):
        parameter["guess"] = truth * random.uniform(0.9, 1.1)
    return job | {"estimator": {"method": "bock", **settings}}


def lorenz_job(seed: int, observed: str, spacing: float = 0.05, **settings: Any) -> Job:
    """Each parameter starts 50% too high or too low."""
    job, random = copy.deepcopy(EXAMPLES["lorenz"]), np.random.default_rng(seed)
    job["data"]["columns"] = lorenz.simulate(random, spacing)
    job["model"]["outputs"] = {name: name for name in observed}
    for name, truth in lorenz.TRUTH.items():
        job["model"]["parameters"][name]["guess"] = truth * float(random.choice([0.5, 1.5]))
    return job | {"estimator": {"method": "bock", **settings}}


def finds_lorenz(result: dict[str, Any]) -> bool:
    """Converged, with each parameter within 10% and residuals of about the noise."""
    close = all(abs(result["parameters"][name]["estimate"] / truth - 1) < 0.1 for name, truth in lorenz.TRUTH.items())
    return bool(result["converged"] and close and result["fit"]["ssr"] < 1.3 * result["fit"]["observations"])


def build_ipopt(job: Job, appended: bool = False) -> Any:
    """A function that solves the job's problem on the paper's grid, and returns growth and spin.

    `appended` poses it as the paper does, with the parameters as constant states. Otherwise each is one unknown.
    """
    columns = job["data"]["columns"]
    t, x, b, times = ca.SX.sym("t"), ca.SX.sym("x", 3), ca.SX.sym("b", 2), columns["t"]
    along, across, cos, sin = b[0] * ca.cos(b[1] * t), b[0] * ca.sin(b[1] * t), ca.cos(2 * t), ca.sin(2 * t)
    matrix = ca.blockcat([[1 - along, 0, across + 1], [0, b[0], 0], [across - 1, 0, 1 + along]])
    forcing = ca.exp(t) * ca.vertcat(10 * (cos - sin) - 1, -9, 1 - 10 * (cos + sin))
    path, copies = ca.SX.sym("path", 3, len(times)), ca.SX.sym("b", 2, len(times) if appended else 1)
    rates = ca.Function("rates", [t, x, b], [matrix @ x + forcing]).map(len(times))(ca.DM(times).T, path, copies)
    defects = [ca.diff(path, 1, 1) - (times[1] - times[0]) / 2 * (rates[:, 1:] + rates[:, :-1])]
    defects += [ca.diff(copies, 1, 1)] if appended else []
    residuals = ca.DM([[0.5, 0, 0.5], [1, -1, 1]]) @ path - np.array([columns["y1"], columns["y2"]])
    problem = {"x": ca.veccat(copies, path), "f": ca.sumsqr(residuals) / 2, "g": ca.veccat(*defects)}
    solver = ca.nlpsol("peer", "ipopt", problem, {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes"}})
    guesses = [parameter["guess"] for parameter in job["model"]["parameters"].values()]
    start = ca.DM(np.append(guesses[:2] * copies.shape[1], np.outer(np.exp(times), guesses[2:])))
    return lambda: solver(x0=start, lbg=0, ubg=0)["x"][:2].full().ravel()


def beside_ipopt(appended: bool) -> None:
    job = mattheij_job(0, **PAPERS_GRID)
    solve = build_ipopt(job, appended)

    def fit_new_model() -> None:
        # A constant is built into the code, so a change in its last digits makes a model never seen before.
        job["model"]["constants"]["matched"] = 10 + 1e-12 * next(_new_models)
        dynfit.fit(job)

    def solve_new_model() -> None:
        build_ipopt(job, appended)()

    found = [dynfit.fit(job)["parameters"][name]["estimate"] for name in ("growth", "spin")]
    gap = float(np.abs(found - solve()).max())
    built = median_times(lambda: dynfit.fit(job)["seconds"], lambda: seconds_of(solve))
    new = median_times(lambda: seconds_of(fit_new_model), lambda: seconds_of(solve_new_model), rounds=7)
    posed = "as states, as in the paper" if appended else "as two unknowns"
    print_table(
        ["Mattheij, 501 nodes", "dynfit, ms", f"IPOPT, parameters {posed}, ms", "Times faster", "Target", "Differ by"],
        [
            [label, ours * 1e3, peer * 1e3, peer / ours, target, gap]
            for label, (ours, peer), target in (("Model built", built, 3), ("Building counted", new, 10))
        ],
    )


def peak_megabytes(job: Job) -> float:
    """NumPy reports its arrays to tracemalloc, and the compiled loops allocate nothing."""
    tracemalloc.start()
    try:
        dynfit.fit(job)
        return tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()


def as_the_grid_grows() -> None:
    """Over several seeds, since one iteration more or less would change a single fit's time by a fifth."""
    sizes = [[mattheij_job(seed, rows=rows, **PAPERS_GRID) for seed in range(4)] for rows in (10_000, 100_000)]

    def mean_of(key: str, jobs: list[Job]) -> float:
        return float(np.mean([dynfit.fit(job)[key] for job in jobs]))

    figures = {
        "Time, s": median_times(*(functools.partial(mean_of, "seconds", jobs) for jobs in sizes), rounds=3),
        "Working memory, MB": [peak_megabytes(jobs[0]) for jobs in sizes],
        "Iterations": [mean_of("iterations", jobs) for jobs in sizes],
    }
    rows = [[label, few, many, many / few] for label, (few, many) in figures.items()]
    print_table(["Mattheij", "10,000 nodes", "100,000 nodes", "Ratio (target: at most 12)"], rows)


def success_rates() -> None:
    noisy = sum(dynfit.fit(mattheij_job(seed, sd=0.5))["converged"] for seed in range(100))
    chaotic = sum(finds_lorenz(dynfit.fit(lorenz_job(seed, "x"))) for seed in range(20))
    rows = [["Mattheij at noise 0.5", noisy, 100], ["Lorenz from x alone, starting 50% off", chaotic, 20]]
    print_table(["With default settings", "Successes", "Seeds"], rows)


def main() -> None:
    beside_ipopt(appended=True)
    beside_ipopt(appended=False)
    as_the_grid_grows()
    success_rates()


if __name__ == "__main__":
    main()
