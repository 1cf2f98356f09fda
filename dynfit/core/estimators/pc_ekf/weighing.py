"""Bayes' rule on Halton draws: weighted by the last polynomial, or by the model itself where that is too rough."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

from dynfit.core.data.record import Floats
from dynfit.core.estimators.pc_ekf.basis import Basis, halton
from dynfit.core.estimators.pc_ekf.modes import Mode, descend, laplace_within
from dynfit.core.estimators.pc_ekf.passes import Expansion, Gaussian, triangular_root
from dynfit.core.estimators.pc_ekf.posterior import DRAWS
from dynfit.core.estimators.pc_ekf.runs import Runs

ENOUGH_DRAWS = 500
_ROUNDS, _DRAWS_IN_A_ROUND = 16, 1024
# How far the local proposals of a round may reach, in sds of the prior.
_REACHES = (0.3, 1.0, 0.1)
# Of the Student's t proposals, whose tails must cover a posterior that is far from normal.
_DEGREES = 5
# The share of a normal posterior's effective draws above which the polynomial is trusted.
_NEARLY_NORMAL = 0.75
# Beyond this share of the draws, nothing should fit within this cost of the best, which is that of two sds.
_EDGE, _PLAUSIBLE = 0.001, 2.0
_MOST_PROBED = 3


class Weighted(NamedTuple):
    """Coordinates, a row each, with weights that add up to 1, or that are all 0 where every run failed."""

    points: Floats
    weights: Floats

    @classmethod
    def from_logs(cls, points: Floats, logs: Floats) -> "Weighted":
        return cls(points, np.nan_to_num(special.softmax(logs)))

    @property
    def effective_size(self) -> float:
        return 1 / float(self.weights @ self.weights) if self.weights.any() else 0.0


def weigh_by_polynomial(
    runs: Runs, basis: Basis, expansion: Expansion, proposal: Gaussian, seed: int
) -> Weighted | None:
    """None where the posterior is far from normal, and so reaches where the polynomial was not fitted."""
    # Widening costs effective draws in every dimension, so it shrinks as they multiply.
    widening = 1 + min(0.5, 1 / math.sqrt(basis.dimensions))
    draws = basis.draws(DRAWS, seed)
    points, costs = proposal.at(widening * draws), []
    for part in runs.in_parts(points):
        costs.append(runs.cost(part, basis.at(expansion.about.standardise(part)) @ expansion.fit.coefficients))
        runs.report_work(len(part) * runs.width * basis.terms)
    weighted = Weighted.from_logs(points, np.sum(draws**2, axis=1) / 2 - np.concatenate(costs))
    if_normal = DRAWS * (math.sqrt(2 * widening**2 - 1) / widening**2) ** basis.dimensions
    return weighted if weighted.effective_size >= _NEARLY_NORMAL * if_normal else None


def weigh_by_simulation(runs: Runs, fitted: list[Gaussian], spreads: Floats, seed: int) -> Weighted:
    """Incremental mixture importance sampling, in which all draws count as coming from all proposals together.

    Each round refits the first proposals to the draws, and adds local ones where the weights show a lack of draws.
    """
    size, new = runs.dimensions, fitted
    proposals: list[tuple[Gaussian, int]] = []
    points, costs = np.empty((0, size)), np.empty(0)
    for _ in range(_ROUNDS):
        for proposal in new:
            count = _DRAWS_IN_A_ROUND // len(new)
            shares = halton(count, size + 1, seed, first=len(points) + 1)
            radii = np.sqrt(_DEGREES / special.chdtri(_DEGREES, shares[:, -1:]))
            drawn = proposal.at(radii * special.ndtri(shares[:, :-1]))
            points, costs = np.vstack([points, drawn]), np.concatenate([costs, runs.costs(drawn)])
            proposals.append((proposal, count))
        densities = [math.log(count) + _log_density(proposal, points) for proposal, count in proposals]
        logs = -costs - special.logsumexp(densities, axis=0)
        weighted = Weighted.from_logs(points, logs)
        if not weighted.effective_size or (weighted.effective_size >= ENOUGH_DRAWS and new is not fitted):
            break
        fitted = _refitted(points, logs, fitted)
        heaviest = points[np.argsort(-logs)[: len(_REACHES)]]
        local = (laplace_within(runs, point, spreads, reach) for point, reach in zip(heaviest, _REACHES, strict=True))
        new = [*fitted, *fitted, *filter(None, local)]
    return weighted


def misses_a_ridge(runs: Runs, weighted: Weighted, best: Mode, spreads: Floats, probed: NDArray[np.bool_]) -> bool:
    """Whether the profile of the cost is still low where the draws end.

    Draws that lie along only part of a thin, curved ridge have even weights, so their effective size cannot show it.
    """
    points, weights = weighted
    shortfalls = np.sum(best.laplace.root**2, axis=1) / (weights @ (points - weights @ points) ** 2)
    for index in [int(index) for index in np.argsort(-shortfalls) if probed[index]][:_MOST_PROBED]:
        order = np.argsort(points[:, index])
        for edge in order[np.searchsorted(np.cumsum(weights[order]), [_EDGE, 1 - _EDGE])]:
            lowest = descend(runs, points[edge], spreads, held=index)
            if lowest is not None and lowest.cost < best.cost + _PLAUSIBLE:
                return True
    return False


def _log_density(proposal: Gaussian, points: Floats) -> Floats:
    distances = np.sum(proposal.standardise(points) ** 2, axis=1)
    volume = np.log(np.abs(np.diag(proposal.root))).sum()
    return np.asarray(-volume - (_DEGREES + points.shape[1]) / 2 * np.log1p(distances / _DEGREES))


def _refitted(points: Floats, logs: Floats, proposals: list[Gaussian]) -> list[Gaussian]:
    """Each proposal moves to the weighted draws that are most its own."""
    owners, refitted = np.argmax([_log_density(proposal, points) for proposal in proposals], axis=0), []
    for index, proposal in enumerate(proposals):
        own, own_logs = points[owners == index], logs[owners == index]
        least = 5 * (points.shape[1] + 1)
        if np.isfinite(own_logs).sum() <= least:
            refitted.append(proposal)
            continue
        # A few draws that hold all the weight would collapse the covariance, so the largest weights are capped.
        weights = special.softmax(np.minimum(own_logs, np.sort(own_logs)[-least]))
        mean = weights @ own
        root = triangular_root(np.sqrt(weights)[:, None] * (own - mean))
        refitted.append(Gaussian(mean, root) if np.diag(root).all() else proposal)
    return refitted
