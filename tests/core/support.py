"""Shortcuts from plain job documents to problems, simulations and results."""

import numpy as np

from dynfit.core.checks import check_job
from dynfit.core.data.table import Table
from dynfit.core.monitor import Monitor
from dynfit.core.run import compile_problem, run_job
from dynfit.core.solve.simulator import Simulator
from dynfit.core.spec.job import parse_job
from dynfit.errors import InvalidJob


def parsed(model, columns, data=None, **sections):
    job = parse_job({"model": model, "data": {"columns": columns, **(data or {})}, **sections})
    return job, Table.from_columns(columns)


def fit(model, columns, data=None, monitor=None, solver=None, **estimator):
    job, table = parsed(model, columns, data, estimator=estimator, solver=solver or {})
    return run_job(job, table, monitor or Monitor())


def faults(model, columns, data=None, **sections):
    try:
        check_job(*parsed(model, columns, data, **sections))
    except InvalidJob as error:
        return dict(error.errors)
    return {}


def simulate(model, times, data=None, solver=None, **columns):
    """The simulator, run at the guesses."""
    columns = {"t": np.asarray(times, float), **{name: np.ones(len(times)) for name in model["outputs"]}, **columns}
    problem = compile_problem(*parsed(model, columns, data, estimator={"method": "evaluate"}, solver=solver or {}))
    simulator = Simulator(problem, lambda work: None, differentiate=True)
    simulator.simulate(problem.space.guess_values)
    return simulator


def guesses(**values):
    return {name: {"guess": value} for name, value in values.items()}


def estimates(result):
    return np.array([parameter.estimate for parameter in result.parameters.values()])


def errors(result):
    return np.array([parameter.sd for parameter in result.parameters.values()], float)


def warning_codes(result):
    return {warning.code for warning in result.warnings}


def central_differences(function, values, step=1e-6):
    """The derivative by each value, in the last axis."""
    values = np.asarray(values, float)
    shifts = step * np.diag(np.maximum(np.abs(values), 1e-3))
    slopes = [(function(*(values + shift)) - function(*(values - shift))) / (2 * shift.sum()) for shift in shifts]
    return np.stack(slopes, axis=-1)


class Recorder(Monitor):
    def __init__(self):
        self.entries = []

    def record(self, entry):
        self.entries.append(entry)
