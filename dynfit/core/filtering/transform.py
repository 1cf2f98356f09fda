"""A normal belief passed through the model, by its derivatives or by sigma points.

The belief is over the carried parameters and then the states: a mean, and a lower triangular root L of the
covariance. A function f of it gets a mean, and a root with a column a_j for each column L_j. With derivatives,
a_j = f' L_j. With sigma points at h = sqrt(3) along each column,

    a_j = (f(+) - f(-)) / 2h,    b_j = (f(+) + f(-) - 2 f(0)) / 6,    mean = f(0) + sum of b_j,

and the root has the further columns sqrt(3) b_j. That is the scaled unscented transform with alpha = beta = 1 and
kappa = 3 - n, in which no weight is negative, so the covariance cannot lose its positiveness. A pair of points that
would cross a bound, or at which the model fails, is drawn in towards the centre.

The mean itself may stray past a bound. The model is then evaluated at the nearest point inside and continued
linearly, so that an early excursion costs no information.
"""

import math

from dynfit.core.filtering.forecaster import Forecaster, move_on
from dynfit.core.filtering.journal import REPLACED, Journal
from dynfit.core.filtering.nodes import Nodes
from dynfit.core.filtering.roots import fill, transfer
from dynfit.core.filtering.source import LOGARITHMIC, Source
from dynfit.core.native.jit import inner
from dynfit.core.native.memory import offset
from dynfit.core.native.struct import Floats, Ints, Struct
from dynfit.core.solve.stepper import Stepper, initial_states, observe, set_parameters

INITIAL, OPENING, FORECAST, OBSERVE = range(4)
_REACH = math.sqrt(3.0)
_RETRIES = 6
# The model is evaluated at least this many sds inside a bound, where part of it may be switched off.
_MARGIN = 0.2
_SWEEPS = 3


class Kalman(Struct):
    stepper: Stepper
    forecaster: Forecaster
    source: Source
    journal: Journal
    nodes: Nodes
    unscented: int

    # The belief. For each of the model's free parameters, `slots` has its place there, or -1 to keep its value.
    carried: int
    size: int
    mean: Floats
    root: Floats
    slots: Ints
    parameters: Floats
    logged: Ints
    lower: Floats
    upper: Floats
    drifts: Floats
    sound: Floats

    # For a caller that searches over the noise: the shared sd if positive, and more process noise for each state.
    given_sd: float
    extra_sds: Floats
    # If `listing` is set, each value's score and scale are appended here.
    listing: int
    listed: int
    scores: Floats

    # The forecast in hand, which can pause at any node.
    moving: int
    t_from: float
    t_to: float
    state_sds: Floats

    # The centre of the last transform, which is mean + L shift; the result's mean; and its root, of `columns`.
    centre: Floats
    shift: Floats
    image: Floats
    slopes: Floats
    columns: int

    point: Floats
    above: Floats
    below: Floats
    curvature: Floats
    derivatives: Floats
    stack: Floats
    joint: Floats
    seen: Ints


@inner
def place_centre(k: Kalman) -> None:
    """Move from the mean to inside the bounds, taking along what is correlated."""
    size, root, centre = k.size, k.root, k.centre
    transfer(k.mean, centre, size)
    fill(k.shift, 0.0, k.carried)
    for _ in range(_SWEEPS):
        moved = False
        for index in range(k.carried):
            variance = 0.0
            for column in range(index + 1):
                variance += root[index * size + column] ** 2
            margin = _MARGIN * min(math.sqrt(variance), k.upper[index] - k.lower[index])
            change = min(max(centre[index], k.lower[index] + margin), k.upper[index] - margin) - centre[index]
            for column in range(index + 1 if change and variance else 0):
                step, moved = root[index * size + column] * change / variance, True
                k.shift[column] += step
                for other in range(column, size):
                    centre[other] += root[other * size + column] * step
        if not moved:
            return


@inner
def use_parameters(k: Kalman, point: Floats) -> None:
    for index in range(k.stepper.run.model.parameters):
        slot = k.slots[index]
        if slot >= 0:
            coordinate = min(max(point[slot], k.lower[slot]), k.upper[slot])
            k.parameters[index] = math.exp(coordinate) if k.logged[slot] else coordinate
    set_parameters(k.stepper, k.parameters)


@inner
def evaluate(k: Kalman, task: int, point: Floats, out: Floats) -> bool:
    """For the parameters last used. An output is on the scale of its noise, and 0 where the row lacks it."""
    stepper, source, states, x = k.stepper, k.source, k.size - k.carried, offset(point, k.carried)
    if task == OPENING or task == FORECAST:  # noqa: SIM109
        transfer(x, out, states)
        return move_on(k.forecaster, k.t_from, k.t_to, task == OPENING, out, k.derivatives)
    zero = 0.0
    if task == INITIAL:
        initial_states(stepper, out, k.derivatives)
    else:
        observe(stepper, x, out, k.derivatives)
        for output in range(source.outputs):
            if math.isnan(source.observed[source.row * source.outputs + output]):
                out[output] = 0.0
            elif source.kinds[output] == LOGARITHMIC:
                out[output] = math.log(out[output])
    for index in range(states if task == INITIAL else source.outputs):
        zero += 0.0 * out[index]
    return zero == 0.0


@inner
def transform(k: Kalman, task: int) -> bool:
    """Write `image` and `slopes`. False if the model fails at the centre."""
    count = k.source.outputs if task == OBSERVE else k.size - k.carried
    place_centre(k)
    use_parameters(k, k.centre)
    if not evaluate(k, task, k.centre, k.image):
        return False
    fill(k.slopes, 0.0, count * k.columns)
    if k.unscented:
        _by_sigma_points(k, task, count)
    else:
        _by_derivatives(k, task, count)
    for column in range(k.carried):
        for index in range(count if k.shift[column] else 0):
            k.image[index] -= k.slopes[index * k.columns + column] * k.shift[column]
    return True


@inner
def _by_derivatives(k: Kalman, task: int, count: int) -> None:
    model, size = k.stepper.run.model, k.size
    width = model.states + model.parameters
    for index in range(count):
        slopes = offset(k.slopes, index * k.columns)
        scale = math.exp(-k.image[index]) if task == OBSERVE and k.source.kinds[index] == LOGARITHMIC else 1.0
        for argument in range(width):
            slope, parameter = k.derivatives[index * width + argument] * scale, argument - model.states
            slot = k.carried + argument if parameter < 0 else k.slots[parameter]
            if slot < 0 or slope == 0.0:
                continue
            if parameter >= 0 and k.logged[slot]:
                slope *= k.parameters[parameter]
            for column in range(slot + 1):
                slopes[column] += slope * k.root[slot * size + column]
    k.stepper.work += count * size * size // 2


@inner
def _by_sigma_points(k: Kalman, task: int, count: int) -> None:
    size = k.size
    fill(k.curvature, 0.0, count)
    # The last columns move only states, so they come first and keep the centre's parameters.
    for column in range(size - 1, -1, -1):
        if k.root[column * size + column] == 0.0:
            continue
        reach = _REACH
        for index in range(column, k.carried):
            room = min(k.centre[index] - k.lower[index], k.upper[index] - k.centre[index])
            if reach * abs(k.root[index * size + column]) > 0.9 * room:
                reach = max(0.9 * room / abs(k.root[index * size + column]), 1e-3)
        tries = 0
        while tries < _RETRIES and not (
            _sigma_point(k, task, column, reach, k.above) and _sigma_point(k, task, column, -reach, k.below)
        ):
            reach, tries = reach / 4, tries + 1
            k.journal.totals[REPLACED] += tries == 1
        for index in range(count):
            bend = (k.above[index] + k.below[index] - 2 * k.image[index]) * (1 / 6)
            slope = (k.above[index] - k.below[index]) * (0.5 / reach) if tries < _RETRIES else math.nan
            k.slopes[index * k.columns + column], k.slopes[index * k.columns + size + column] = slope, _REACH * bend
            k.curvature[index] += bend
    for index in range(count):
        k.image[index] += k.curvature[index]


@inner
def _sigma_point(k: Kalman, task: int, column: int, reach: float, out: Floats) -> bool:
    size, point, centre, direction = k.size, k.point, k.centre, offset(k.root, column)
    for index in range(size):
        point[index] = centre[index] + reach * direction[index * size]
    if column < k.carried:
        use_parameters(k, point)
    return evaluate(k, task, point, out)
