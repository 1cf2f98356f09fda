"""The settings to try, where the user leaves some out."""

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np

from dynfit.core.data.record import Floats
from dynfit.core.spec.rcpe import RcpeSettings
from dynfit.core.statistics.space import Space

MOST_RUNS = 400
_MOST_PERMUTATIONS = 120
# The likeliest come first. Weights count in squares of the error at the base, and gains in ranges per that error.
_FORGETTINGS = (0.999, 0.9997, 0.997, 0.99)
_WEIGHTS = (1e5, 1e3)
_GAINS = (1.0, 0.2, 5.0, 0.04, 0.008)
_DECADES = 3.0
_PUBLISHED_FORGETTING, _PUBLISHED_WEIGHT = 0.9999, 1e6


class Candidate(NamedTuple):
    """`gains` is None where the scale is fixed, and `relative` says that the weight is still to be put in units."""

    order: tuple[int, ...]
    forgetting: float
    weight: float
    relative: bool
    gains: Floats | float | None


@functools.lru_cache(maxsize=64)
def _orders(count: int, seed: int) -> list[tuple[int, ...]]:
    if math.factorial(count) <= _MOST_PERMUTATIONS:
        return list(itertools.permutations(range(count)))
    random, orders = np.random.default_rng(seed), {tuple(range(count)): None}
    while len(orders) < _MOST_PERMUTATIONS:
        orders[tuple(random.permutation(count).tolist())] = None
    return list(orders)


def list_candidates(settings: RcpeSettings, space: Space, most: int) -> list[Candidate]:
    """Each tuning is tried with every permutation before the next tuning, until there are `most` candidates."""
    count = space.size
    given = None if settings.permutation is None else tuple(place - 1 for place in settings.permutation)
    if settings.as_published:
        forgetting, weight = settings.forgetting or _PUBLISHED_FORGETTING, settings.weight or _PUBLISHED_WEIGHT
        return [Candidate(given or tuple(range(count)), forgetting, weight, False, None)]
    relative = settings.weight is None
    choices: list[tuple[float | None, ...]] = [
        (settings.forgetting,) if settings.forgetting else _FORGETTINGS,
        (settings.weight,) if settings.weight else _WEIGHTS,
        _GAINS if relative and settings.scale is None else (None,),
    ]
    tunings = sorted(itertools.product(*map(enumerate, choices)), key=lambda tuning: sum(rank for rank, _ in tuning))
    candidates = (
        Candidate(order, forgetting or 1.0, weight or 1.0, relative, gain)
        for (_, forgetting), (_, weight), (_, gain) in tunings
        for order in ([given] if given else _orders(count, settings.seed))
    )
    grid = list(itertools.islice(candidates, most))
    unbounded = ~np.isfinite(space.upper)
    if grid[0].gains is None or not unbounded.any():
        return grid
    # Without an upper bound a parameter's size is anyone's guess, so the room that is left goes to other sizes.
    shifts = np.random.default_rng(settings.seed).uniform(
        -_DECADES, _DECADES, (min(most - len(grid), 3 * len(grid)), count)
    )
    return grid + [
        one._replace(gains=one.gains * 10 ** (shift * unbounded)) for one, shift in zip(itertools.cycle(grid), shifts)
    ]


def default_taps(parameters: int, outputs: int) -> Floats:
    """Outputs are dealt out to parameters in turn, one row later each time round, until all of both are used."""
    pairs = np.arange(max(parameters, outputs))
    taps = np.zeros((-(-len(pairs) // outputs), outputs, parameters))
    taps[pairs // outputs, pairs % outputs, pairs % parameters] = 1.0
    return taps


def base_of(space: Space) -> Floats:
    return np.where(np.isfinite(space.lower_values), space.lower_values, 0.0)


def ranges_of(space: Space) -> Floats:
    """How far each parameter's coordinate may have to rise from the base."""
    start = space.coordinates(base_of(space))
    unbounded = np.where(space.logged, 1.0, np.maximum(np.abs(start), 1.0))
    return np.where(np.isfinite(space.upper), space.upper - start, unbounded)
