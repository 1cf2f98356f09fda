"""Banded LU with scaled row pivoting, for many right-hand sides at once.

LAPACK's routines make a BLAS call for each column, which costs more than the arithmetic of a narrow band, and
cannot be interrupted.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np

from dynfit.core.native.jit import entry
from dynfit.core.native.memory import LANES, load, offset, store
from dynfit.core.native.struct import Floats, Ints, Struct

_WORK_BETWEEN_PAUSES = 20_000_000
# Adding and subtracting this turns a solution that has decayed away into zero. Subnormal numbers are very slow.
_FLUSH = 1e-200


class Band(Struct):
    """Entry (i, j) is `entries[i * stride + reach + j - i]`. It is zero where i and j differ by more than `reach`."""

    size: int
    reach: int
    stride: int
    entries: Floats
    # Pivots are compared as if each row had been multiplied by its weight.
    weights: Floats
    # Each row's last column that may hold something.
    ends: Ints
    pivots: Ints
    # The right-hand sides, row by row, padded to whole vectors.
    sides: Floats
    width: int


def pieces_of(count: int, work_each: int, report_work: Callable[[int], None]) -> Iterator[tuple[int, int]]:
    """Ranges that cover the count, with a chance to cancel after each."""
    length = max(1, _WORK_BETWEEN_PAUSES // work_each)
    for first in range(0, count, length):
        last = min(count, first + length)
        yield first, last
        report_work((last - first) * work_each)


def stride_for(reach: int) -> int:
    """Exchanging rows doubles the reach to the right, and a vector may run on past the end of that."""
    return 3 * reach + LANES


def new_band(size: int, reach: int) -> Band:
    """The caller fills `entries`, zeros included, and `weights` and `ends`, before each factorisation."""
    return Band(
        size=size,
        reach=reach,
        stride=stride_for(reach),
        entries=np.empty(size * stride_for(reach)),
        weights=np.empty(size),
        ends=np.empty(size, np.int64),
        pivots=np.empty(size, np.int64),
    )


def factorise(band: Band, report_work: Callable[[int], None]) -> bool:
    """In place. False if the matrix is singular or not finite."""
    work = 20 + band.reach * (4 + band.reach // 4)
    return all(_eliminate(band, first, last) for first, last in pieces_of(band.size, work, report_work))


def solve(band: Band, sides: Floats, report_work: Callable[[int], None]) -> None:
    """Overwrites the columns of `sides`, whose number is a multiple of LANES."""
    band.sides, band.width = sides, sides.shape[1]
    work = 5 + band.reach * band.width // 3
    for sweep in (_sweep_down, _sweep_up):
        for first, last in pieces_of(band.size, work, report_work):
            sweep(band, first, last)


@entry
def _eliminate(band: Band, first: int, last: int) -> bool:
    """Leaves the multipliers below the diagonal, and the pivots' reciprocals on it."""
    down, weights, ends = band.stride - 1, band.weights, band.ends
    for j in range(first, last):
        top = offset(band.entries, j * band.stride + band.reach)
        below = min(band.reach, band.size - 1 - j)
        best, largest = 0, 0.0
        for r in range(below + 1):
            size = abs(top[r * down]) * weights[j + r]
            if size > largest:
                best, largest = r, size
        if not 0.0 < largest < math.inf:
            return False
        band.pivots[j] = j + best
        if best:
            other = offset(top, best * down)
            for k in range(max(ends[j], ends[j + best]) - j + 1):
                top[k], other[k] = other[k], top[k]
            ends[j], ends[j + best] = ends[j + best], ends[j]
            weights[j + best] = weights[j]
        reciprocal = top[0] = 1.0 / top[0]
        end = ends[j]
        for r in range(1, below + 1):
            row = offset(top, r * down)
            if row[0] != 0.0:
                factor = row[0] = (row[0] * reciprocal + _FLUSH) - _FLUSH
                ends[j + r] = max(ends[j + r], end)
                for k in range(1, end - j + 1, LANES):
                    store(row, k, load(row, k) - factor * load(top, k))
    return True


@entry
def _sweep_down(band: Band, first: int, last: int) -> None:
    width, down = band.width, band.stride - 1
    for j in range(first, last):
        top, side = offset(band.entries, j * band.stride + band.reach), offset(band.sides, j * width)
        other, below = offset(band.sides, band.pivots[j] * width), min(band.reach, band.size - 1 - j)
        for k in range(0, width, LANES):
            value = (load(other, k) + _FLUSH) - _FLUSH
            store(other, k, load(side, k))
            store(side, k, value)
            for r in range(1, below + 1):
                store(side, r * width + k, load(side, r * width + k) - top[r * down] * value)


@entry
def _sweep_up(band: Band, first: int, last: int) -> None:
    width = band.width
    for count in range(first, last):
        j = band.size - 1 - count
        top, side = offset(band.entries, j * band.stride + band.reach), offset(band.sides, j * width)
        for k in range(0, width, LANES):
            value = load(side, k)
            for r in range(band.ends[j] - j, 0, -1):
                value -= top[r] * load(side, r * width + k)
            store(side, k, (value * top[0] + _FLUSH) - _FLUSH)
