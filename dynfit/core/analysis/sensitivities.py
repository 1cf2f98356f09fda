"""How much each output moves with each parameter over time. Where it moves most, a measurement tells most."""

from collections.abc import Callable
from typing import Any

import numpy as np

from dynfit.core.data.record import Floats, Series
from dynfit.core.problem import Problem
from dynfit.core.solve.simulator import Simulator

POINTS = 201


def sensitivities_over_time(
    problem: Problem, values: Floats, report_work: Callable[[int], None]
) -> list[dict[str, Any]]:
    """For each experiment, the outputs and their derivatives in the user's units, on an even grid of times."""
    grids = [_grid(problem, series) for series in problem.record.series]
    record, added = problem.record.with_times(grids)
    simulator = Simulator(problem.with_record(record), report_work, differentiate=True)
    simulator.simulate(values)
    outputs, curves = problem.model.equations.output_names, []
    for series, rows, columns in zip(record.series, added, problem.space.columns, strict=True):
        names, slopes = [problem.space.names[column] for column in columns], simulator.derivatives[rows]
        curve = {
            "experiment": series.label,
            "t": record.times[rows],
            "outputs": {output: simulator.outputs[rows, k] for k, output in enumerate(outputs)},
            "derivatives": {output: dict(zip(names, slopes[:, k].T, strict=True)) for k, output in enumerate(outputs)},
        }
        curves.append(curve)
    return curves


def _grid(problem: Problem, series: Series) -> Floats:
    span, step = problem.record.times[series.rows.stop - 1] - series.t0, problem.model.equations.step
    elapsed = np.linspace(0, span, POINTS)
    return np.unique(series.t0 + (np.round(elapsed / step) * step if step else elapsed))
