"""Orthonormal polynomials of independent standard variables, and least-squares collocation at Halton points.

A quantity y(ξ) = ȳ + Y [Ψ_1 ... Ψ_{S-1}]ᵀ is kept as an array with a row for each term: ȳ, then the linear terms, then
the rest by degree. Its mean is the first row, and its covariance is the Gram matrix of the others.
"""

import functools
import itertools
import math
from typing import Literal, NamedTuple

import numpy as np
from scipy import special

from dynfit.core.data.record import Floats

# Beyond this many dimensions the first Halton points fall on a few lines, unless their digits are shuffled.
_MOST_PLAIN_DIMENSIONS = 4
# Points beyond the count of terms, as a share of it, that a fit needs once some of its points have failed.
_SPARE_POINTS = 0.3


class Family(NamedTuple):
    """The polynomials of a normal variable, a beta(a, b) one on [-1, 1], or a gamma one of shape a.

    Legendre's are Jacobi's with a = b = 1.
    """

    kind: Literal["hermite", "jacobi", "laguerre"]
    a: float = 1.0
    b: float = 1.0

    @property
    def name(self) -> str:
        return "legendre" if self == Family("jacobi") else self.kind

    def quantile(self, share: Floats) -> Floats:
        if self.kind == "jacobi":
            return np.asarray(2 * special.betaincinv(self.a, self.b, share) - 1)
        return np.asarray(special.ndtri(share) if self.kind == "hermite" else special.gammaincinv(self.a, share))

    def recurrence(self, j: int) -> tuple[float, float]:
        """a_j and b_{j+1} of √b_{j+1} ψ_{j+1} = (ξ - a_j) ψ_j - √b_j ψ_{j-1}. For j = 0, the mean and variance."""
        k = j + 1
        if self.kind == "hermite":
            return 0.0, k
        if self.kind == "laguerre":
            return 2 * j + self.a, k * (j + self.a)
        alpha, beta = self.b - 1, self.a - 1
        s = 2 * k + alpha + beta
        if j == 0:
            # The general formulas are 0/0 here for some shapes.
            return (beta - alpha) / s, 4 * self.a * self.b / (s * s * (s + 1))
        product = 4 * k * (k + alpha) * (k + beta) * (k + alpha + beta)
        return (beta**2 - alpha**2) / (s * (s - 2)), product / (s * s * (s * s - 1))

    def polynomials(self, xi: Floats, order: int) -> Floats:
        """ψ_0 to ψ_order, a row each."""
        psi, root = np.zeros((order + 2, len(xi))), 0.0
        psi[1] = 1
        for j in range(order):
            a, b = self.recurrence(j)
            psi[j + 2] = ((xi - a) * psi[j + 1] - root * psi[j]) / math.sqrt(b)
            root = math.sqrt(b)
        return psi[1:]


HERMITE = Family("hermite")


def halton(count: int, dimensions: int, seed: int, first: int = 1) -> Floats:
    """Points inside the unit cube, a row each. The seed matters only where the digits are shuffled."""
    primes = (n for n in itertools.count(2) if all(n % divisor for divisor in range(2, math.isqrt(n) + 1)))
    points, random = np.zeros((count, dimensions)), np.random.default_rng(seed)
    for column, base in zip(points.T, primes, strict=False):
        index, weight = np.arange(first, first + count), 1.0
        if dimensions <= _MOST_PLAIN_DIMENSIONS:
            while index.any():
                index, digit = np.divmod(index, base)
                column += (weight := weight / base) * digit
            continue
        while weight > 1e-9:
            index, digit = np.divmod(index, base)
            column += (weight := weight / base) * random.permutation(base)[digit]
        column += weight / 2
    return points


class Basis:
    """All products of the families' polynomials up to a total degree."""

    def __init__(self, families: tuple[Family, ...], order: int) -> None:
        self.families, self.order, self.dimensions = families, order, len(families)
        self._powers = np.array(
            [
                np.bincount(np.array(factors, int), minlength=self.dimensions)
                for degree in range(order + 1)
                for factors in itertools.combinations_with_replacement(range(self.dimensions), degree)
            ]
        )
        self.terms = len(self._powers)

    def terms_up_to(self, order: int) -> int:
        return math.comb(self.dimensions + order, order)

    def draws(self, count: int, seed: int) -> Floats:
        shares = halton(count, self.dimensions, seed).T
        return np.column_stack([family.quantile(share) for family, share in zip(self.families, shares, strict=True)])

    def at(self, points: Floats) -> Floats:
        values = np.ones((self.terms, len(points)))
        for family, xi, powers in zip(self.families, points.T, self._powers.T, strict=True):
            values[powers > 0] *= family.polynomials(xi, self.order)[powers[powers > 0]]
        return values.T


class Fit(NamedTuple):
    """`residuals` has a row for each point, scaled so that its Gram matrix is the covariance that the terms miss.

    `error` is each quantity's mean squared leave-one-out error, and `failed` counts the points left out.
    """

    coefficients: Floats
    residuals: Floats
    error: Floats
    failed: int


class Collocation:
    def __init__(self, basis: Basis, count: int, seed: int) -> None:
        self.basis, self.count = basis, count
        self.points = basis.draws(count, seed)
        self.matrix = basis.at(self.points)
        self._inverse = np.linalg.pinv(self.matrix)
        self._residual_scale = math.sqrt(max(count - basis.terms, 1))

    def values(self, coefficients: Floats, residuals: Floats) -> Floats:
        """At the points: the inverse of `fit`."""
        return np.asarray(self.matrix @ coefficients + self._residual_scale * residuals)

    def fit(self, values: Floats) -> Fit | None:
        """Points with a value that is not finite are left out, at a lower order if need be. None if too few remain."""
        basis, matrix, inverse = self.basis, self.matrix, self._inverse
        sound = np.isfinite(values).all(axis=1)
        failed = self.count - int(sound.sum())
        if failed:
            sizes = [basis.terms_up_to(order) for order in range(1, basis.order + 1)]
            sizes = [size for size in sizes if size * (1 + _SPARE_POINTS) <= self.count - failed]
            if not sizes:
                return None
            matrix, values = matrix[sound, : sizes[-1]], values[sound]
            inverse = np.linalg.pinv(matrix)
        coefficients, residuals = np.zeros((basis.terms, values.shape[1])), np.zeros((self.count, values.shape[1]))
        # Taking one point's values off first keeps a narrow spread clear of the rounding of a large mean.
        differences = values - values[0]
        coefficients[: len(inverse)] = fitted = inverse @ differences
        coefficients[0] += values[0]
        residuals[sound] = missed = differences - matrix @ fitted
        free_share = np.maximum(1 - np.einsum("qs,sq->q", matrix, inverse), 1e-6)
        error = np.mean((missed / free_share[:, None]) ** 2, axis=0)
        return Fit(coefficients, residuals / self._residual_scale, error, failed) if np.isfinite(error).all() else None


@functools.lru_cache(maxsize=4)
def collocation_for(families: tuple[Family, ...], order: int, count: int, seed: int) -> Collocation:
    """Kept, because a stream builds its filter anew for each step."""
    return Collocation(Basis(families, order), count, seed)
