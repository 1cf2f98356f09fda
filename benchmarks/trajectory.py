"""One trajectory with all its sensitivities, beside CasADi's CVODES, at equal accuracy.

dynfit runs at rtol 1e-8 and atol 1e-10. CVODES starts there, and its tolerances are halved until the two agree to
1e-6. The difference is the largest in any state or sensitivity,
relative to that quantity's own largest size.
"""

from typing import Any

import casadi as ca
import numpy as np

from benchmarks.harness import median_times, print_table, problem_of, seconds_of
from dynfit.core.solve.simulator import Simulator

RTOL, ATOL = 1e-8, 1e-10

# Parameters, then each state's initial value and rate, then the times.
MODELS: dict[str, tuple[dict[str, float], dict[str, tuple[float, str]], Any]] = {
    "Lotka-Volterra": (
        {"a": 1.5, "b": 1.0, "c": 3.0, "d": 1.0},
        {"x": (1, "a*x - b*x*y"), "y": (1, "d*x*y - c*y")},
        np.linspace(0.2, 10, 50),
    ),
    "Robertson, stiff": (
        {"a": 0.04, "b": 3e7, "c": 1e4},
        {"x": (1, "c*y*z - a*x"), "y": (0, "a*x - c*y*z - b*y^2"), "z": (0, "b*y^2")},
        np.logspace(-3, 4, 50),
    ),
    "HIRES, stiff": (
        {"k1": 1.71, "k2": 0.43, "k3": 8.32, "k4": 0.69, "k5": 0.035, "k6": 8.32, "kp": 280, "km": 0.69, "ks": 0.69},
        {
            "y1": (1, "-k1*y1 + k2*y2 + k6*y3 + 0.0007"),
            "y2": (0, "k1*y1 - (k2 + k3)*y2"),
            "y3": (0, "-(k6 + k1)*y3 + k2*y4 + k5*y5"),
            "y4": (0, "k3*y2 + k1*y3 - (k2 + k4)*y4"),
            "y5": (0, "-(k1 + k5)*y5 + k2*(y6 + y7)"),
            "y6": (0, "-kp*y6*y8 + k4*y4 + k1*y5 - k2*y6 + km*y7"),
            "y7": (0, "kp*y6*y8 - (k2 + km + ks)*y7"),
            "y8": (0.0057, "-kp*y6*y8 + (k2 + km + ks)*y7"),
        },
        np.linspace(0.5, 300, 50),
    ),
}


def cvodes(simulator: Simulator, times: Any, rtol: float, atol: float) -> Any:
    """A function of the parameters that gives the path and its forward sensitivities, in one integration."""
    equations = simulator.problem.model.equations
    symbols = equations.symbols
    system = {"x": symbols.x, "p": symbols.free, "ode": equations.rates}
    options = {"reltol": rtol, "abstol": atol, "fsens_err_con": True, "max_num_steps": 100_000}
    forward = ca.integrator("cvodes", "cvodes", system, 0, times, options).factory(
        "forward", ["x0", "p"], ["xf", "jac:xf:p"]
    )
    start = ca.evalf(equations.initial)
    return lambda values: forward(start, values)


def as_arrays(simulator: Simulator, answer: Any) -> tuple[Any, Any]:
    return np.array(answer[0]).T, np.array(answer[1]).reshape(simulator.derivatives.shape)


def difference(found: tuple[Any, Any], wanted: tuple[Any, Any]) -> float:
    return max(float((np.abs(a - b) / np.abs(b).max(axis=0)).max()) for a, b in zip(found, wanted, strict=True))


def measure(name: str) -> list[object]:
    parameters, states, times = MODELS[name]
    model = {
        "parameters": {key: {"guess": value} for key, value in parameters.items()},
        "states": {key: {"initial": initial, "rate": rate} for key, (initial, rate) in states.items()},
        "outputs": {key: key for key in states},
    }
    data = {"t0": 0, "columns": dict.fromkeys(("t", *states), times)}
    problem = problem_of({"model": model, "data": data, "solver": {"rtol": RTOL, "atol": ATOL}})
    simulator, values = Simulator(problem, lambda work: None, differentiate=True), problem.space.guess_values
    simulator.simulate(values)
    ours = simulator.outputs, simulator.derivatives
    for tightening in 0.5 ** np.arange(12):
        peer = cvodes(simulator, times, tightening * RTOL, tightening * ATOL)
        if difference(ours, theirs := as_arrays(simulator, peer(values))) <= 1e-6:
            break
    ours_seconds, peer_seconds = median_times(
        lambda: seconds_of(lambda: simulator.simulate(values)), lambda: seconds_of(lambda: peer(values))
    )
    exact = as_arrays(simulator, cvodes(simulator, times, 1e-13, 1e-18)(values))
    timings = [ours_seconds * 1e3, peer_seconds * 1e3, peer_seconds / ours_seconds]
    differences = [difference(ours, theirs), difference(ours, exact), difference(theirs, exact), tightening * RTOL]
    return [f"{name} ({len(states)}, {len(parameters)})", *timings, *differences]


def main() -> None:
    header = ["Model (states, parameters)", "dynfit, ms", "CVODES, ms", "Times faster", "Difference"]
    print_table([*header, "dynfit's error", "CVODES's error", "CVODES's rtol"], map(measure, MODELS))


if __name__ == "__main__":
    main()
