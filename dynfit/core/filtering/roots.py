"""Square roots of covariance and information matrices, for the compiled loops."""

import math

from dynfit.core.native.jit import inner
from dynfit.core.native.memory import LANES, load, offset, splat, store, total
from dynfit.core.native.struct import Floats


@inner
def dot(first: Floats, second: Floats, length: int) -> float:
    """Of two vectors that are padded with zeros to whole lanes."""
    sums = splat(0.0)
    for index in range(0, length, LANES):
        sums += load(first, index) * load(second, index)
    return float(total(sums))


@inner
def fill(target: Floats, value: float, length: int) -> None:
    for index in range(length):
        target[index] = value


@inner
def transfer(source: Floats, target: Floats, length: int) -> None:
    for index in range(length):
        target[index] = source[index]


@inner
def triangularise(stack: Floats, size: int, length: int, root: Floats) -> None:
    """Write the lower triangular L with L L' = V V', where V is `size` rows of `length`, in whole lanes. V is lost.

    This is modified Gram-Schmidt, whose triangle is as accurate as Householder's (Bjorck and Paige, 1992).
    """
    for pivot in range(size):
        leading = offset(stack, pivot * length)
        square = dot(leading, leading, length)
        norm, inverse = math.sqrt(square), 1.0 / square if square > 1e-300 else 0.0
        root[pivot * size + pivot] = norm
        for later in range(pivot + 1, size):
            row = offset(stack, later * length)
            share = dot(leading, row, length) * inverse
            root[later * size + pivot], root[pivot * size + later] = share * norm, 0.0
            for index in range(0, length, LANES):
                store(row, index, load(row, index) - share * load(leading, index))
