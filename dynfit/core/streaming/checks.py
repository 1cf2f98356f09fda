"""What can be known about a stream before the engine is loaded."""

from dynfit.core.checks import check_equations
from dynfit.core.faults import refusal
from dynfit.core.model.equations import SYMBOLIC_LOCK
from dynfit.core.model.lowering import lower
from dynfit.core.spec.stream import ExternalModel, StreamDocument
from dynfit.core.statistics.space import check_guesses
from dynfit.errors import InvalidJob


def check_stream(document: StreamDocument) -> None:
    job = document.as_job()
    settings, model = job.estimator, job.model
    if isinstance(document.model, ExternalModel) and settings.method != "rcpe":
        detail = f"method {settings.method!r} needs the model's equations; only 'rcpe' can steer an external model"
        raise refusal("/estimator/method", detail)
    if fault := settings.stream_refusal():
        raise InvalidJob([fault])
    if faults := [*settings.randomness_refusals(model), *settings.refusals(model, job.events_by_pointer())]:
        raise InvalidJob(faults)
    if all(parameter.fixed for parameter in model.parameters.values()):
        raise refusal("/model/parameters", "there is no free parameter to estimate")
    check_guesses(model)
    with SYMBOLIC_LOCK:
        check_equations(job, lower(model, {}))
