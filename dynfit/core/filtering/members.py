"""What the ensemble Kalman filter and the particle filter share: members that are forecast with their own noise."""

import abc
import math
from collections.abc import Callable

import numpy as np

from dynfit.core.analysis.uncertainty import Uncertainty, sampled_uncertainty
from dynfit.core.data.record import Floats
from dynfit.core.estimators.recursion import Rows
from dynfit.core.estimators.starts import latin_hypercube
from dynfit.core.filtering import journal as cells
from dynfit.core.filtering import source as kinds
from dynfit.core.filtering.filter import Filter
from dynfit.core.filtering.forecaster import Forecaster, new_forecaster
from dynfit.core.filtering.nodes import Nodes, begin_gap, needs_pace, new_nodes, next_node, pace_at
from dynfit.core.filtering.source import Source, enter_row, load_rows
from dynfit.core.native.jit import entry
from dynfit.core.native.memory import offset
from dynfit.core.native.struct import Struct
from dynfit.core.problem import Problem
from dynfit.core.solve.ensemble import Ensemble
from dynfit.core.solve.stepper import select_experiment, set_parameters
from dynfit.core.spec.filters import EnsembleSettings
from dynfit.core.spec.result import ResultWarning

# The members whose time constants set the spacing of the noise.
_SCOUTS = 8
# The work of one row in Python, and of one number of one member.
_ROW_WORK, _CELL_WORK = 200_000, 30


class Diverged(Exception):
    """Too few members are left to go on."""


class _Scouting(Struct):
    forecaster: Forecaster
    source: Source
    nodes: Nodes
    scouts: int
    parameters: Floats
    states: Floats
    sds: Floats


@entry
def _plan(plan: _Scouting, new_row: bool, noisy: bool) -> None:
    """Begin the gap before the source's row, or else find the next node in it."""
    stepper, nodes, pace = plan.forecaster.stepper, plan.nodes, 0.0
    model = stepper.run.model
    if new_row:
        enter_row(plan.source, stepper)
        begin_gap(nodes, plan.source.start, plan.source.end, noisy)
        return
    for scout in range(plan.scouts if needs_pace(nodes, stepper) else 0):
        set_parameters(stepper, offset(plan.parameters, scout * model.parameters))
        x, sds = offset(plan.states, scout * model.states), offset(plan.sds, 2 * scout * model.states)
        pace = max(pace, pace_at(nodes, plan.forecaster, x, sds, sds))
    next_node(nodes, stepper, pace)


class MemberFilter(Filter):
    """A member is a row: the parameters' coordinates, the states, and `extra` columns for the method itself.

    A row of data is worked on a copy, so the members stay sound if it fails or is interrupted. Its random numbers
    come from the seed and the row's number alone.
    """

    def __init__(
        self, problem: Problem, settings: EnsembleSettings, report_work: Callable[[int], None], extra: int = 0
    ) -> None:
        super().__init__(problem, settings, report_work)
        self._seed, self._ensemble = settings.seed, Ensemble(problem, report_work)
        count, unknowns, states = settings.particles, problem.space.size, problem.model.kernels.states
        self.unknowns, self.states = slice(0, unknowns), slice(unknowns, unknowns + states)
        self.random = np.random.default_rng([self._seed, 0])
        self.members, self.weights = np.zeros((count, unknowns + states + extra)), np.full(count, 1 / count)
        self.members[:, self.unknowns] = self.start.draw(latin_hypercube(self.random, count, unknowns))
        self.state["members"] = self.members
        self._plan = _Scouting(
            forecaster=new_forecaster(self._ensemble.stepper),
            source=self.source,
            nodes=new_nodes(states),
            scouts=min(count, _SCOUTS),
        )

    @abc.abstractmethod
    def replace(self, members: Floats, weights: Floats, failed: np.ndarray) -> np.ndarray:
        """The member that each should become a copy of. May change the weights in place."""

    @abc.abstractmethod
    def update(self, members: Floats, weights: Floats, observed: Floats, stated_sd: Floats) -> None:
        """Take in one row, in place, and write its innovations to the journal."""

    def take(self, rows: Rows) -> None:
        select_experiment(self._ensemble.stepper, self.problem, self.experiment, self.t0)
        load_rows(self.source, rows, self.last_time, self.last_inputs, self.opening)
        totals = self.journal.totals
        for row in range(len(rows.times)):
            if self.halted():
                return
            self.report_work(_ROW_WORK + _CELL_WORK * self.members.size)
            self.source.row, self.random = row, np.random.default_rng([self._seed, 1 + self.rows_taken + row])
            members, weights = self.members.copy(), self.weights.copy()
            self.journal.errors[:] = np.nan
            try:
                self._forecast(members, weights, rows, row)
                if not np.isnan(rows.observed[row]).all():
                    self.update(members, weights, rows.observed[row], rows.stated_sd[row])
                if not math.isfinite(members.sum() + weights.sum()):
                    raise Diverged
            except (Diverged, np.linalg.LinAlgError):
                totals[cells.FAILED], totals[cells.TIME] = 1.0, rows.times[row]
                return
            self.members[:], self.weights[:] = members, weights
            self._close_row(float(rows.times[row]))

    def _close_row(self, t: float) -> None:
        journal, kept = self.journal, self.journal.kept
        if cells.close_row(journal, t):
            self.sound[:] = self.centre()
        if journal.kept > kept:
            journal.history[kept, -2 * journal.size :] = np.concatenate(self._moments(slice(0, journal.size)))

    def _parameters(self, members: Floats) -> Floats:
        return self.start.values(members[:, self.unknowns])[:, self.problem.space.columns[self.experiment]]

    def _forecast(self, members: Floats, weights: Floats, rows: Rows, row: int) -> None:
        ensemble, plan, nodes, source = self._ensemble, self._plan, self._plan.nodes, self.source
        columns, count = self.problem.space.columns[self.experiment], self.states.stop - self.states.start
        drifting, parameters = columns[self.start.drifts[columns] > 0], self._parameters(members)
        sds = ensemble.state_noise(parameters)
        noisy = np.flatnonzero(sds[:, :count].any(axis=0))
        _plan(plan, True, bool(len(noisy) or len(drifting)))
        before = rows.inputs[row - 1] if row else self.last_inputs
        ensemble.set_inputs(source.start, before, source.end, rows.inputs[row])
        if self.opening and row == 0:
            states = ensemble.initial_states(parameters) + sds[:, count:] * self.normals(weights, count)
            members[:, self.states] = ensemble.forecast(parameters, states, source.start, source.start, opening=True)
        while not nodes.last:
            t, scouts = nodes.time, slice(None, None, len(members) // plan.scouts)
            plan.parameters, plan.states = parameters[scouts].copy(), members[scouts, self.states].copy()
            plan.sds = sds[scouts].copy()
            _plan(plan, False, False)
            members[:, self.states] = ensemble.forecast(parameters, members[:, self.states], t, nodes.time)
            if nodes.weight:
                noise = math.sqrt(nodes.weight) * self.normals(weights, len(noisy) + len(drifting))
                members[:, self.states.start + noisy] += sds[:, noisy] * noise[:, : len(noisy)]
            if nodes.weight and len(drifting):
                members[:, drifting] += self.start.drifts[drifting] * noise[:, len(noisy) :]
                self.reflect(members)
                parameters = self._parameters(members)
            if (sources := self._mend(members, weights, members[:, self.states])) is not None:
                parameters, sds = parameters[sources], sds[sources]
        self._mend(members, weights, members[:, self.states])

    def normals(self, weights: Floats, columns: int) -> Floats:
        return self.random.standard_normal((len(weights), columns))

    def reflect(self, members: Floats) -> None:
        members[:, self.unknowns] = self.start.reflected(members[:, self.unknowns])

    def _mend(self, members: Floats, weights: Floats, results: Floats) -> np.ndarray | None:
        """Replace the members with a result that is not finite. Returns where each now comes from, if any was."""
        # Squares must be finite too, or the member would take the covariance with it.
        if np.abs(results).max(initial=0.0) < 1e150:
            return None
        failed = np.asarray(~(np.abs(results) < 1e150).all(axis=1))
        if np.count_nonzero(weights[~failed]) < 2:
            raise Diverged
        self.journal.totals[cells.REPLACED] += failed.sum()
        sources = self.replace(members, weights, failed)
        members[:] = members[sources]
        return sources

    def predict(self, members: Floats, weights: Floats, seen: np.ndarray) -> tuple[Floats, Floats]:
        """Each member's outputs on the scale of their noise, and the sds or dispersions that the model gives them."""
        source = self.source
        outputs = self._ensemble.observe(self._parameters(members), members[:, self.states])
        means, computed = outputs[:, seen], source.origins[seen] == kinds.COMPUTED
        np.log(means, where=source.kinds[seen] == kinds.LOGARITHMIC, out=means)
        spreads = np.broadcast_to(source.spreads[seen], means.shape).copy()
        spreads[:, computed] = np.abs(outputs[:, source.spreads[seen][computed].astype(int)])
        sources = self._mend(members, weights, means + spreads)
        return (means, spreads) if sources is None else (means[sources], spreads[sources])

    def readings(self, observed: Floats, seen: np.ndarray) -> tuple[Floats, float]:
        """The values on the scale of their noise, and what that change of scale adds to their cost."""
        logarithmic = self.source.kinds[seen] == kinds.LOGARITHMIC
        values = np.log(observed[seen], where=logarithmic, out=observed[seen])
        return values, float(values[logarithmic].sum())

    def count_sds(self, means: Floats, spreads: Floats, seen: np.ndarray) -> Floats:
        """The spreads, with each count's replaced by the sd that its mean implies."""
        kind = self.source.kinds[seen]
        if kind.max() < kinds.POISSON:
            return spreads
        means = np.maximum(means, kinds.LEAST_COUNT_VARIANCE)
        variances = means + np.where(kind == kinds.NEGATIVE_BINOMIAL, means**2 / spreads, 0.0)
        return np.where(kind >= kinds.POISSON, np.sqrt(variances), spreads)

    def _moments(self, columns: slice) -> tuple[Floats, Floats]:
        weights, mean = self.weights, self.weights @ self.members[:, columns]
        return mean, np.sqrt(weights @ (self.members[:, columns] - mean) ** 2 / (1 - weights @ weights))

    def centre(self) -> Floats:
        return np.asarray(self.weights @ self.members[:, self.unknowns])

    def current_states(self) -> tuple[Floats, Floats]:
        return self._moments(self.states)

    def posterior(self) -> tuple[Floats, Uncertainty]:
        values, uncertainty = sampled_uncertainty(self.start.values(self.members[:, self.unknowns]), self.weights)
        uncertainty.identifiable = self.start.learnt(self._moments(self.unknowns)[1] ** 2)
        uncertainty.covariance[~uncertainty.identifiable] = np.nan
        uncertainty.covariance[:, ~uncertainty.identifiable] = np.nan
        return values, uncertainty

    def replaced(self) -> int:
        return int(self.journal.totals[cells.REPLACED])

    def own_warnings(self) -> list[ResultWarning]:
        warnings = super().own_warnings()
        if replaced := self.replaced():
            message = f"The model failed for a member {replaced:,} times, and each was replaced by a copy of another."
            warnings.append(ResultWarning(code="members_replaced", message=message))
        return warnings
