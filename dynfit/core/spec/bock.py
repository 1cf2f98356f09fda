"""The settings of the simultaneous method, and the models that it cannot take."""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Literal

from pydantic import Field

from dynfit.core.faults import pointer_to
from dynfit.core.spec.base import Count, Flag
from dynfit.core.spec.model import Event, Model
from dynfit.core.spec.settings import IterationSettings
from dynfit.errors import Fault, InvalidJob

if TYPE_CHECKING:
    from dynfit.core.model.equations import Equations


class BockSettings(IterationSettings):
    """The simultaneous method: the states on a grid are unknowns too, so chaotic and unstable systems can be fitted."""

    method: Literal["bock"] = "bock"
    rule: Literal["trapezoidal", "hermite_simpson"] | None = Field(
        None, description="How the equations are discretised. Default: `hermite_simpson`; as published, `trapezoidal`."
    )
    substeps: Count | None = Field(
        None, description="Steps between two rows. Default: as many as the estimates need; as published, 1."
    )
    hessian: Literal["gauss_newton", "exact"] | None = Field(
        None, description="Default: `gauss_newton`, changing to `exact` where it is slow; as published, `gauss_newton`."
    )
    as_published: Flag = Field(False, description="Full steps on a fixed grid, with no safeguards.")

    def refusals(self, model: Model, events: Mapping[str, Event]) -> Iterator[Fault]:
        for key in ("rule", "substeps"):
            if model.kind == "discrete" and getattr(self, key) is not None:
                yield Fault(f"/estimator/{key}", f"{key} is for differential equations, and this model is discrete")
        for pointer, feature in _unsupported(model, events):
            yield Fault(pointer, f"method 'bock' cannot fit {feature}; method 'fsm' can")


def _unsupported(model: Model, events: Mapping[str, Event]) -> Iterator[tuple[str, str]]:
    # Lowering imports the job document, which imports these settings.
    from dynfit.core.model.equations import SYMBOLIC_LOCK
    from dynfit.core.model.lowering import lower

    try:
        with SYMBOLIC_LOCK:
            found = list(unsupported_features(lower(model.model_copy(update={"events": list(events.values())}), {})))
    except InvalidJob:
        # The check of the model itself reports these faults.
        return
    places = {
        "states": ["/model/states"],
        "rate": [pointer_to("model", "states", n, "rate") for n, s in model.states.items() for _ in range(s.size or 1)],
        "when": [f"{pointer}/when" for pointer, event in events.items() if event.when is not None],
        "at": [
            pointer
            for pointer, event in events.items()
            for _ in (event.at if isinstance(event.at, list) else [event.at] * (event.at is not None))
        ],
    }
    yield from dict.fromkeys((places[kind][index], feature) for kind, index, feature in found)


def unsupported_features(equations: "Equations") -> Iterator[tuple[str, int, str]]:
    """The kind of place, its number among those, and the feature. Every jump must fall on a node that stays put."""
    import casadi as ca

    symbols = equations.symbols
    if not equations.state_names:
        yield "states", 0, "a model with no states"
    for index in range(len(equations.condition_actions)):
        yield "when", index, "an event on a condition"
    for agenda in equations.agendas.values():
        for index, timing in enumerate(agenda.timings):
            if any(cell.varies and ca.depends_on(cell.value, symbols.free) for cell in timing[1:]):
                yield "at", index, "an event whose time is estimated"
    kinds = {
        "a rate that switches on a state (min, max, abs and tanh of states are allowed)": [
            switch.mode for switch in equations.switches if switch.on_states
        ],
        "a rate that switches at an estimated time": [
            switch.mode
            for switch in equations.switches
            if not switch.on_states and all(ca.depends_on(switch.level, part) for part in (symbols.free, symbols.t))
        ],
    }
    for feature, modes in kinds.items():
        uses = ca.which_depends(equations.rates, ca.vcat(modes), 1, True) if modes else []
        yield from (("rate", index, feature) for index, used in enumerate(uses) if used)
