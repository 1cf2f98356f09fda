"""Starting paths."""

import weakref
from dataclasses import replace
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from dynfit.core.data.record import Record
from dynfit.core.estimators.bock.transcription import Point, Transcription, scales_of
from dynfit.core.faults import quoted
from dynfit.core.model.compiled import CompiledModel
from dynfit.core.model.equations import SYMBOLIC_LOCK
from dynfit.core.native.struct import Floats
from dynfit.core.solve.simulator import ModelFailure, Simulator

_INVERSION_STEPS = 30
_guess_functions: weakref.WeakKeyDictionary[CompiledModel, Any] = weakref.WeakKeyDictionary()


class Start(NamedTuple):
    """`known` marks the states whose path comes from a guess or from the data."""

    point: Point
    scales: Floats
    known: NDArray[np.bool_]


def informed_start(transcription: Transcription, coordinates: Floats) -> Start:
    """Each state follows its guess, else the data that show it, else its initial value.

    Raises ModelFailure if an initial value is not finite.
    """
    problem, grid = transcription.problem, transcription.grid
    names = problem.model.equations.state_names
    nothing = transcription.evaluate(coordinates, np.zeros((len(grid), len(names))))
    states = np.ascontiguousarray(-nothing.defects[grid.starts][grid.experiments])
    if not (finite := np.isfinite(states).all(axis=0)).all():
        raise ModelFailure(f"the initial value of {quoted(names[int(np.argmin(finite))])} is not finite")
    known = np.zeros(len(names), bool)
    if guessed := list(problem.model.equations.path_guesses):
        states[:, guessed], known[guessed] = _guessed_paths(transcription, nothing.values), True
    if not known.all():
        _follow_data(transcription, coordinates, states, known)
    scales = np.where(known, scales_of(states, np.zeros(len(names))), np.abs(states).max(axis=0))
    if not known.all():
        scales = np.where(
            known & (scales > 0), scales, np.maximum(scales, _simulated_scales(transcription, coordinates))
        )
    return Start(transcription.evaluate(coordinates, states), np.where(scales > 0, scales, scales.max() or 1.0), known)


def simulated_start(transcription: Transcription, coordinates: Floats) -> Point:
    """The solution of the equations from their initial values. Raises ModelFailure."""
    problem, grid = transcription.problem, transcription.grid
    series = [replace(one, rows=span) for one, span in zip(problem.record.series, grid.spans, strict=True)]
    nothing = np.full((len(grid), problem.record.observed.shape[1]), np.nan)
    problem = problem.with_record(Record(series, grid.times, _inputs_at_nodes(transcription), nothing, nothing))
    simulator = Simulator(problem, transcription.report_work, differentiate=False, keep_states=True)
    simulator.simulate(problem.space.values(coordinates), most_steps=20_000 + 50 * len(grid))
    states = simulator.states
    # The simulation shows only what follows an event. What precedes it is taken from one link's defect.
    before_events = np.flatnonzero(grid.kinds >= 0) - 1
    for node in before_events.tolist():
        states[node] = states[max(node - 1, 0)]
    states[before_events] -= transcription.evaluate(coordinates, states).defects[before_events]
    return transcription.evaluate(coordinates, states)


def _simulated_scales(transcription: Transcription, coordinates: Floats) -> Floats:
    nothing = np.zeros(transcription.links.model.states)
    try:
        states = simulated_start(transcription, coordinates).states
    except ModelFailure:
        return nothing
    # An unstable simulation ends far beyond any size that matters.
    return np.minimum(scales_of(states, nothing), 100 * scales_of(states[: len(states) // 10 + 2], nothing))


def _inputs_at_nodes(transcription: Transcription) -> Floats:
    problem, grid = transcription.problem, transcription.grid
    inputs = np.empty((len(grid), grid.row_inputs.shape[1]))
    for series, span in zip(problem.record.series, grid.spans, strict=True):
        times, measured = problem.record.times[series.rows], grid.row_inputs[series.rows]
        for index, linear in enumerate(problem.model.equations.linear_inputs):
            latest = np.maximum(np.searchsorted(times, grid.times[span], "right") - 1, 0)
            inputs[span, index] = (
                np.interp(grid.times[span], times, measured[:, index]) if linear else measured[latest, index]
            )
    return inputs


def _guessed_paths(transcription: Transcription, values: Floats) -> Floats:
    problem, grid = transcription.problem, transcription.grid
    equations, symbols = problem.model.equations, problem.model.equations.symbols
    parameters = np.array([problem.parameters_in(index, values) for index in range(len(grid.starts))])
    arguments = np.column_stack([grid.times, parameters[grid.experiments], _inputs_at_nodes(transcription)])
    paths = np.empty((len(grid), len(equations.path_guesses)))
    with SYMBOLIC_LOCK:
        if problem.model not in _guess_functions:
            guesses = ca.densify(ca.vcat(list(equations.path_guesses.values())))
            still = ca.vertcat(symbols.slope, symbols.origin)
            guesses = ca.substitute(guesses, still, ca.SX.zeros(still.numel()))
            argument = ca.vertcat(symbols.t, symbols.free, symbols.given, symbols.level)
            _guess_functions[problem.model] = ca.Function("guesses", [argument], [guesses])
        # CasADi's own conversion of arrays takes longer than a step of the fit.
        buffer, evaluate = _guess_functions[problem.model].map(len(grid)).buffer()
        buffer.set_arg(0, np.ascontiguousarray(arguments).data)
        buffer.set_res(0, paths.data)
        evaluate()
    return paths


def _follow_data(transcription: Transcription, coordinates: Floats, states: Floats, known: NDArray[np.bool_]) -> None:
    """Sets each unknown state that is the only one in some output, by solving that output for it at the rows."""
    problem, grid = transcription.problem, transcription.grid
    outputs, observed = problem.model.kernels.outputs, problem.record.observed
    shown = {}
    for output in np.argsort(np.isfinite(observed).sum(axis=0), kind="stable"):
        columns = outputs.columns[outputs.row_starts[output] : outputs.row_starts[output + 1]]
        if len(columns) == 1 and not known[columns[0]]:
            shown[int(columns[0])] = int(output)
    if not shown:
        return
    columns, sources = np.array(list(shown)), np.array(list(shown.values()))
    nodes, rows = np.unique(grid.row_nodes, return_index=True)
    measured = np.add.reduceat(np.nan_to_num(observed[:, sources]), rows)
    targets = measured / np.add.reduceat(np.isfinite(observed[:, sources]).astype(float), rows)
    trial, cells = states.copy(), np.ix_(nodes, columns)
    # At zero, a logarithm or a power of a state has no useful slope.
    trial[cells] = np.where(trial[cells] == 0, 1.0, trial[cells])
    previous = trial[cells]
    for _ in range(_INVERSION_STEPS):
        point = transcription.evaluate(coordinates, trial)
        transcription.differentiate(point)
        misses = targets - point.outputs[np.ix_(rows, sources)]
        solved = np.abs(misses) <= 1e-6 * np.nanmax(np.abs(targets), axis=0)
        if (solved | np.isnan(targets)).all():
            break
        moved = trial[cells] + misses / transcription.links.output_slopes[rows[:, None], sources, columns]
        usable = np.isfinite(moved)
        previous, moved = (
            np.where(usable, trial[cells], previous),
            np.where(usable, moved, (previous + trial[cells]) / 2),
        )
        trial[cells] = np.where(solved, trial[cells], moved)
    for state, found in zip(columns, solved.T, strict=True):
        for experiment, span in enumerate(grid.spans):
            if len(at := nodes[found & (grid.experiments[nodes] == experiment)]):
                if grid.times[at[0]] > grid.times[span.start]:
                    at, trial[span.start, state] = np.insert(at, 0, span.start), states[span.start, state]
                states[span, state], known[state] = np.interp(grid.times[span], grid.times[at], trial[at, state]), True
