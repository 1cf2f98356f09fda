"""The small dense system that is left once the band is eliminated: the parameters, within their bounds, and after them
the multipliers of the initial values. It is symmetric and indefinite, and is solved with pivoting.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

from dynfit.core.native.struct import Floats

# Added to the scaled diagonal, so that a direction which the data cannot see gets no step.
_RIDGE = 1e-13


class Singular(Exception):
    """The linear system has no finite solution."""


class Border:
    """`sizes` holds the size of the terms in each parameter's diagonal entry, and so of its rounding error."""

    def __init__(self, matrix: Floats, sizes: Floats) -> None:
        count = self._count = len(sizes)
        self._idle = ~(sizes > 0)
        scale = self._scale = np.ones(len(matrix))
        scale[:count] = 1 / np.sqrt(np.where(self._idle, 1.0, sizes))
        couplings = np.abs(matrix[count:, :count] * scale[:count]).max(axis=1, initial=1e-150)
        scale[count:] = 1 / np.maximum(couplings, np.sqrt(np.abs(matrix.diagonal()[count:])))
        self._matrix = matrix * scale * scale[:, None]
        self._matrix.flat[:: len(matrix) + 1] += np.where(np.arange(len(matrix)) < count, _RIDGE, -0.01 * _RIDGE)
        self._pinned: NDArray[np.bool_] = np.zeros(len(matrix), bool)

    def minimise(self, gradient: Floats, lowest: Floats, highest: Floats) -> Floats:
        """An active-set method: walk towards the best point until a bound stops a parameter, and aim again."""
        count, scale, pinned = self._count, self._scale, self._pinned
        gradient, low, high = gradient * scale, lowest / scale[:count], highest / scale[:count]
        held = self._idle | (low == high)
        pinned[:count] = held | (low == 0) | (high == 0)
        at = np.zeros(len(scale))
        for _ in range(10 + 4 * count):
            target = self._best(gradient, at)
            limits = np.minimum(np.maximum(target[:count], low), high)
            if (outside := limits != target[:count]).any():
                shares = np.where(
                    outside, (limits - at[:count]) / np.where(outside, (target - at)[:count], 1.0), np.inf
                )
                first = int(np.argmin(shares))
                at += shares[first] * (target - at)
                at[first], pinned[first] = limits[first], True
                continue
            at = target
            if not (releasable := pinned[:count] & ~held).any():
                break
            slopes = (gradient + self._matrix @ at)[:count]
            inward = np.where(releasable, np.where(at[:count] <= low, -slopes, slopes), 0.0)
            if not inward.max() > 0:
                break
            pinned[int(np.argmax(inward))] = False
        step: Floats = at * scale
        step[:count] = np.where(at[:count] <= low, lowest, np.where(at[:count] >= high, highest, step[:count]))
        return step

    def respond(self, gradient: Floats) -> Floats:
        """The solution for another right side, with the same parameters pinned."""
        return self._best(gradient * self._scale, np.zeros(len(gradient))) * self._scale

    def is_minimum(self) -> bool:
        """Whether the curvature is positive: each multiplier accounts for one negative eigenvalue, and no more."""
        eigenvalues = np.linalg.eigvalsh(self._matrix[np.ix_(~self._pinned, ~self._pinned)])
        return int((eigenvalues < -100 * _RIDGE).sum()) <= len(self._matrix) - self._count

    def _best(self, gradient: Floats, at: Floats) -> Floats:
        matrix, right, pinned = self._matrix, -gradient, self._pinned
        if pinned.any():
            right = np.where(pinned, at, right - matrix @ (at * pinned))
            matrix = np.where(pinned | pinned[:, None], np.eye(len(at)), matrix)
        *_, solution, failed = lapack.dgesv(matrix, right)
        if failed or not np.isfinite(solution).all():
            raise Singular
        return np.asarray(solution)
