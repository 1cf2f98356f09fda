"""The chain rule through a model's maps, and the error norm that covers states and sensitivities alike."""

import math

from dynfit.core.model.machine_code import Map
from dynfit.core.native.jit import inner
from dynfit.core.native.memory import LANES, call, lane, larger_size, load, offset, splat, store, total
from dynfit.core.native.struct import Floats
from dynfit.core.solve.run import Run


@inner
def chain(run: Run, compiled: Map, written: Floats, y: Floats, out: Floats) -> None:
    """Write blocks of (d map / d x) S + d map / d p to `out`, from the derivatives that the map has `written`."""
    size, starts, columns = compiled.size, compiled.row_starts, compiled.columns
    slopes, block_size = offset(written, size), LANES * run.model.states
    for block in range(run.blocks):
        source, target = offset(y, run.first_block + block * block_size), offset(out, block * LANES * size)
        for row in range(size):
            value = splat(0.0)
            for entry in range(starts[row], starts[row + 1]):
                value += slopes[entry] * load(source, LANES * columns[entry])
            store(target, LANES * row, value)
    direct, lane_of = offset(written, compiled.parameter_start), run.lane_of
    rows, parameters = compiled.parameter_rows, compiled.parameter_columns
    for entry in range(compiled.parameter_entries):
        number = lane_of[parameters[entry]]
        if number >= 0:
            out[place(size, rows[entry], number)] += direct[entry]


@inner
def place(rows: int, row: int, number: int) -> int:
    """Where a row's lane lies in blocks of so many rows."""
    within = number & (LANES - 1)
    return (number - within) * rows + LANES * row + within


@inner
def apply_map(run: Run, compiled: Map, t: float, y: Floats, out: Floats) -> None:
    """Apply a map with one value for each state to the states and their sensitivities. `out` must not be `y`."""
    scratch = run.scratch
    if run.blocks == 0 and compiled.values != compiled.derivatives:
        call(compiled.values, t, y, run.context, out)
        return
    call(compiled.derivatives, t, y, run.context, scratch)
    for state in range(compiled.size):
        out[state] = scratch[state]
    if run.blocks:
        chain(run, compiled, scratch, y, offset(out, run.first_block))


@inner
def copy(source: Floats, target: Floats, size: int) -> None:
    for index in range(0, size, LANES):
        store(target, index, load(source, index))


@inner
def all_finite(values: Floats, size: int) -> bool:
    zeros = splat(0.0)
    for index in range(0, size, LANES):
        zeros += 0.0 * load(values, index)
    return bool(total(zeros) == 0.0)


@inner
def set_weights(run: Run, before: Floats, after: Floats, size: int) -> None:
    rtol, tolerances, weights = run.rtol, run.tolerances, run.weights
    for index in range(0, size, LANES):
        larger = larger_size(load(before, index), load(after, index))
        store(weights, index, 1.0 / (load(tolerances, index) + rtol * larger))


@inner
def state_norm(run: Run, error: Floats) -> float:
    weights, squares = run.weights, splat(0.0)
    for index in range(0, run.first_block, LANES):
        scaled = load(error, index) * load(weights, index)
        squares += scaled * scaled
    return math.sqrt(total(squares) / run.model.states)


@inner
def error_norm(run: Run, error: Floats) -> float:
    """The largest weighted RMS error among the states and each parameter's sensitivities; infinite for NaN."""
    states, weights = run.model.states, run.weights
    worst, everything = splat(0.0), splat(0.0)
    for start in range(run.first_block, run.size, LANES * states):
        squares = splat(0.0)
        for index in range(start, start + LANES * states, LANES):
            scaled = load(error, index) * load(weights, index)
            squares += scaled * scaled
        worst = larger_size(worst, squares)
        everything += squares
    of_states = state_norm(run, error)
    if not total(everything) + of_states < math.inf:
        return math.inf
    largest = max(max(lane(worst, 0), lane(worst, 1)), max(lane(worst, 2), lane(worst, 3)))
    return max(of_states, math.sqrt(largest / states))
