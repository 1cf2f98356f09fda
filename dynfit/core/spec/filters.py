"""The settings of the Kalman family and the other recursive methods."""

from collections.abc import Iterator, Mapping
from typing import ClassVar, Literal

from dynfit.core.faults import pointer_to
from dynfit.core.filtering.suitability import noise_parameter_refusals
from dynfit.core.model.equations import Equations
from dynfit.core.spec.model import COUNT_DISTRIBUTIONS, Event, Model
from dynfit.core.spec.settings import Settings
from dynfit.errors import Fault

_RANDOMNESS = frozenset({"process_sd", "initial_sd", "drift"})
_NEARLY_NORMAL = ("normal", "lognormal", *COUNT_DISTRIBUTIONS)
# Past these a filter would need gigabytes.
_MOST_CARRIED = 2000
_MOST_CELLS = 20_000_000


def _noise_refusals(model: Model, method: str, distributions: tuple[str, ...]) -> Iterator[Fault]:
    instead = "; 'particle_filter' can, and so can 'fsm' where the states have no noise"
    for name, output in model.outputs.items():
        noise, place = output.noise, pointer_to("model", "outputs", name, "noise")
        if noise.distribution not in distributions:
            yield Fault(f"{place}/distribution", f"method {method!r} cannot use {noise.distribution} noise{instead}")
        if noise.detection_limit is not None:
            yield Fault(f"{place}/detection_limit", f"method {method!r} cannot use censored values{instead}")


def _condition_refusals(events: Mapping[str, Event], method: str) -> Iterator[Fault]:
    for pointer, event in events.items():
        if event.when is not None:
            detail = (
                f"method {method!r} moves the states, and could step over this condition without firing the event; "
                "'fsm' can use it where the states have no noise"
            )
            yield Fault(f"{pointer}/when", detail)


def _carried(model: Model) -> int:
    return sum(state.size or 1 for state in model.states.values()) + len(model.parameters)


def _kalman_refusals(model: Model, events: Mapping[str, Event], method: str) -> Iterator[Fault]:
    yield from _noise_refusals(model, method, _NEARLY_NORMAL)
    yield from _condition_refusals(events, method)
    if _carried(model) > _MOST_CARRIED:
        detail = f"method {method!r} can carry {_MOST_CARRIED} states and parameters, not {_carried(model)}; 'enkf' can"
        yield Fault("/estimator/method", detail)


class RecursiveSettings(Settings):
    def stream_refusal(self) -> Fault | None:
        return None

    def equation_refusals(self, equations: Equations) -> Iterator[Fault]:
        return noise_parameter_refusals(equations, self.method)


class KalmanSettings(RecursiveSettings):
    honours: ClassVar[frozenset[str]] = _RANDOMNESS

    def refusals(self, model: Model, events: Mapping[str, Event]) -> Iterator[Fault]:
        return _kalman_refusals(model, events, self.method)


class EkfSettings(KalmanSettings):
    """The extended Kalman filter: carries the parameters as states, and linearises the model at each row."""

    method: Literal["ekf"]


class UkfSettings(KalmanSettings):
    """The unscented Kalman filter: carries the parameters as states, and follows curvature by sigma points."""

    method: Literal["ukf"]
