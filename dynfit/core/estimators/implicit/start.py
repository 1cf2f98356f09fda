"""The search for the lowest minimum: starting paths, and their way down through ever less added noise."""

import math

import casadi as ca
import numpy as np
from scipy import special

from dynfit.core.estimators.implicit.chain import CARRIED, UNIT, Path
from dynfit.core.estimators.implicit.grid import Stretch
from dynfit.core.estimators.implicit.minimise import STALLED, Minimum, Trace, minimise
from dynfit.core.estimators.implicit.posterior import Posterior
from dynfit.core.model.equations import SYMBOLIC_LOCK
from dynfit.core.native.struct import Floats

TOLERANCE = 1e-6
# The noise added between two rows, as a share of each state's range.
_SLACKS = (0.3, 0.03, 0.003)
_SLACK_TOLERANCE, _SLACK_ITERATIONS = 0.05, 40
_INVERSION_STEPS = 30


def misfits(squares: float, count: int) -> bool:
    """Whether residuals and shocks are too large for their sds. At a minimum their squares are chi-square."""
    return count > 0 and squares > 1.3 * count and float(special.chdtrc(count, squares)) < 1e-4


def from_simulation(posterior: Posterior, z: Floats, iterations: int, trace: Trace, stage: str) -> Minimum:
    free_run = np.full((posterior.size + 1, posterior.states), np.nan)
    return descend(posterior, posterior.pinned(free_run, posterior.unknowns.points(z)), iterations, trace, stage)


def descend(posterior: Posterior, path: Path, iterations: int, trace: Trace, stage: str) -> Minimum:
    if posterior.objective(path) == math.inf:
        return Minimum(path, math.inf, STALLED)
    return minimise(posterior, path, ~posterior.unknowns.noise, TOLERANCE, iterations, trace, stage)


def from_data(posterior: Posterior, z: Floats, iterations: int, trace: Trace, stage: str) -> Minimum:
    """Starts on the data, with noise added to every state so that the path can, and then takes that noise away."""
    point, slack = posterior.unknowns.points(z), posterior.chain.slack
    try:
        path, ranges = _rough_path(posterior, point)
        # The noise that the model itself has at this point.
        slack[:] = 0.0
        posterior.pinned(posterior.nodes(path), point)
        own = posterior.chain.noise[: posterior.states].copy()
        unit = ranges / math.sqrt(posterior.typical_gap / (posterior.workshop.problem.model.kernels.step or 1.0))
        for share in _SLACKS:
            slack[:] = share * unit
            if share != _SLACKS[0] and (slack <= own).all():
                break
            path = posterior.pinned(posterior.nodes(path), point) if share == _SLACKS[0] else mended(posterior, path)
            if posterior.objective(path) == math.inf:
                return Minimum(path, math.inf, STALLED)
            free, most = ~posterior.unknowns.noise, min(iterations, _SLACK_ITERATIONS)
            path = minimise(posterior, path, free, _SLACK_TOLERANCE, most, trace, f"{stage}, with added noise").path
    finally:
        slack[:] = 0.0
    return descend(posterior, mended(posterior, path), iterations, trace, stage)


def mended(posterior: Posterior, path: Path) -> Path:
    """A path near this one, under the noise that the chain has now."""
    pinned = posterior.pinned(posterior.nodes(path), path.point)
    if math.isnan(posterior.factorise(posterior.conditional, path, mend=True)):
        return pinned
    return min(pinned, posterior.roll(posterior.conditional, path, path.point, step=1.0), key=posterior.objective)


def _rough_path(posterior: Posterior, point: Floats) -> tuple[Path, Floats]:
    """States follow their guess, else the data that show them, else the model. Also gives the range of each."""
    nodes = np.full((posterior.size + 1, posterior.states), np.nan)
    initial = posterior.nodes(posterior.pinned(nodes, point))
    resting = nodes.copy()
    for stretch, (first, last) in zip(posterior.stretches, posterior.spans, strict=True):
        span, start = slice(first + 1, last + 1), initial[first + (1 if stretch.opening else 2)]
        parameters = posterior.workshop.problem.parameters_in(stretch.experiment, point[1])
        times, resting[span] = posterior.links.ends[first:last], start
        for state, (at, shown) in _shown_states(posterior, stretch, parameters, start).items():
            nodes[span, state] = np.interp(times, at, shown)
        if guessed := list(posterior.workshop.problem.model.equations.path_guesses):
            nodes[span, guessed] = _guessed_states(posterior, stretch, parameters, times)
    drawn = np.flatnonzero(np.isin(posterior.links.kinds, (UNIT, CARRIED))) + 1
    nodes[drawn] = resting[drawn] = np.nan
    posterior.chain.slack[:] = 1.0
    path = posterior.pinned(nodes, point)
    if math.isnan(path.cost):
        path = posterior.pinned(np.where(np.isnan(nodes), resting, nodes), point)
    visited = np.nan_to_num(posterior.nodes(path)[posterior.row_nodes], posinf=0.0, neginf=0.0)
    low, high = np.quantile(visited, [0.1, 0.9], axis=0)
    ranges = np.maximum((high - low) / 2, 0.01 * np.abs(high))
    return path, np.where(ranges > 0, ranges, ranges.max() or 1.0)


def _shown_states(
    posterior: Posterior, stretch: Stretch, parameters: Floats, start: Floats
) -> dict[int, tuple[Floats, Floats]]:
    """The times and values of each state that is alone in some output. The first row's inputs serve for all rows."""
    workshop, rows, shown = posterior.workshop, stretch.rows, {}
    kernels, ensemble = workshop.problem.model.kernels, workshop.ensemble
    workshop.select(stretch)
    ensemble.set_inputs(rows.times[0], rows.inputs[0], rows.times[0], rows.inputs[0])
    for output in np.argsort(np.isfinite(rows.observed).sum(axis=0), kind="stable"):
        involved = kernels.outputs.columns[kernels.outputs.row_starts[output] : kernels.outputs.row_starts[output + 1]]
        seen = np.isfinite(rows.observed[:, output])
        if len(involved) != 1 or not seen.any():
            continue
        state, targets = int(involved[0]), rows.observed[seen, output]
        members = np.tile(parameters[: kernels.parameters], (len(targets), 1))
        # At zero, a logarithm or a power of a state has no useful slope.
        states = np.tile(np.where(start == 0, 1.0, start), (len(targets), 1))
        best, least, move = states[:, state].copy(), np.full(len(targets), math.inf), np.zeros(len(targets))
        for _ in range(_INVERSION_STEPS):
            misses = targets - ensemble.observe(members, states)[:, output]
            closer = np.abs(misses) < least
            best, least = np.where(closer, states[:, state], best), np.where(closer, np.abs(misses), least)
            solved = least <= 1e-4 * np.abs(targets) + 1e-9 * np.abs(targets).max()
            if solved.all():
                break
            move = np.where(closer, misses / ensemble.derivatives[:, output, state], move / 4)
            states[:, state] = best + move
        if solved.any():
            shown[state] = rows.times[seen][solved], best[solved]
    return shown


def _guessed_states(posterior: Posterior, stretch: Stretch, parameters: Floats, times: Floats) -> Floats:
    equations = posterior.workshop.problem.model.equations
    symbols, rows = equations.symbols, stretch.rows
    inputs = rows.inputs[np.maximum(np.searchsorted(rows.times, times, "right") - 1, 0)]
    arguments = np.column_stack([times, np.tile(parameters, (len(times), 1)), inputs])
    with SYMBOLIC_LOCK:
        still = ca.vertcat(symbols.slope, symbols.origin)
        guesses = ca.substitute(ca.vcat(list(equations.path_guesses.values())), still, ca.SX.zeros(still.numel()))
        function = ca.Function(
            "guesses", [ca.vertcat(symbols.t, symbols.free, symbols.given, symbols.level)], [guesses]
        )
        return np.array(function(arguments.T).full().T)
