"""How often implicit sampling's 95% intervals hold the truth, for predator and prey drawn from the priors.

The target is 90 to 98% with 1,000 particles. Many of these records leave the parameters on a curved ridge, which
takes most rounds of sampling, so this runs for about four minutes.
An argument of `filter` measures that mode instead of the smoother, and a second one gives the number of truths.
"""

import collections
import sys

import numpy as np

from benchmarks.harness import print_table
from benchmarks.implicit_paper import covered, example, fit
from examples.simulate_predator_prey import TRUTH, simulate


def main(mode: str = "smoother", truths: int = 200) -> None:
    priors = [example()["model"]["parameters"][name]["prior"] for name in TRUTH]
    warned = 0
    hits, seconds, bases = [], [], collections.Counter[str]()
    for seed in range(truths):
        random = np.random.default_rng(seed)
        truth = [prior["median"] * random.lognormal(0, prior["sd"]) for prior in priors]
        columns = simulate(random, truth, start=(random.lognormal(0, 0.5, 2) * [1.5, 0.7]).tolist())
        result = fit(columns, mode=mode, particles=1000, seed=seed)
        hits.append(covered(result, truth))
        seconds.append(result["seconds"])
        warned += bool(result["warnings"])
        bases[result["diagnostics"]["basis"] if result["converged"] else "not converged"] += 1
    shares = [f"{share:.1%}" for share in (np.mean(hits), *np.mean(hits, axis=0))]
    print_table([f"Coverage over {truths} truths", "All", *TRUTH], [[mode, *shares]])
    counts = [*bases.values(), warned, np.median(seconds), max(seconds)]
    print_table([*bases, "With a warning", "Median seconds", "Longest"], [counts])


if __name__ == "__main__":
    main(sys.argv[1] if sys.argv[1:] else "smoother", *map(int, sys.argv[2:3]))
