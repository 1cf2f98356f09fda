"""Finding when a switch changes its mode: ahead of time if it depends on time alone, and else within a step."""

import math

from dynfit.core.native.jit import inner
from dynfit.core.native.memory import call, offset
from dynfit.core.native.struct import Floats
from dynfit.core.solve.explicit import interpolate_explicit
from dynfit.core.solve.run import Run
from dynfit.core.solve.stiff import interpolate_stiff

# Shares of the record's span. Times are resolved to adjacent floats, but near t = 0 those are absurdly close.
FINEST = 1e-30
# Where the bounds stay too loose to prove anything, a stretch this short is judged by its ends.
_TRUSTED = 1e-7
_SEARCH_LENGTH = 2000
_SAMPLES_IN_A_STEP = 4


@inner
def interpolate(run: Run, t: float, out: Floats, size: int) -> None:
    """The first `size` entries of `y` at a time within the last step."""
    if run.stiff:
        interpolate_stiff(run, t, out, size)
    else:
        interpolate_explicit(run, t, out, size)


@inner
def differs(mode: float, wanted: float) -> bool:
    """A NaN asks for no change: the rates will show that the model has failed."""
    return mode < wanted or mode > wanted


@inner
def _time_modes_hold(run: Run, start: float, end: float) -> bool:
    model, bounds = run.model, run.scratch
    run.spare[0] = end
    call(model.time_bounds.values, start, run.spare, run.context, bounds)
    for end_number in range(model.time_bounds.size):
        if differs(run.context[model.modes_at + model.time_switches[end_number >> 1]], bounds[end_number]):
            return False
    return True


@inner
def next_time_switch(run: Run, limit: float) -> float:
    """The first time at which a switch in time wants another mode, or `limit`. A long search stops early."""
    start, width = run.t, limit - run.t
    for _ in range(_SEARCH_LENGTH):
        end = min(start + width, limit)
        middle = start + 0.5 * (end - start)
        shortest = not start < middle < end or width < FINEST * run.span
        if not _time_modes_hold(run, start, end):
            settled = _time_modes_hold(run, end, end)
            if shortest and not settled:
                return end
            if not (shortest or (settled and width < _TRUSTED * run.span)):
                width = middle - start
                continue
        if end == limit:
            return limit
        start, width = end, 2.0 * (end - start)
    run.steps += _SEARCH_LENGTH // 10
    return start


@inner
def _modes_hold(run: Run, t: float) -> bool:
    model, wanted = run.model, run.scratch
    interpolate(run, t, run.trial, run.first_block)
    call(model.wanted.values, t, run.trial, run.context, wanted)
    modes = offset(run.context, model.modes_at)
    for switch in range(model.wanted.size):  # noqa: SIM110  # Numba compiles no generators.
        if differs(modes[switch], wanted[switch]):
            return False
    return True


@inner
def first_root(run: Run) -> float:
    """The first time in the last step at which a switch wants another mode, or infinity."""
    holds = run.t_before
    for sample in range(1, _SAMPLES_IN_A_STEP + 1):
        fails = run.t - (run.t - run.t_before) * (1.0 - sample / _SAMPLES_IN_A_STEP)
        if not _modes_hold(run, fails):
            middle = 0.5 * (holds + fails)
            while holds < middle < fails and fails - holds > FINEST * run.span:
                holds, fails = (middle, fails) if _modes_hold(run, middle) else (holds, middle)
                middle = 0.5 * (holds + fails)
            return fails
        holds = fails
    return math.inf
