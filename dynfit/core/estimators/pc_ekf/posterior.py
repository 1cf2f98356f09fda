"""Means, intervals, quantiles and densities from weighted draws of a posterior."""

import functools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import special

from dynfit.core.analysis.uncertainty import Uncertainty
from dynfit.core.data.record import Floats
from dynfit.core.estimators.driver import Stop
from dynfit.core.estimators.outcome import Outcome
from dynfit.core.estimators.pc_ekf.basis import HERMITE, Collocation, halton
from dynfit.core.estimators.pc_ekf.priors import Marginal, Priors
from dynfit.core.report import listed
from dynfit.core.spec.result import ResultWarning

DRAWS = 4096
_LEVELS = (0.025, 0.05, 0.25, 0.5, 0.75, 0.95, 0.975)
_BINS = 32
# The share at each end that the density leaves out, and the share that may be cut at a bound without a warning.
_TAIL, _HARMLESS_CUT = 0.001, 0.01


def describe_basis(collocation: Collocation) -> dict[str, Any]:
    basis = collocation.basis
    families = [family.name for family in basis.families]
    return {"families": families, "order": basis.order, "terms": basis.terms, "points": collocation.count}


def sampled_outcome(stop: Stop, priors: Priors, values: Floats, weights: Floats) -> Outcome:
    """From draws in the user's units, a row each, whose weights add up to 1."""
    space, size = priors.space, priors.space.size
    mean = np.clip(weights @ values, space.lower_values, space.upper_values)
    covariance = (values - mean).T @ (weights[:, None] * (values - mean))
    intervals, posterior = np.empty((size, 2)), {}
    for index, name in enumerate(space.names):
        order = np.argsort(values[:, index])
        ordered, shares = values[order, index], np.cumsum(weights[order]) - weights[order] / 2
        quantiles = np.interp(_LEVELS, shares, ordered)
        intervals[index] = quantiles[[0, -1]]
        edges = np.linspace(np.interp(_TAIL, shares, ordered), np.interp(1 - _TAIL, shares, ordered), _BINS + 1)
        posterior[name] = {
            "quantiles": dict(zip(map(str, _LEVELS), quantiles, strict=True)),
            "values": (edges[1:] + edges[:-1]) / 2,
            "density": np.diff(np.interp(edges, ordered, shares)) / np.where(np.diff(edges), np.diff(edges), np.nan),
        }
    uncertainty = Uncertainty(covariance, intervals, np.ones(size, bool), np.zeros(size, bool))
    return Outcome("pc_ekf", stop, mean, uncertainty=uncertainty, diagnostics={"posterior": posterior})


@functools.lru_cache(maxsize=4)
def _basis_at_draws(collocation: Collocation, seed: int) -> Floats:
    """Without the constant term, and with the draws' own small errors of mean and sd taken out."""
    terms = collocation.basis.at(collocation.basis.draws(DRAWS, seed))[:, 1:]
    terms -= terms.mean(axis=0)
    terms[:, : collocation.basis.dimensions] /= terms[:, : collocation.basis.dimensions].std(axis=0)
    return terms


@functools.lru_cache(maxsize=4)
def _normal_draws(size: int, seed: int) -> Floats:
    """Symmetric about 0, and with exactly the identity for a covariance."""
    half = np.linalg.qr(special.ndtri(halton(DRAWS // 2, size, seed)))[0] * math.sqrt(DRAWS // 2)
    return np.vstack([half, -half])


def filtered_outcome(stop: Stop, priors: Priors, expansion: Floats, seed: int) -> Outcome:
    """From the mean and covariance of the coordinates, since a Kalman update does not get their shape right."""
    root = np.linalg.qr(expansion[1:], mode="r")
    sds = np.maximum(np.linalg.norm(root, axis=0), 1e-150)
    deviates = _normal_draws(len(root), seed) @ (root / sds)
    columns = map(Marginal.own_posterior, priors.marginals, expansion[0], sds, deviates.T)
    return sampled_outcome(stop, priors, priors.values(np.column_stack(list(columns))), np.full(DRAWS, 1 / DRAWS))


def published_outcome(stop: Stop, priors: Priors, collocation: Collocation, expansion: Floats, seed: int) -> Outcome:
    """From draws of the coordinates' polynomial."""
    values = priors.values(expansion[0] + _basis_at_draws(collocation, seed) @ expansion[1 : collocation.basis.terms])
    outcome = sampled_outcome(stop, priors, values, np.full(DRAWS, 1 / DRAWS))
    message = "The published update makes intervals far too narrow. For ones to rely on, leave out as_published."
    outcome.warnings += [ResultWarning(code="narrow_intervals", message=message), *_support_warnings(priors, values)]
    return outcome


def _support_warnings(priors: Priors, values: Floats) -> Iterator[ResultWarning]:
    space = priors.space
    cut = np.mean((values <= space.lower_values) | (values >= space.upper_values), axis=0) > _HARMLESS_CUT
    cut &= [family != HERMITE for family in priors.families]
    if names := listed(np.array(space.names)[cut]):
        message = f"The expansion of {names} reaches past the bounds and was cut there. Take the intervals as rough."
        yield ResultWarning(code="outside_support", message=message)
