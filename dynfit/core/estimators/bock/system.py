"""The linear system of one step. With m the multipliers, d the change of the states and q that of the parameters,

    [ -S   C    Cp ] [ m ]     [ c  ]
    [ C'   W    Wp ] [ d ] = - [ g  ]
    [ Cp'  Wp'  Wq ] [ q ]     [ gp ]

where c are the defects, and the softness S is zero unless the equations are relaxed. Taken node by node, m and d form
a band, and q a border around it.

If the band held the initial values as constraints, it would fix the whole path by forward recursion, and its solutions
would grow as fast as the system's own. So there they are only an elastic anchor, which leaves the data to hold the
unstable modes. The constraints themselves join the border, and since they are met the anchor does no work.
"""

from typing import NamedTuple

import numpy as np

from dynfit.core.estimators.bock.assembly import Assembly, Dense, Products, assemble, gather, multiply_border
from dynfit.core.estimators.bock.border import Border, Singular
from dynfit.core.estimators.bock.criteria import Criterion
from dynfit.core.estimators.bock.quadratic import Quadratic, new_quadratic, project, weigh
from dynfit.core.estimators.bock.transcription import CALL_WORK, Point, Transcription
from dynfit.core.native.memory import LANES, padded
from dynfit.core.native.struct import Floats
from dynfit.core.solve.banded import factorise, new_band, pieces_of, solve


class Step(NamedTuple):
    coordinates: Floats
    states: Floats
    multipliers: Floats


class System:
    """Its methods raise Singular. `linearise`, `factorise` and `step` each build on the one before."""

    def __init__(self, transcription: Transcription, criterion: Criterion, scales: Floats) -> None:
        self.transcription, self.criterion, self.scales = transcription, criterion, scales
        self.space, self.grid = transcription.problem.space, transcription.grid
        self.form = new_quadratic(transcription)
        nodes, n = self.form.by_states.shape
        experiments, p = self.space.columns.shape
        self._n, self._p = n, p
        self._solutions = np.empty((2 * n * nodes, padded(1 + p + n)))
        self._assembly = Assembly(band=new_band(0, 0), border=self._solutions, width=self._solutions.shape[1])
        self._rows = [slice(2 * n * span.start, 2 * n * span.stop) for span in self.grid.spans]
        starts = self.space.size + np.arange(experiments * n).reshape(experiments, n)
        self._unknowns = np.hstack([self.space.columns, starts])
        self._dense = Dense(experiments=experiments, starts=self.grid.starts, unknowns=self._unknowns)
        self._guessed_sizes = np.where(self.space.guess != 0, np.abs(self.space.guess), np.inf)

    def linearise(self, point: Point) -> float:
        """Returns the criterion's value."""
        self.point, value = point, self.criterion.linearise(point)
        self.transcription.differentiate(point)
        weigh(self.transcription, self.criterion.pulls, self.form)
        self._stretch, n = self.space.stretch(point.values), self._n
        seen = np.einsum("ikk->k", self.form.blocks[:, :, n : 2 * n]) * self.scales**2
        # What it would cost to move an observed state by its whole scale, everywhere.
        self.information = float(seen.sum() / np.count_nonzero(seen)) if seen.any() else 1.0
        return value

    def factorise(self, damping: float, softness: Floats | None = None, curvature: Quadratic | None = None) -> None:
        """`damping` is the cost of moving a state by its scale everywhere, or a parameter by its size."""
        assembly, links, report_work = self._assembly, self.transcription.links, self.transcription.report_work
        n, nodes, form = self._n, len(self.grid), self.form
        if curvature is not None:
            blocks, corners = form.blocks + curvature.blocks, form.corners + curvature.corners
            form = Quadratic(blocks=blocks, corners=corners, by_states=form.by_states, by_parameters=form.by_parameters)
        self._relaxed, self._hessian = softness is not None, form
        if softness is None:
            softness = np.zeros((nodes, n))
            softness[self.grid.starts] = self.scales**2 / self.information
        # Second derivatives at the middle of a link tie its two ends together.
        reach = (3 if curvature is not None and links.simpson else 2) * n - 1
        if assembly.band.reach != reach:
            assembly.band = new_band(0, 0)
            assembly.band = new_band(2 * n * nodes, reach)
        assembly.form, assembly.softness, assembly.damping = form, softness, damping / nodes / self.scales**2
        assembly.row_weights = np.concatenate([1 / self.scales, self.scales * nodes / (self.information + damping)])
        self.transcription.select(self.point, differentiate=True)
        for first, last in pieces_of(nodes, 2 * n * (assembly.band.stride + assembly.width), report_work):
            assemble(links, assembly, first, last)
        if not factorise(assembly.band, report_work):
            raise Singular
        solve(assembly.band, self._solutions, report_work)
        self._reduce(damping)
        report_work(6 * CALL_WORK + len(self._gradient) ** 3 // 10)

    def _reduce(self, damping: float) -> None:
        count, criterion = self.space.size, self.criterion
        total = count if self._relaxed else count + self._n * len(self._rows)
        matrix, self._gradient, sizes = np.zeros((total, total)), np.zeros(total), np.zeros(count)
        self._used = self._unknowns[:, : self._p] if self._relaxed else self._unknowns
        self._stretches = np.concatenate([self._stretch, np.ones(total - count)])
        dense = self._dense
        dense.matrix, dense.gradient, dense.sizes, dense.stretches = matrix, self._gradient, sizes, self._stretches
        dense.size, dense.used, dense.products = total, self._used.shape[1], self._border_times(self._solutions)
        gather(self.transcription.links, self._assembly, dense)
        of_priors = criterion.prior_curvatures * self._stretch**2
        self._gradient[:count] += criterion.prior_slopes * self._stretch
        sizes += of_priors
        self.parameter_sizes = self._parameter_sizes(sizes)
        added = np.where(sizes > 0, damping / self.parameter_sizes**2, 0.0) if damping else 0.0
        matrix.flat[: count * (total + 1) : total + 1] += of_priors + added
        self.border = Border(matrix, sizes + added)

    def _parameter_sizes(self, diagonal: Floats) -> Floats:
        """Near zero a parameter has no size of its own. It then takes its guess's, or the change that would matter."""
        floor = np.minimum(self._guessed_sizes, np.sqrt(self.information / diagonal))
        return np.where(self.space.logged, 1.0, np.maximum(np.abs(self.point.values), floor))

    def step(self, lowest: Floats, highest: Floats) -> Step:
        """The parameters' coordinates change by no less than `lowest` and no more than `highest`."""
        return self._expand(self._solutions[:, 0], self.border.minimise(self._gradient, lowest, highest))

    def correction(self, defects: Floats) -> Step:
        """The least change that removes these defects, by the same factorisation."""
        sides = np.zeros((len(self.grid), 2, self._n, LANES))
        sides[:, 0, :, 0] = defects
        response = self._solved(sides)
        local = -self._border_times(response)[:, :, 0]
        local[:, self._p :] += defects[self.grid.starts]
        gradient = np.bincount(self._used.ravel(), local[:, : self._used.shape[1]].ravel()) * self._stretches
        return self._expand(response[:, 0], self.border.respond(gradient))

    def _border_times(self, sides: Floats) -> Floats:
        """For each experiment, the products of the border's columns with these."""
        links, n, p, width = self.transcription.links, self._n, self._p, sides.shape[1]
        products = Products(sides=sides, width=width, totals=np.zeros((len(self._rows), p + n, width)))
        for first, last in pieces_of(len(self.grid), 1 + n * p * width, self.transcription.report_work):
            multiply_border(links, self._hessian, products, first, last)
        products.totals[:, p:] = sides.reshape(-1, 2, n, width)[self.grid.starts, 1]
        return products.totals

    def _solved(self, sides: Floats) -> Floats:
        sides = sides.reshape(len(self._solutions), -1)
        solve(self._assembly.band, sides, self.transcription.report_work)
        return sides

    def _expand(self, response: Floats, unknowns: Floats) -> Step:
        shares = np.zeros((len(self._rows), self._solutions.shape[1]))
        shares[:, 1 : 1 + self._used.shape[1]] = (unknowns * self._stretches)[self._used]
        whole = -response
        for rows, share in zip(self._rows, shares, strict=True):
            whole[rows] -= self._solutions[rows] @ share
        if not np.isfinite(whole.sum()):
            raise Singular
        multipliers, states = np.ascontiguousarray(whole.reshape(-1, 2, self._n).transpose(1, 0, 2))
        multipliers[self.grid.starts] += shares[:, 1 + self._p : 1 + self._p + self._n]
        return Step(unknowns[: self.space.size], states, multipliers)

    def slope(self, step: Step) -> float:
        """The criterion's derivative along the step."""
        change = step.coordinates * self._stretch
        direct = np.vdot(self.form.by_parameters, change[self.space.columns]) + self.criterion.prior_slopes @ change
        return float(np.vdot(self.form.by_states, step.states) + direct)

    def squared_length(self, step: Step) -> float:
        """In standard errors, as the Gauss-Newton Hessian measures them."""
        change = step.coordinates * self._stretch
        of_data = project(self.transcription, self.form, step.states[:, :, None], change[self.space.columns, None])
        return abs(float(of_data.sum() + self.criterion.prior_curvatures @ change**2))

    def free_paths(self) -> tuple[Floats, Floats]:
        """Solutions of the linearised links, with no regard for the initial values, as [node, state, path]: one that
        goes with each parameter, and a basis of those with the parameters unchanged. None grows beyond bounds.
        """
        n, p, nodes = self._n, self._p, len(self.grid)
        # Forces everywhere excite every mode, whether it grows or decays.
        sides = np.zeros((nodes, 2, n, padded(n)))
        sides[:, 1, :, :n] = np.random.default_rng(0).uniform(-1, 1, (nodes, n, n)) / self.scales[:, None]
        self._solved(sides)
        return -self._solutions.reshape(nodes, 2, n, -1)[:, 1, :, 1 : 1 + p], sides[:, 1, :, :n]

    def release(self) -> None:
        """Frees the factorisation, which is most of the memory. What `linearise` made stays."""
        del self._assembly, self._solutions

    def moved(self, step: Step, share: float = 1.0, origin: Point | None = None) -> Point:
        point, space, change = origin or self.point, self.space, share * step.coordinates
        # A step to a bound must end exactly on it.
        coordinates = np.where(change <= space.lower - point.coordinates, space.lower, point.coordinates + change)
        coordinates = np.where(change >= space.upper - point.coordinates, space.upper, coordinates)
        return self.transcription.evaluate(coordinates, point.states + share * step.states)
