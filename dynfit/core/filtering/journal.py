"""The running account of a filter's innovations: the likelihood, the evidence against its covariance, a history."""

import math

import numpy as np

from dynfit.core.filtering.roots import transfer
from dynfit.core.native.jit import entry, inner
from dynfit.core.native.memory import offset
from dynfit.core.native.struct import Floats, Struct
from dynfit.core.problem import Problem

# The cells of `totals`.
OBSERVATIONS, COST, SSR, CHI2, LOST_ROWS, FAILED, REPLACED, SOUND_AT, TIME = range(9)
SHARED_SQUARES, SHARED_WEIGHT, SHARED_COUNT = range(9, 12)
# The cells of each output's `tallies`.
COUNT, SQUARES, PRODUCTS, PREVIOUS = range(4)

# A filter that misses by this many of its own sds has lost the data.
_LOST_BEYOND = 30.0
_MOST_ROWS_KEPT = 1000
_MOST_CELLS_KEPT = 200_000
_LOG_ROOT_TAU = 0.5 * math.log(math.tau)


class Journal(Struct):
    outputs: int
    totals: Floats
    tallies: Floats

    # The row in hand. `errors` is NaN for a missing value. `scores` are the errors made standard, which for a Kalman
    # filter is given the row's earlier outputs, with the sds in `scales`.
    errors: Floats
    sds: Floats
    scores: Floats
    scales: Floats

    # Every `stride`-th row, counted back from the last: its time, errors, sds, and `size` means and their sds.
    size: int
    history: Floats
    capacity: int
    kept: int
    stride: int
    rows_to_skip: int


def new_journal(problem: Problem, size: int, keeps_history: bool = True) -> Journal:
    """A stream's record has no rows, so it keeps no history."""
    outputs, rows = len(problem.noises), len(problem.record.times) * keeps_history
    width = 1 + 2 * (outputs + size)
    stride = max(1, math.ceil(rows / max(1, min(_MOST_ROWS_KEPT, _MOST_CELLS_KEPT // width))))
    journal = Journal(outputs=outputs, size=size, capacity=math.ceil(rows / stride), stride=stride)
    journal.rows_to_skip, journal.history = (rows - 1) % stride, np.zeros((journal.capacity, width))
    journal.allocate({"totals": SHARED_COUNT + 1, "tallies": 4 * outputs})
    journal.allocate(dict.fromkeys(("errors", "sds", "scores", "scales"), outputs))
    journal.totals[SOUND_AT] = journal.totals[TIME] = math.nan
    return journal


@inner
def normal_cost(score: float, scale: float) -> float:
    return 0.5 * score * score + math.log(scale) + _LOG_ROOT_TAU


@inner
def note_row(journal: Journal, t: float) -> bool:
    """Add up the row in hand. True if the estimate after it is sound."""
    totals, seen, worst = journal.totals, False, 0.0
    for output in range(journal.outputs):
        error, score, tally = journal.errors[output], journal.scores[output], offset(journal.tallies, 4 * output)
        if math.isnan(error):
            continue
        seen, worst = True, max(worst, abs(score))
        totals[OBSERVATIONS] += 1
        totals[SSR] += error * error
        totals[CHI2] += score * score
        tally[COUNT] += 1
        tally[SQUARES] += score * score
        tally[PRODUCTS] += score * tally[PREVIOUS]
        tally[PREVIOUS] = score
    if seen:
        totals[LOST_ROWS] = totals[LOST_ROWS] + 1 if worst > _LOST_BEYOND else 0
    totals[TIME] = t
    if totals[LOST_ROWS] == 0:
        totals[SOUND_AT] = t
    journal.rows_to_skip -= 1
    return bool(totals[LOST_ROWS] == 0)


@inner
def history_due(journal: Journal) -> bool:
    return journal.rows_to_skip < 0 and journal.kept < journal.capacity


@inner
def keep_row(journal: Journal) -> Floats:
    """Start a line of the history. The caller writes the means and then their sds where this points."""
    outputs = journal.outputs
    line = offset(journal.history, journal.kept * (1 + 2 * (outputs + journal.size)))
    line[0] = journal.totals[TIME]
    transfer(journal.errors, offset(line, 1), outputs)
    transfer(journal.sds, offset(line, 1 + outputs), outputs)
    journal.kept, journal.rows_to_skip = journal.kept + 1, journal.stride - 1
    rest: Floats = offset(line, 1 + 2 * outputs)
    return rest


@entry
def close_row(journal: Journal, t: float) -> bool:
    """For filters written with NumPy. They fill in the rest of the history's line if `kept` has grown."""
    sound = note_row(journal, t)
    if history_due(journal):
        keep_row(journal)
    return sound


@inner
def shared_sd(journal: Journal) -> float:
    totals = journal.totals
    return math.sqrt(totals[SHARED_SQUARES] / totals[SHARED_WEIGHT]) if totals[SHARED_WEIGHT] else 0.0


@entry
def learn_shared_sd(journal: Journal, error: float, variance: float, size: float) -> float:
    """Update the sd that outputs without one share, from an innovation whose prediction has this variance.

    The estimate is the residuals' sum of squares over their degrees of freedom, both taken after the update. It
    starts high, since trusting the first rows too much cannot be undone, and weights grow as the cube of the count,
    so that the start is forgotten.
    """
    totals = journal.totals
    if totals[SHARED_WEIGHT] == 0.0:
        totals[SHARED_SQUARES] = error * error + variance
        totals[SHARED_WEIGHT] = 1.0 if totals[SHARED_SQUARES] > 0.0 else 0.0
        return shared_sd(journal)
    noise = totals[SHARED_SQUARES] / totals[SHARED_WEIGHT]
    share = noise / (noise + variance)
    totals[SHARED_COUNT] += 1
    kept = totals[SHARED_COUNT] / (totals[SHARED_COUNT] + 3.0)
    # An innovation far beyond both variances says that the noise was underrated, however small its share seemed.
    share = max(share, 1.0 - 16.0 * (noise + variance) / (error * error))
    residual = max(abs(share * error), 1e-14 * size, 1e-100)
    totals[SHARED_SQUARES] = kept * totals[SHARED_SQUARES] + residual * residual
    totals[SHARED_WEIGHT] = kept * totals[SHARED_WEIGHT] + share
    return shared_sd(journal)
