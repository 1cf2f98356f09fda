"""Everything that can be known about a job at submission, without compiling or simulating it."""

import numpy as np

from dynfit.core.data.record import Record, make_record
from dynfit.core.data.table import Table
from dynfit.core.faults import refusal
from dynfit.core.model.equations import SYMBOLIC_LOCK, Equations
from dynfit.core.model.lowering import lower
from dynfit.core.spec.job import MOST_FAULTS, JobDocument
from dynfit.core.statistics.space import check_guesses
from dynfit.errors import Fault, InvalidJob


def check_job(job: JobDocument, table: Table) -> None:
    """Raises InvalidJob with the faults of the model and of the data together."""
    faults: list[Fault] = []
    try:
        with SYMBOLIC_LOCK:
            check_equations(job, lower(job.model, job.data.experiments))
    except InvalidJob as error:
        faults += error.errors
    try:
        checked_record(job, table)
    except InvalidJob as error:
        faults += error.errors
    if faults:
        raise InvalidJob(list(dict.fromkeys(faults))[:MOST_FAULTS])


def check_equations(job: JobDocument, equations: Equations) -> None:
    with SYMBOLIC_LOCK:
        faults = list(job.estimator.chosen_for(job.model).equation_refusals(equations))
    if faults:
        raise InvalidJob(faults)


def checked_record(job: JobDocument, table: Table) -> Record:
    """The checks that do not concern the model's expressions."""
    settings = job.estimator.chosen_for(job.model)
    if faults := [*settings.randomness_refusals(job.model), *settings.refusals(job.model, job.events_by_pointer())]:
        raise InvalidJob(faults)
    if settings.method != "evaluate":
        if all(parameter.fixed for parameter in job.model.parameters.values()):
            raise refusal("/model/parameters", "there is no free parameter to estimate; method 'evaluate' needs none")
        check_guesses(job.model)
    record = make_record(job.model, job.data, table)
    if faults := list(settings.record_refusals(job.model, len(record.series), int(np.isfinite(record.observed).sum()))):
        raise InvalidJob(faults)
    return record
