"""Forecasts and outputs for many members at once, for methods whose updates are written with NumPy."""

import math
from collections.abc import Callable

import numpy as np

from dynfit.core.native.jit import entry
from dynfit.core.native.memory import offset
from dynfit.core.native.struct import Floats, Struct
from dynfit.core.problem import Problem
from dynfit.core.solve.stepper import (
    Stepper,
    forecast,
    initial_states,
    new_stepper,
    observe,
    set_inputs,
    set_parameters,
    state_noise,
)

_INITIAL, _NOISE, _FORECAST, _OPENING, _OBSERVE = range(5)
_WORK_BETWEEN_PAUSES = 10_000_000


class _Batch(Struct):
    stepper: Stepper
    t_before: float
    t_row: float
    inputs_before: Floats
    inputs_at_row: Floats
    start: float
    end: float
    members: int
    parameters: Floats
    states: Floats
    values: Floats
    width: int
    derivatives: Floats


@entry
def _apply(batch: _Batch, task: int, first: int) -> int:
    """Do the task for members from `first` on, and return the first that is left for the next call."""
    stepper, model = batch.stepper, batch.stepper.run.model
    set_inputs(stepper, batch.t_before, batch.inputs_before, batch.t_row, batch.inputs_at_row)
    cells = batch.width * (model.states + model.parameters) * stepper.run.differentiate
    for member in range(first, batch.members):
        x, values = offset(batch.states, member * model.states), offset(batch.values, member * batch.width)
        derivatives = offset(batch.derivatives, member * cells)
        set_parameters(stepper, offset(batch.parameters, member * model.parameters))
        if task == _INITIAL:
            initial_states(stepper, values, derivatives)
        elif task == _NOISE:
            state_noise(stepper, values, derivatives)
        elif task == _OBSERVE:
            observe(stepper, x, values, derivatives)
        else:
            for state in range(model.states):
                values[state] = x[state]
            if not forecast(stepper, batch.start, batch.end, task == _OPENING, values, derivatives):
                for state in range(model.states):
                    values[state] = math.nan
        if stepper.work > _WORK_BETWEEN_PAUSES:
            return member + 1
    return batch.members


class Ensemble:
    """The stepper's functions over rows of `parameters` (the model's free ones) and `states`, one for each member.

    Each returns a new array, in which a member whose model failed is NaN. With `differentiate`, the last call's
    derivatives are in `derivatives[member]`. Call `select_experiment` on `stepper`, and `set_inputs`, first.
    """

    def __init__(self, problem: Problem, report_work: Callable[[int], None], differentiate: bool = False) -> None:
        self.stepper = new_stepper(problem, differentiate)
        self._kernels, self._report_work = problem.model.kernels, report_work
        self._batch = _Batch(stepper=self.stepper)
        self._batch.allocate(dict.fromkeys(("inputs_before", "inputs_at_row"), self._kernels.inputs))
        self.derivatives: Floats = np.zeros(0)

    def set_inputs(self, t_before: float, before: Floats, t_row: float, at_row: Floats) -> None:
        batch = self._batch
        batch.t_before, batch.inputs_before[:], batch.t_row, batch.inputs_at_row[:] = t_before, before, t_row, at_row

    def initial_states(self, parameters: Floats) -> Floats:
        return self._each(_INITIAL, parameters, parameters, self._kernels.states)

    def state_noise(self, parameters: Floats) -> Floats:
        return self._each(_NOISE, parameters, parameters, 2 * self._kernels.states)

    def forecast(self, parameters: Floats, states: Floats, start: float, end: float, opening: bool = False) -> Floats:
        self._batch.start, self._batch.end = start, end
        return self._each(_OPENING if opening else _FORECAST, parameters, states, self._kernels.states)

    def observe(self, parameters: Floats, states: Floats) -> Floats:
        return self._each(_OBSERVE, parameters, states, self._kernels.outputs.size)

    def _each(self, task: int, parameters: Floats, states: Floats, width: int) -> Floats:
        batch, kernels, members, done = self._batch, self._kernels, len(parameters), 0
        # The compiled loop checks no index, so a wrong shape must stop here.
        batch.parameters = np.ascontiguousarray(parameters).reshape(members, kernels.parameters)
        batch.states = (
            np.ascontiguousarray(states).reshape(members, kernels.states) if task >= _FORECAST else states[:0]
        )
        batch.members, batch.width, batch.values = members, width, np.empty((members, width))
        columns = (kernels.states + kernels.parameters) * self.stepper.run.differentiate
        self.derivatives = batch.derivatives = np.empty((members, width, columns))
        while done < members:
            self.stepper.work = 0
            done = _apply(batch, task, done)
            self._report_work(self.stepper.work)
        return batch.values
