"""How often `auto` reaches the best fit from poor guesses, beside SciPy's least_squares on the same simulations.

Each guess is the truth times 10^U(-1.5, 1.5). The best fit is the one reached from the truth.
"""

import contextlib
from typing import Any

import numpy as np
from scipy import optimize

import dynfit
from benchmarks.harness import print_table, problem_of
from dynfit.core.solve.simulator import ModelFailure, Simulator

GUESSES, DECADES = 10, 1.5

# True parameters, each state's initial value and rate, the outputs, and the times.
PROBLEMS: dict[str, tuple[dict[str, float], dict[str, tuple[Any, str]], list[str], Any]] = {
    "Epidemic": ({"b": 1.7, "g": 0.45}, {"S": (0.999, "-b*S*I"), "I": (1e-3, "b*S*I - g*I")}, ["I"], np.arange(15.0)),
    "Two compartments": (
        {"a": 2.0, "k": 0.3, "m": 0.1, "c0": 5.0},
        {"c": ("c0", "m*p - (a + k)*c"), "p": (0, "a*c - m*p")},
        ["c"],
        np.geomspace(0.05, 30, 20),
    ),
    "Predator and prey": (
        {"a": 0.6, "b": 0.03, "c": 0.8, "d": 0.025},
        {"x": (30, "a*x - b*x*y"), "y": (5, "d*x*y - c*y")},
        ["x", "y"],
        np.arange(40.0),
    ),
    "Spring": ({"k": 25.0, "c": 0.1}, {"x": (1, "v"), "v": (0, "-k*x - c*v")}, ["x"], np.linspace(0, 20, 200)),
    "FitzHugh-Nagumo": (
        {"a": 0.2, "b": 0.2, "c": 3.0},
        {"v": (-1, "c*(v - v^3/3 + r)"), "r": (1, "-(v - a + b*r)/c")},
        ["v"],
        np.linspace(0, 40, 200),
    ),
}


def job_of(name: str, guesses: Any, columns: dict[str, Any]) -> dict[str, Any]:
    truth, states, outputs, _ = PROBLEMS[name]
    model = {
        "parameters": {key: {"guess": float(guess), "lower": 0} for key, guess in zip(truth, guesses, strict=True)},
        "states": {key: {"initial": initial, "rate": rate} for key, (initial, rate) in states.items()},
        "outputs": {output: output for output in outputs},
    }
    return {"model": model, "data": {"columns": columns, "t0": 0}}


def scipy_fit(simulator: Simulator, data: Any, guess: Any) -> tuple[float, bool]:
    def residuals(values: Any) -> Any:
        try:
            simulator.simulate(values, most_steps=100_000)
        except ModelFailure:
            return np.full(data.size, np.nan)
        return (simulator.outputs - data).ravel()

    with contextlib.suppress(ValueError):
        answer = optimize.least_squares(residuals, guess, bounds=(0, np.inf))
        return 2 * answer.cost, answer.success
    return np.inf, False


def measure(name: str) -> list[object]:
    parameters, _, outputs, times = PROBLEMS[name]
    truth, random = np.array(list(parameters.values())), np.random.default_rng(0)
    empty = dict.fromkeys(("t", *outputs), times)
    simulator = Simulator(problem_of(job_of(name, truth, empty)), lambda work: None, differentiate=False)
    simulator.simulate(truth)
    data = simulator.outputs + 0.05 * simulator.outputs.std() * random.normal(size=simulator.outputs.shape)
    columns = {"t": times, **dict(zip(outputs, data.T, strict=True))}
    best = 1.001 * (dynfit.fit(job_of(name, truth, columns))["fit"]["ssr"] or 0)
    tally, seconds = np.zeros(4, int), []
    for guess in truth * 10 ** random.uniform(-DECADES, DECADES, (GUESSES, len(truth))):
        result = dynfit.fit(job_of(name, guess, columns))
        right, claimed = (result["fit"]["ssr"] or np.inf) <= best, result["converged"] and not result["warnings"]
        ssr, success = scipy_fit(simulator, data, guess)
        tally += [right, claimed and not right, ssr <= best, success and ssr > best]
        seconds.append(result["seconds"])
    return [name, *tally, float(np.median(seconds))]


def main() -> None:
    header = [f"Of {GUESSES} guesses", "`auto` right", "Wrong, with no warning", "SciPy right", "Wrong, as a success"]
    print_table([*header, "`auto`'s median, s"], map(measure, PROBLEMS))


if __name__ == "__main__":
    main()
