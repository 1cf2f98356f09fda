"""Bayes' rule on Halton draws: weighted by the last polynomial, or by the model itself where that is too rough."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from dynfit.core.data.record import Floats
from dynfit.core.estimators.pc_ekf.basis import Basis, halton
from dynfit.core.estimators.pc_ekf.passes import Expansion, Gaussian
from dynfit.core.estimators.pc_ekf.posterior import DRAWS
from dynfit.core.estimators.pc_ekf.runs import Runs

ENOUGH_DRAWS = 500
_ROUNDS, _DRAWS_IN_A_ROUND = 8, 1024
# Of the Student's t proposals, whose tails must cover a posterior that is far from normal.
_DEGREES = 5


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


def weigh_by_polynomial(runs: Runs, basis: Basis, expansion: Expansion, proposal: Gaussian, seed: int) -> Weighted:
    # Widening costs effective draws in every dimension, so it shrinks as they multiply.
    widening = 1 + min(0.5, 1 / math.sqrt(basis.dimensions))
    draws = basis.draws(DRAWS, seed)
    points, costs = proposal.at(widening * draws), []
    for part in runs.in_parts(points):
        costs.append(runs.cost(part, basis.at(expansion.about.standardise(part)) @ expansion.fit.coefficients))
        runs.report_work(len(part) * runs.width * basis.terms)
    return Weighted.from_logs(points, np.sum(draws**2, axis=1) / 2 - np.concatenate(costs))


def weigh_by_simulation(runs: Runs, starts: list[Gaussian], seed: int) -> Weighted:
    """Adaptive multiple importance sampling: each round adds a proposal, and all draws count as from the mixture."""
    size = runs.dimensions
    proposals: list[tuple[Gaussian, int]] = []
    points, costs = np.empty((0, size)), np.empty(0)
    for _ in range(_ROUNDS):
        for proposal in starts:
            count = _DRAWS_IN_A_ROUND // len(starts)
            shares = halton(count, size + 1, seed, first=len(points) + 1)
            drawn = proposal.at(
                special.ndtri(shares[:, :-1]) / np.sqrt(special.chdtri(_DEGREES, shares[:, -1:]) / _DEGREES)
            )
            points, costs = np.vstack([points, drawn]), np.concatenate([costs, runs.costs(drawn)])
            proposals.append((proposal, count))
        densities = [math.log(count) + _log_density(proposal, points) for proposal, count in proposals]
        logs = -costs - special.logsumexp(densities, axis=0)
        weighted = Weighted.from_logs(points, logs)
        if not 0 < weighted.effective_size < ENOUGH_DRAWS:
            break
        starts = _refitted(points, logs, starts)
    return weighted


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
        root = np.linalg.qr(np.sqrt(weights)[:, None] * (own - mean), mode="r").T
        refitted.append(Gaussian(mean, root) if np.diag(root).all() else proposal)
    return refitted
