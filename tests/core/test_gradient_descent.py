import numpy as np
import pytest

from dynfit.core.run import compile_problem
from dynfit.core.solve import adjoint_simulator
from dynfit.core.statistics.gradient import Gradients
from dynfit.core.statistics.objective import Objective
from tests.core.support import errors, estimates, faults, fit, guesses, parsed

TIMES = np.array([0, 0.5, 1, 1, 2, 3.5, 4, 6])
COLUMNS = {
    "t": np.tile(TIMES, 2),
    "experiment": np.repeat(["a", "b"], 8),
    "u": np.sin(np.arange(16.0)),
    "y": [None, *np.linspace(1, 2, 15)],
    "w": np.linspace(3, 1, 16),
}


def model(kind="ode", speed=1.0, events=()):
    key, keep = ("rate", "") if kind == "ode" else ("next", "1.2*z")
    return {
        "kind": kind,
        "step": None if kind == "ode" else 0.25,
        "parameters": {
            "a": {"guess": 0.7, "scale": "log", "prior": {"distribution": "lognormal", "median": 1, "sd": 1}},
            "b": {"guess": 1.3, "per_experiment": True},
            **guesses(c=0.4, s=0.3, off=0.0),
        },
        "inputs": {"u": {"hold": "linear"}},
        "states": {
            "x": {"initial": "b + u", key: f"{speed}*(c*sin(z) + u*(t < 2.5) - a*x) + off*cos(20*t)"},
            "z": {"initial": 1, key: f"{keep} + c*tanh(x) - a*z"},
        },
        "events": list(events),
        "outputs": {
            "y": {"value": "b*x + u*z", "noise": {"sd": "s + 0.1*z^2"}},
            "w": {"value": "1 + z^2", "noise": {"distribution": "lognormal"}},
        },
    }


DOSES = [{"at": 0, "every": 2, "set": {"x": "x*c + b"}}, {"at": 2, "set": {"z": "z + x^2/9", "x": "z"}}]


def gradients(model):
    objective = Objective(compile_problem(*parsed(model, COLUMNS)), lambda work: None)
    source = Gradients(objective)
    return source, source.at(objective.space.guess), objective.point(objective.space.guess)


@pytest.mark.parametrize("events", [[], DOSES])
@pytest.mark.parametrize(("kind", "speed"), [("ode", 1.0), ("ode", 1e5), ("discrete", 1.0)])
def test_the_adjoint_agrees_with_forward_sensitivities(kind, speed, events):
    source, adjoint, forward = gradients(model(kind, speed, events))
    assert (source.adjoint.stiff_steps > 0) == (speed > 1)
    assert adjoint.objective == pytest.approx(forward.objective, rel=1e-6)
    assert adjoint.gradient == pytest.approx(forward.local.gradient, rel=1e-5, abs=1e-5)


def test_forward_sensitivities_take_over_where_a_jump_moves_or_the_log_is_too_long(monkeypatch):
    assert gradients(model(events=[{"at": "a", "set": {"x": 1}}]))[0].adjoint is None
    monkeypatch.setattr(adjoint_simulator, "MOST_LOG_BYTES", 10_000)
    source, found, forward = gradients(model())
    assert source.adjoint is None
    assert found.gradient == pytest.approx(forward.local.gradient)


def chain(count):
    states = {f"x{k}": {"initial": 1, "rate": f"{f'k{k - 1}*x{k - 1}' if k else ''} - k{k}*x{k}"} for k in range(count)}
    parameters = {f"k{k}": {"guess": 1, "lower": 0} for k in range(count)}
    return {"parameters": parameters, "states": states, "outputs": {name: name for name in states}}


@pytest.mark.parametrize(("count", "direction"), [(25, "quasi_newton"), (3, "steepest")])
def test_the_descent_ends_where_fsm_does(count, direction):
    random, times = np.random.default_rng(0), np.linspace(0, 3, 10)
    columns = {"t": times} | {f"x{k}": np.exp(-random.uniform(-0.1, 0.5) * times) for k in range(count)}
    result, wanted = (
        fit(chain(count), columns, method="gradient_descent", direction=direction),
        fit(chain(count), columns, method="fsm"),
    )
    assert result.converged
    assert result.diagnostics["gradients"] == "adjoint"
    assert estimates(result) == pytest.approx(estimates(wanted), abs=1e-3)
    assert errors(result) == pytest.approx(errors(wanted), rel=1e-2, nan_ok=True)


def test_laplace_noise_is_refused_with_a_method_that_takes_it():
    robust = model() | {"outputs": {"y": {"value": "x", "noise": {"distribution": "laplace"}}}}
    found = faults(robust, COLUMNS, estimator={"method": "gradient_descent"})
    assert "'fsm'" in found["/model/outputs/y/noise/distribution"]
