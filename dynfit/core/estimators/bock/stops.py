"""The times of an experiment's events and switches, found by the integrator's own search with no integration."""

from collections.abc import Callable

import numpy as np

from dynfit.core.native.jit import entry
from dynfit.core.native.struct import Floats, Ints, Struct
from dynfit.core.problem import Problem
from dynfit.core.solve.jumps import cross_stop, next_piece_time
from dynfit.core.solve.march import begin
from dynfit.core.solve.run import Course, Run, Status
from dynfit.core.solve.simulator import ModelFailure, new_run
from dynfit.core.solve.switches import next_time_switch

NO_ACTION = -1
_BATCH = 1000


class _Stops(Struct):
    count: int
    times: Floats
    actions: Ints


def find_stops(
    problem: Problem, course: Course, parameters: Floats, most: int, report_work: Callable[[int], None]
) -> tuple[Floats, Ints]:
    """Each stop's time and action, in order. The search is given up once it has found more than `most`."""
    times, actions = [np.zeros(0)], [np.zeros(0, np.int64)]
    if course.schedule.timings or problem.model.kernels.time_bounds.size:
        run = new_run(problem, [])
        run.course, run.pause_at = course, 2**62
        run.context[: len(parameters)] = parameters
        room = _BATCH + course.schedule.timings + 1
        stops, status = _Stops(times=np.empty(room), actions=np.empty(room, np.int64)), None
        while status != Status.FINISHED and (len(times) - 1) * _BATCH <= most:
            status = _list_stops(run, stops, status is not None)
            if status not in (Status.FINISHED, Status.PAUSED):
                raise ModelFailure("an event's time is not finite, or its period is not positive or too short")
            times.append(stops.times[: stops.count].copy())
            actions.append(stops.actions[: stops.count].copy())
            report_work(2000 * stops.count)
    return np.concatenate(times), np.concatenate(actions)


@entry
def _list_stops(run: Run, stops: _Stops, resume: bool) -> int:
    status, schedule = Status.RUNNING if resume else begin(run), run.course.schedule
    stops.count = 0
    while status == Status.RUNNING:
        if stops.count >= _BATCH:
            return Status.PAUSED.value
        # Each action counts as a step, so an event that fires twice at one time overdraws this allowance.
        run.steps, run.most_steps = 0, -1
        for timing in range(schedule.timings):
            if run.due[timing] <= run.t:
                stops.times[stops.count], stops.actions[stops.count] = run.t, schedule.actions[timing]
                stops.count += 1
                run.most_steps += 1
        status = cross_stop(run)
        if status == Status.RUNNING and run.t >= run.t_end:
            return Status.FINISHED.value
        limit = min(run.t_end, run.next_due, next_piece_time(run))
        run.t = next_time_switch(run, limit) if run.model.time_bounds.size else limit
        stops.times[stops.count], stops.actions[stops.count] = run.t, NO_ACTION
        stops.count += 1
    return status.value
