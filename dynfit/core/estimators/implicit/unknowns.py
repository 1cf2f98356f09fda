"""The unknowns in coordinates that have no bounds, and their prior there.

A coordinate z maps to the space's own coordinate u directly, or by an exponential from one bound, or by a logistic
curve between two. The value is u, or exp u on the log scale. A shared unknown sd is one more unknown, the last.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

from dynfit.core.estimators.implicit.bent import Bent
from dynfit.core.native.struct import Floats
from dynfit.core.problem import Problem
from dynfit.core.spec.model import COUNT_DISTRIBUTIONS

Mask = NDArray[np.bool_]
_LOG_ROOT_TAU = 0.5 * math.log(math.tau)
# Measuring from a bound this many sizes away would lose the value's digits. It only cuts off the prior.
_FAR = 1e6
# The sd of the prior where none is stated: in sizes of the parameter, and on the log scale.
_VAGUE, _VAGUE_LOG = 1e4, 10.0
_WIDE, _WIDE_LOG = 10.0, 2.0


def sharing_outputs(problem: Problem) -> Mask:
    equations = problem.model.equations
    return np.array(
        [
            name not in equations.spreads and noise.sd_column is None and noise.distribution not in COUNT_DISTRIBUTIONS
            for name, noise in zip(equations.output_names, problem.noises, strict=True)
        ]
    )


def rough_shared_sd(problem: Problem, observed: Floats) -> float:
    """A start for the sd that outputs share, from the differences between neighbouring values."""
    differences, size = [np.zeros(0)], 0.0
    for output in np.flatnonzero(sharing_outputs(problem)):
        values = observed[:, output]
        values = np.log(values[values > 0]) if problem.noises[output].distribution == "lognormal" else values
        values = values[np.isfinite(values)]
        differences.append(np.diff(values, n=2))
        size = max(size, np.abs(values).max(initial=0.0))
    pooled = np.concatenate(differences)
    return math.sqrt(float(pooled @ pooled) / (6 * len(pooled))) if pooled.any() else 0.1 * size or 1.0


def noise_parameters(problem: Problem) -> list[int]:
    """The model's free parameters that enter an sd or a dispersion."""
    kernels = problem.model.kernels
    in_spreads = kernels.outputs.parameter_columns[kernels.outputs.parameter_rows >= len(problem.noises)]
    return sorted({*in_spreads.tolist(), *kernels.state_noise.parameter_columns.tolist()})


class Unknowns:
    """`positive` lists the model's parameters that an sd needs to be positive, though they have no such bound."""

    def __init__(self, problem: Problem, positive: list[int]) -> None:
        space = self.space = problem.space
        self.shared = bool(sharing_outputs(problem).any())
        self.size = space.size + self.shared

        def extended(array: NDArray[np.generic], last: float) -> Floats:
            return np.append(array, last)[: self.size].astype(float)

        self.logged = extended(space.logged, True) > 0
        self.lower, self.upper = extended(space.lower, -math.inf), extended(space.upper, math.inf)
        self.lower[space.columns[:, positive]] = 0.0
        self.noise = extended(np.zeros(space.size), True) > 0
        self.noise[space.columns[:, noise_parameters(problem)]] = True
        self.guess = extended(space.guess, 0.0)
        self.sizes = np.where(self.logged, 1.0, extended(space.sizes(space.guess_values), 1.0))
        below, above = (np.abs(bound - self.guess) < _FAR * self.sizes for bound in (self.lower, self.upper))
        self.boxed, self.sided = below & above, below ^ above
        self.curved = self.logged | below | above
        self._origin = np.where(below, self.lower, np.where(above, self.upper, 0.0))
        self._span = np.where(self.boxed, self.upper - self._origin, np.where(above, -1.0, 1.0))

    def unbounded(self, u: Floats) -> Floats:
        """The coordinates z. A point on a bound is moved a little inside."""
        share = (u - self._origin) / self._span
        nudge = np.minimum(0.01, 0.01 * self.sizes / np.abs(self._span))
        inside = np.where(share <= 0, np.where(self.boxed, nudge, 0.01 * self.sizes), share)
        boxed = special.logit(np.where(inside >= 1, 1 - nudge, inside))
        return np.where(self.boxed, boxed, np.where(self.sided, np.log(inside), u))

    def bounded(self, z: Floats) -> tuple[Floats, Floats]:
        """u, and its slope by z."""
        if not (self.boxed | self.sided).any():
            return z, np.ones_like(z)
        share = np.where(self.boxed, special.expit(z), np.where(self.sided, np.exp(z), z))
        slope = np.where(self.boxed, share * special.expit(-z), np.where(self.sided, share, 1.0))
        return self._origin + self._span * share, self._span * slope

    def points(self, z: Floats) -> Floats:
        """For each row of coordinates, three rows: those, the values and the values' slopes."""
        u, slope = self.bounded(z)
        values = np.where(self.logged, np.exp(u), u)
        return np.ascontiguousarray(np.stack([z, values, np.where(self.logged, values * slope, slope)], axis=-2))

    def values(self, z: Floats) -> Floats:
        """Of the parameters alone."""
        space = self.space
        return np.clip(self.points(z)[..., 1, : space.size], space.lower_values, space.upper_values)


class StatedPrior:
    """Where a parameter has none it is flat between two bounds. Otherwise it is normal about the guess: all but flat,
    or merely wide if `proper`, for a filter, whose first rows may not determine the parameter.
    """

    def __init__(self, unknowns: Unknowns, shared_sd: float, proper: bool, hidden_path: bool) -> None:
        self.unknowns, self._densities = unknowns, unknowns.space.priors
        self._centres = unknowns.guess.copy()
        if unknowns.shared:
            self._centres[-1] = math.log(shared_sd)
        self.start = unknowns.unbounded(self._centres)
        self._stated = np.isin(np.arange(unknowns.size), list(self._densities))
        self.assumed = ~self._stated & ~unknowns.boxed
        linear, logarithmic = (_WIDE, _WIDE_LOG) if proper else (_VAGUE, _VAGUE_LOG)
        sizes = unknowns.sizes if proper else np.maximum(unknowns.sizes, 1.0)
        self._widths = np.where(unknowns.logged, logarithmic, linear * sizes)
        self._vague = self.assumed & (not proper)
        # Beside other noise, the likelihood of an sd levels off towards 0. Flat in its log, all the mass is there.
        self._by_value = unknowns.logged & (self._stated | self._vague & unknowns.noise & hidden_path)
        lognormal = [index for index, density in self._densities.items() if density.prior.distribution == "lognormal"]
        self._lognormal = np.isin(np.arange(unknowns.size), lognormal)
        # Towards a bound these coordinates' density falls only exponentially, which a Gaussian proposal misses.
        self.long_tailed = unknowns.curved & ~self._lognormal
        flat = ~self._stated & unknowns.boxed
        self._constant = float(
            np.log((unknowns.upper - unknowns.lower)[flat]).sum()
            + (np.log(self._widths[self.assumed]) + _LOG_ROOT_TAU).sum()
        )

    def penalty(self, z: Floats) -> Floats:
        """The negative log density at each row of coordinates."""
        unknowns = self.unknowns
        u, slope = unknowns.bounded(z)
        terms = 0.5 * self.assumed * ((u - self._centres) / self._widths) ** 2 - np.log(np.abs(slope))
        terms = np.where((u < unknowns.lower) | (u > unknowns.upper), math.inf, terms - self._by_value * u)
        for index, density in self._densities.items():
            values = np.exp(u[:, index]) if unknowns.logged[index] else u[:, index]
            terms[:, index] += [density.penalty(value).value for value in values]
        total = terms.sum(axis=1) + self._constant
        return np.where(np.isfinite(total), total, math.inf)

    def quadratic(self, z: Floats) -> tuple[Floats, Floats]:
        """The gradient, and a Hessian that is never negative."""
        unknowns = self.unknowns
        (u, slope), (_, values, stretch) = unknowns.bounded(z), unknowns.points(z)
        # The slope of ln |du/dz|. At the mode its square is the curvature that Gauss-Newton misses in the likelihood.
        bend = np.where(unknowns.boxed, -np.tanh(z / 2), 1.0 * unknowns.sided)
        gradient = (self.assumed * (u - self._centres) / self._widths**2 - self._by_value) * slope - bend
        curvature = self.assumed * (slope / self._widths) ** 2 + unknowns.boxed * (1 - bend**2) / 2
        for index, density in self._densities.items():
            penalty = density.penalty(values[index])
            gradient[index] += penalty.slope * stretch[index]
            curvature[index] += penalty.curvature * stretch[index] ** 2
        return gradient, np.diag(curvature + bend**2 * ~self._lognormal)

    def vague_curvature(self, z: Floats) -> Floats:
        """The part of the Hessian's diagonal that only stands in for a flat prior."""
        return np.asarray(self._vague * (self.unknowns.bounded(z)[1] / self._widths) ** 2)

    def quantiles(self, shares: Floats) -> Floats:
        """The coordinates at which each unknown's prior reaches these shares."""
        unknowns = self.unknowns
        low, high = (special.ndtr((bound - self._centres) / self._widths) for bound in (unknowns.lower, unknowns.upper))
        normal = self._centres + self._widths * special.ndtri(low + (high - low) * shares)
        u = np.where(self.assumed, normal, unknowns.lower + (unknowns.upper - unknowns.lower) * shares)
        for index, density in self._densities.items():
            values = density.quantile(shares[:, index])
            u[:, index] = np.log(values) if unknowns.logged[index] else values
        return unknowns.unbounded(u)


class Gaussian(NamedTuple):
    """The distribution of `centre + root @ ξ`. A root with fewer columns than rows holds some unknowns still."""

    centre: Floats
    root: Floats


class CarriedPrior:
    """What a filter knows of the unknowns from its earlier windows."""

    def __init__(self, unknowns: Unknowns, summary: Bent) -> None:
        self.unknowns, self._summary, self.start = unknowns, summary, summary.origin
        self.long_tailed = summary.exponents > 0

    def penalty(self, z: Floats) -> Floats:
        u = self.unknowns.bounded(z)[0]
        inside = ((u >= self.unknowns.lower) & (u <= self.unknowns.upper)).all(axis=1)
        penalties = self.unknowns.size * _LOG_ROOT_TAU - self._summary.log_densities(z)
        return np.where(inside & np.isfinite(penalties), penalties, math.inf)

    def quadratic(self, z: Floats) -> tuple[Floats, Floats]:
        """At the mode, an exponent's square is the curvature that Gauss-Newton misses."""
        slopes, exponents = self._summary.slopes(z), self._summary.exponents
        return self._summary.standardised(z[None])[0] @ slopes - exponents, slopes.T @ slopes + np.diag(exponents**2)

    def vague_curvature(self, z: Floats) -> Floats:
        return np.zeros_like(z)


Prior = StatedPrior | CarriedPrior
