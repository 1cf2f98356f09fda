"""The nodes of all experiments, in one sequence. Each node has one link, which ties its states to the node before.

Rows, events, switches in time and bends of the inputs all fall on nodes, so the equations are smooth along a link.
An event is a link of no length, from the states before it to those after.
"""

import functools
import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from dynfit.core.estimators.bock.stops import NO_ACTION, find_stops
from dynfit.core.native.memory import padded
from dynfit.core.native.struct import Floats, Ints
from dynfit.core.problem import Problem
from dynfit.core.solve.banded import stride_for
from dynfit.core.solve.run import Course
from dynfit.core.solve.simulator import new_course

# The kinds of link. One that applies an event has the number of its action, from 0 up.
START, FLOW, NEXT = -3, -2, -1

_MOST_BYTES = 10**9


class TooLarge(Exception):
    """The linear algebra of this grid would not fit in memory."""


@dataclass(frozen=True)
class Grid:
    times: Floats
    kinds: Ints
    experiments: Ints
    # For each link, its row of `input_pieces`.
    pieces: Ints
    input_pieces: Floats
    # For each row of the record, the node that it observes and its inputs.
    row_nodes: Ints
    row_inputs: Floats

    def __len__(self) -> int:
        return len(self.times)

    @functools.cached_property
    def starts(self) -> Ints:
        return np.flatnonzero(self.kinds == START)

    @functools.cached_property
    def spans(self) -> list[slice]:
        """Each experiment's nodes."""
        return [slice(first, last) for first, last in itertools.pairwise([*self.starts.tolist(), len(self)])]

    @functools.cached_property
    def lengths(self) -> Floats:
        return np.where(self.kinds == START, 0.0, np.diff(self.times, prepend=0.0))

    @functools.cached_property
    def durations(self) -> Floats:
        """For each link, the length of its whole experiment."""
        durations = np.add.reduceat(self.lengths, self.starts)
        return np.where(durations > 0, durations, 1.0)[self.experiments]

    def split(self, parts: Ints) -> tuple["Grid", Ints, Floats]:
        """Each FLOW link in so many equal parts; with each new node's old link, and its share of the way along that."""
        parts = np.where(self.kinds == FLOW, parts, 1)
        kept, links = np.cumsum(parts) - 1, np.repeat(np.arange(len(self)), parts)
        left = (kept[links] - np.arange(len(links))) / parts[links]
        finer = replace(
            self,
            times=self.times[links] - left * self.lengths[links],
            kinds=self.kinds[links],
            experiments=self.experiments[links],
            pieces=self.pieces[links],
            row_nodes=kept[self.row_nodes],
        )
        return finer, links, 1 - left

    def nodes_after(self, parts: Ints) -> int:
        return int(np.where(self.kinds == FLOW, parts, 1).sum(dtype=float))


def _bytes_needed(problem: Problem, nodes: int) -> int:
    """For the widest band, the blocks that it is made of, the solutions, and the dense system."""
    n, p = problem.model.kernels.states, problem.model.kernels.parameters
    for_node = 2 * n * (stride_for(3 * n - 1) + 3 + 3 * padded(1 + p + n)) + 4 * n * (2 * n + p) + 20 * n
    border = problem.space.size + n * len(problem.record.series)
    return 8 * (nodes * for_node + 4 * border**2)


def check_size(problem: Problem, nodes: int) -> None:
    if (needed := _bytes_needed(problem, nodes)) > _MOST_BYTES:
        size = f"{nodes:,} nodes of {problem.model.kernels.states:,} states"
        raise TooLarge(f"{size} need {needed / 1e9:.2g} GB, and the limit is {_MOST_BYTES / 1e9:g} GB")


def fewest_nodes(problem: Problem) -> int:
    record, step = problem.record, problem.model.kernels.step
    if step:
        return sum(1 + round(min((record.times[one.rows.stop - 1] - one.t0) / step, 1e15)) for one in record.series)
    return len(record.series) + sum(
        int(np.count_nonzero(np.diff(record.times[one.rows], prepend=one.t0))) for one in record.series
    )


def coarsest_grid(problem: Problem, values: Floats, report_work: Callable[[int], None]) -> Grid:
    """Raises TooLarge, or ModelFailure for a schedule that makes no sense."""
    nodes = fewest_nodes(problem)
    check_size(problem, nodes)
    most = _MOST_BYTES // (_bytes_needed(problem, 1) - _bytes_needed(problem, 0))
    columns, first_node, first_piece = [], 0, 0
    for index, series in enumerate(problem.record.series):
        course = new_course(problem, series)
        stops = find_stops(problem, course, problem.parameters_in(index, values), most - first_node, report_work)
        check_size(problem, first_node + len(stops[0]))
        times, kinds = _nodes_of(course, problem.model.kernels.step, *stops)
        # A link that takes time uses the inputs that hold from its beginning.
        beginnings = np.where((kinds == FLOW) | (kinds == NEXT), np.roll(times, 1), times)
        pieces = first_piece + np.searchsorted(course.pieces[:, -1], beginnings, "right") - 1
        row_nodes = first_node + np.searchsorted(times, course.times, "right") - 1
        columns.append((times, kinds, np.full(len(times), index), pieces, course.pieces, row_nodes, course.row_inputs))
        first_node, first_piece = first_node + len(times), first_piece + course.piece_count
    check_size(problem, first_node)
    return Grid(*(np.ascontiguousarray(np.concatenate(column)) for column in zip(*columns, strict=True)))


def _nodes_of(course: Course, step: float, stops: Floats, actions: Ints) -> tuple[Floats, Ints]:
    if step:
        times = course.t0 + np.arange(round((course.times[-1] - course.t0) / step) + 1) * step
    else:
        times = np.unique(np.concatenate([[course.t0], course.times, stops]))
    kinds = np.full(len(times), NEXT if step else FLOW)
    kinds[0] = START
    events = actions != NO_ACTION
    times, kinds = np.concatenate([times, stops[events]]), np.concatenate([kinds, actions[events]])
    order = np.argsort(times, kind="stable")
    return times[order], kinds[order]
