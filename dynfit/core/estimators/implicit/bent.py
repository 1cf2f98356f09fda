"""A Gaussian bent to follow a curved ridge, fitted to weighted draws.

The coordinates are raised to `powers` and turned onto their principal axes u, the widest first. Each axis then loses
a quadratic in the wider ones, v_k = u_k − Σ b_kij u_i u_j with i ≤ j < k, and v is Gaussian. That step is triangular
with a unit diagonal, so it is easily undone and keeps volumes.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dynfit.core.estimators.implicit.powers import Powers, fitted_powers, moments
from dynfit.core.native.struct import Floats

# Only so many of the widest axes bend the others, which bounds the coefficients of each.
_MOST_BENDING = 6
# The prior precision of a coefficient, in effective draws.
_SHRINKAGE = 10.0
# A bend is kept where it explains this many times what chance would.
_EVIDENCE = 2.0
_JITTER = 1e-12


class Bent(NamedTuple):
    origin: Floats
    exponents: Floats
    axes: Floats
    bends: Floats
    centre: Floats
    root: Floats

    @classmethod
    def gaussian(cls, centre: Floats, root: Floats) -> "Bent":
        size, bending = len(centre), min(len(centre), _MOST_BENDING)
        return cls(
            centre.copy(), np.zeros(size), np.eye(size), np.zeros((size, bending, bending)), np.zeros(size), root
        )

    @property
    def powers(self) -> Powers:
        return Powers(self.origin, self.exponents)

    def standardised(self, z: Floats) -> Floats:
        """Each row of coordinates as standard normals."""
        u = self.powers.forward(z) @ self.axes.T
        return np.asarray((u - _quadratics(self.bends, u) - self.centre) @ np.linalg.inv(self.root).T)

    def coordinates(self, normals: Floats) -> Floats:
        """The inverse of `standardised`. A row that lies beyond a bound is not finite."""
        u = self.centre + normals @ self.root.T
        for axis in range(1, u.shape[1]):
            u[:, axis] += _quadratics(self.bends[axis : axis + 1], u)[:, 0]
        return self.powers.backward(np.asarray(np.linalg.solve(self.axes, u.T).T, float))

    def slopes(self, z: Floats) -> Floats:
        """The Jacobian of `standardised` at one point."""
        bending, straightening = self.bends.shape[1], np.eye(len(z))
        wide = (self.axes @ self.powers.forward(z))[:bending]
        straightening[:, :bending] -= self.bends @ wide + wide @ self.bends
        return np.asarray(np.linalg.solve(self.root, straightening @ self.axes) * np.exp(self.powers.log_slopes(z)))

    def log_volumes(self, z: Floats) -> Floats:
        """−ln det of `slopes` at each row."""
        constant = np.linalg.slogdet(self.root)[1] - np.linalg.slogdet(self.axes)[1]
        return np.asarray(constant - self.powers.log_slopes(z).sum(axis=1))

    def log_densities(self, z: Floats) -> Floats:
        """Less the constant of a standard normal."""
        return np.asarray(-0.5 * (self.standardised(z) ** 2).sum(axis=1) - self.log_volumes(z))


def _quadratics(bends: Floats, u: Floats) -> Floats:
    wide = u[:, : bends.shape[1]]
    products = (wide[:, :, None] * wide[:, None, :]).reshape(len(u), bends.shape[1] ** 2)
    return products @ bends.reshape(len(bends), products.shape[1]).T


def fitted_bent(z: Floats, weights: Floats, curved: NDArray[np.bool_]) -> Bent:
    """The draws with weight must outnumber the coordinates."""
    z, weights, size = z[weights > 0], weights[weights > 0], z.shape[1]
    powers, chance = fitted_powers(z, weights, curved), float(weights @ weights)
    y = powers.forward(z)
    covariance = moments(y, weights)[1]
    sds = np.sqrt(np.diag(covariance))
    variances, directions = np.linalg.eigh(covariance / np.outer(sds, sds))
    axes = (directions / np.sqrt(np.abs(variances) + _JITTER)).T[::-1] / sds
    u, bending = y @ axes.T, min(size, _MOST_BENDING)
    first, second = np.triu_indices(bending)
    table = moments(np.hstack([u, u[:, first] * u[:, second]]), weights)[1]
    bends = np.zeros((size, bending, bending))
    for axis in range(1, size):
        pairs = np.flatnonzero(second < axis)
        terms = np.concatenate([np.arange(axis), size + pairs])
        fit = np.linalg.solve(
            table[np.ix_(terms, terms)] + _SHRINKAGE * chance * np.eye(len(terms)), table[terms, axis]
        )
        explained = float(fit @ table[terms, axis])
        if explained > _EVIDENCE * len(pairs) * chance * (1 - explained):
            bends[axis, first[pairs], second[pairs]] = fit[axis:]
    centre, covariance = moments(u - _quadratics(bends, u), weights)
    return Bent(*powers, axes, bends, centre, np.asarray(np.linalg.cholesky(covariance + 1e-6 * np.eye(size)), float))
