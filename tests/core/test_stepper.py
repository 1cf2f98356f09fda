import numpy as np
import pytest

from dynfit.core.solve.ensemble import Ensemble
from dynfit.core.solve.stepper import select_experiment
from tests.core.support import guesses, simulate

TIMES = 0.1 * np.array([0, 3, 3, 4, 9, 15, 21])
INPUTS = np.array([1.0, 2, 3, 3, 0, 5, 1])


@pytest.mark.parametrize("differentiate", [False, True])
@pytest.mark.parametrize("events", [[], [{"at": 0, "every": 0.3, "set": {"x": "x + b"}}]])
@pytest.mark.parametrize("kind", ["ode", "discrete"])
def test_forecasts_from_row_to_row_repeat_the_whole_simulation(kind, events, differentiate):
    key = "rate" if kind == "ode" else "next"
    model = {
        "kind": kind,
        "step": 0.1 if kind == "discrete" else None,
        "parameters": guesses(a=0.6, b=2),
        "inputs": {"u": {"hold": "linear"}},
        "states": {"x": {"initial": "b", key: "u - a*x*(t < 1)"}, "z": {"initial": "u", key: "sin(x) + 0.5*z"}},
        "events": events,
        "outputs": {"y": "a*z + x*u"},
    }
    whole = simulate(model, TIMES, u=INPUTS)
    ensemble, parameters = Ensemble(whole.problem, lambda work: None, differentiate), np.array([[0.6, 2]])
    select_experiment(ensemble.stepper, whole.problem, 0, 0.0)

    def chained(sensitivities):
        return ensemble.derivatives[0] @ np.vstack([sensitivities, np.eye(2)]) if differentiate else None

    ensemble.set_inputs(0.0, INPUTS[:1], 0.0, INPUTS[:1])
    states, sensitivities = ensemble.initial_states(parameters), chained(np.zeros((2, 2)))
    for row, t in enumerate(TIMES):
        before = max(row - 1, 0)
        ensemble.set_inputs(TIMES[before], INPUTS[before], t, INPUTS[row])
        states = ensemble.forecast(parameters, states, TIMES[before], t, opening=row == 0)
        sensitivities = chained(sensitivities)
        assert ensemble.observe(parameters, states)[0] == pytest.approx(whole.outputs[row], rel=1e-6)
        if differentiate:
            assert chained(sensitivities) == pytest.approx(whole.derivatives[row], rel=1e-6)


def test_a_member_that_blows_up_is_nan_and_harms_no_other():
    model = {
        "parameters": guesses(p=0.1),
        "states": {"x": {"initial": 1, "rate": "p*x^2"}},
        "outputs": {"y": "x"},
    }
    problem = simulate(model, [0, 1]).problem
    ensemble = Ensemble(problem, lambda work: None)
    select_experiment(ensemble.stepper, problem, 0, 0.0)
    ensemble.set_inputs(0.0, [], 1.0, [])
    states = ensemble.forecast(np.array([[0.5], [2.0], [0.75]]), np.ones((3, 1)), 0.0, 1.0)
    assert states[:, 0] == pytest.approx([2, np.nan, 4], rel=1e-6, nan_ok=True)
