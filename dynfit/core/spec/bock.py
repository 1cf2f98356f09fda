"""The settings of the simultaneous method, and the models that it cannot take."""

from collections.abc import Iterator, Mapping
from typing import Literal

from pydantic import Field

from dynfit.core.model.equations import Equations
from dynfit.core.spec.base import Count, Flag
from dynfit.core.spec.model import Event, Model
from dynfit.core.spec.settings import IterationSettings
from dynfit.errors import Fault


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
        if not model.states:
            yield _refusal("/model/states", "a model with no states")
        for pointer, event in events.items():
            if event.when is not None:
                yield _refusal(f"{pointer}/when", "an event on a condition")

    def equation_refusals(self, equations: Equations) -> Iterator[Fault]:
        """Every jump must fall on a node, and the nodes stay put."""
        if any(switch.on_states for switch in equations.switches):
            yield _refusal("/model/states", "a rate that switches on a state (min, max, abs and tanh are allowed)")
        elif equations.jumps_move:
            yield _refusal("/model", "an event or switch whose time depends on a free parameter")


def _refusal(pointer: str, feature: str) -> Fault:
    return Fault(pointer, f"method 'bock' cannot fit {feature}; method 'fsm' can")
