"""A diffusion model on 1,000 nodes: the time to build and to fit it, and the process's peak memory."""

import resource
import sys

import numpy as np

import dynfit
from benchmarks.harness import print_table, problem_of, seconds_of
from dynfit.core.estimators.registry import load_estimator

NODES, SENSORS = 1000, (100, 400, 750)
DIFFUSION, DECAY = 0.05, 0.3


def main() -> None:
    last, times, random = NODES - 1, np.linspace(0, 2, 50), np.random.default_rng(0)
    columns = {"t": times}
    for node in SENSORS:
        modes = (
            np.sin(k * np.pi * node / last) * np.exp(-(DIFFUSION * (k * np.pi) ** 2 + DECAY) * times) for k in (1, 3)
        )
        columns[f"u{node}"] = sum(modes) + random.normal(0, 0.005, len(times))
    state = {
        "size": NODES,
        "initial": f"sin(pi*i/{last}) + sin(3*pi*i/{last})",
        "rate": f"0 if i == 0 or i == {last} else D*{last}^2*(u[i-1] - 2*u[i] + u[i+1]) - k*u[i]",
    }
    model = {
        "parameters": {"D": {"guess": 0.2, "lower": 0}, "k": {"guess": 1, "lower": 0}},
        "states": {"u": state},
        "outputs": {f"u{node}": f"u[{node}]" for node in SENSORS},
    }
    job = {"model": model, "data": {"columns": columns}}
    load_estimator("auto")
    building = seconds_of(lambda: problem_of(job))
    result = dynfit.fit(job)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    found = [f"{one['estimate']:.4f} ± {one['sd']:.4f}" for one in result["parameters"].values()]
    header = ["Build, s", "Fit, s", "Peak memory, MB", f"D (true {DIFFUSION})", f"k (true {DECAY})"]
    print_table(header, [[building, result["seconds"], peak / 1e6, *found]])


if __name__ == "__main__":
    main()
