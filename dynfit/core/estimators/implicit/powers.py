"""Coordinates in which a posterior is nearer to Gaussian: y = (exp(λ (z − origin)) − 1) / λ, after Box and Cox.

Data often fix a sum or a difference of positive parameters. That ridge is straight in their values and bent in their
logarithms, where it runs out into a long tail that no ellipse follows. λ = 0 keeps the logarithm, and λ = 1 gives
the value.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dynfit.core.native.struct import Floats

_CHOICES = np.linspace(0, 1, 6)
_SWEEPS = 4
# The log-likelihood that a power must gain over the whole effective sample, so that chance does not choose one.
_EVIDENCE = 2.0


class Powers(NamedTuple):
    origin: Floats
    exponents: Floats

    def forward(self, z: Floats) -> Floats:
        bent, moved = self.exponents > 0, z - self.origin
        return np.where(bent, np.expm1(self.exponents * moved) / np.where(bent, self.exponents, 1.0), moved)

    def backward(self, y: Floats) -> Floats:
        """Not finite where y stands for a value beyond its bound."""
        bent = self.exponents > 0
        return self.origin + np.where(bent, np.log1p(self.exponents * y) / np.where(bent, self.exponents, 1.0), y)

    def log_slopes(self, z: Floats) -> Floats:
        return self.exponents * (z - self.origin)


def moments(points: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """The mean and covariance of the rows that have weight. The others may hold anything."""
    points, weights = points[weights > 0], weights[weights > 0]
    mean = weights @ points
    return mean, (points - mean).T @ (weights[:, None] * (points - mean))


def fitted_powers(z: Floats, weights: Floats, curved: NDArray[np.bool_]) -> Powers:
    """Those under which a Gaussian gives the weighted draws the most likelihood. Only `curved` coordinates get one."""
    z, weights, size = z[weights > 0], weights[weights > 0], z.shape[1]
    # About the mean, the logarithm of the Jacobian averages zero, so the likelihood is that of the covariance alone.
    origin, price = weights @ z, _EVIDENCE * float(weights @ weights)
    if not curved.any():
        return Powers(origin, np.zeros(size))
    covariance = moments(np.hstack([Powers(origin, one * curved).forward(z) for one in _CHOICES]), weights)[1]

    def cheapest(trials: NDArray[np.int64]) -> NDArray[np.int64]:
        columns = trials * size + np.arange(size)
        signs, volumes = np.linalg.slogdet(covariance[columns[:, :, None], columns[:, None, :]])
        costs = np.where((signs > 0) & np.isfinite(volumes), volumes / 2 + price * (trials > 0).sum(axis=1), np.inf)
        return np.asarray(trials[np.argmin(costs)])

    # A ridge straightens only when all its parameters change together, so the search starts from the best common power.
    every = np.arange(len(_CHOICES))[:, None]
    chosen = cheapest(every * curved)
    for index in np.tile(np.flatnonzero(curved), _SWEEPS):
        chosen = cheapest(np.where(np.arange(size) == index, every, chosen))
    return Powers(origin, _CHOICES[chosen])
