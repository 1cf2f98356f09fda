"""The signs that a local fit may not be the best one. None proves it: a wrong model shows the same signs."""

import enum
import math

from dynfit.core.analysis.residuals import weigh_residuals
from dynfit.core.analysis.uncertainty import bounds_reached
from dynfit.core.optimise.steps import decompose
from dynfit.core.statistics.likelihood import Assessment
from dynfit.core.statistics.objective import Point
from dynfit.core.statistics.space import Space


class Doubt(enum.StrEnum):
    FAILS = "the model fails at the guess"
    UNFINISHED = "the fit did not converge"
    LARGE = "the residuals are large beside the data"
    LARGE_IN_ONE = "the residuals of one output are large beside its data"
    ABOVE_NOISE = "the residuals are larger than the stated sd"
    CORRELATED = "the residuals are correlated in time"
    AT_BOUND = "a parameter is at a bound"
    IDLE = "a parameter hardly changes the outputs"
    ENTANGLED = "some parameters can stand in for each other"


# Doubts of a fit that is poor, and not merely imperfect.
GRAVE = frozenset({Doubt.FAILS, Doubt.UNFINISHED, Doubt.LARGE, Doubt.ABOVE_NOISE})


def residual_doubts(assessment: Assessment) -> list[Doubt]:
    evidence = weigh_residuals(assessment)
    chance = 1 / math.sqrt(max(evidence.rows, 1))
    above_noise = evidence.excess is not None and evidence.excess > 1.1 + 6 * chance
    correlated = evidence.correlation > min(0.5, 0.1 + 3 * chance)
    # Noise explains large residuals if they are as large as stated, or if a long record shows no pattern in them.
    noise = not (above_noise or correlated) and (evidence.excess is not None or evidence.rows >= 50)
    signs = {
        Doubt.LARGE: evidence.unexplained > (0.9 if noise else 0.1),
        Doubt.LARGE_IN_ONE: evidence.unexplained <= 0.1 < evidence.worst_unexplained and not noise,
        Doubt.ABOVE_NOISE: above_noise,
        Doubt.CORRELATED: correlated,
    }
    return [doubt for doubt, seen in signs.items() if seen]


def doubts_about(point: Point, converged: bool, space: Space) -> list[Doubt]:
    local, norms = point.local, point.local.column_norms
    # The effect of changing each parameter by its own size, in units of the noise. Zero has no size.
    effects = norms * space.sizes(point.values) / space.stretch(point.values)
    idle = bool(((effects < 1) & ((space.guess_values != 0) | (norms == 0))).any())
    signs = {
        Doubt.UNFINISHED: not converged,
        Doubt.AT_BOUND: bounds_reached(space, point.values).any(),
        Doubt.IDLE: idle,
        Doubt.ENTANGLED: norms.all() and decompose(local.all_rows / norms)[0][-1] < 1e-4,
    }
    return [doubt for doubt, seen in signs.items() if seen] + residual_doubts(point.assessment)
