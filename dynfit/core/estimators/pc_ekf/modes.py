"""A search for the posterior's modes, for when passes from the prior give a doubtful answer.

A polynomial cannot follow a model that oscillates or explodes across the prior. The same update on a vanishing spread
is Gauss-Newton, which can, and the mode that it finds gives the passes a place to start.
"""

from typing import NamedTuple

import numpy as np

from dynfit.core.data.record import Floats
from dynfit.core.estimators.pc_ekf.passes import Gaussian, solve_terms
from dynfit.core.estimators.pc_ekf.runs import Runs

_MOST_STEPS = 60
_DAMPINGS = 14
_LEAST_GAIN = 1e-3
# A mode that costs this much more than the best holds none of the posterior.
_NEGLIGIBLE = 10.0
# Modes this many sds apart are distinct.
_APART = 3.0


class Mode(NamedTuple):
    cost: float
    laplace: Gaussian


def descend(runs: Runs, start: Floats, spreads: Floats) -> Mode | None:
    """Levenberg-Marquardt on differences. None where the model cannot be computed about the start."""
    point, prediction = start, runs.predict(start[None])[0]
    cost, mode, damping = float(runs.cost(point, prediction)), None, 1.0
    identity, nudges = np.eye(len(start)), spreads * max(runs.problem.accuracy**0.5, 1e-6)
    for _ in range(_MOST_STEPS if np.isfinite(cost) else 0):
        slopes = (runs.predict(point + np.diag(nudges)) - prediction) / nudges[:, None]
        requests, variances = runs.linear_problem(prediction)
        if (move := solve_terms(Gaussian(point, identity), slopes, requests, variances)) is None:
            break
        mode, whitening = Mode(cost, Gaussian(point, move.root)), move.standardise(move.mean + identity).T
        if np.sum((whitening @ move.mean) ** 2) < _LEAST_GAIN:
            break
        left, singular, right = np.linalg.svd(whitening * spreads)
        wanted = left.T @ (whitening @ move.mean)
        for _ in range(_DAMPINGS):
            step = (singular * wanted / (singular**2 + damping)) @ right
            # No further than the spreads at once, since a long step lands in another basin or on a bound.
            if np.abs(step).max() <= 2 + np.abs((point - start) / spreads).max():
                trial = point + spreads * step
                tried = runs.predict(trial[None])[0]
                if (trial_cost := float(runs.cost(trial, tried))) < cost:
                    break
            damping = max(10 * damping, 0.1 * singular[-1] ** 2)
        else:
            break
        point, prediction, cost, damping = trial, tried, trial_cost, damping / 10
    return mode


def rivals(modes: list[Mode]) -> list[Mode]:
    """The distinct modes that matter, the best first."""
    kept: list[Mode] = []
    for mode in sorted(modes, key=lambda mode: mode.cost):
        distinct = all(np.linalg.norm(other.laplace.standardise(mode.laplace.mean)) > _APART for other in kept)
        if distinct and (not kept or mode.cost < kept[0].cost + _NEGLIGIBLE):
            kept.append(mode)
    return kept
