"""Each method's settings. A setting that a method cannot honour is refused, never ignored."""

import inspect
from typing import TYPE_CHECKING, Any, Literal, get_args

from pydantic import BaseModel, Field

from dynfit.core.faults import quoted
from dynfit.core.spec.base import Count, Part, Positive, Whole, one_of


class Settings(Part):
    method: str
    seed: Whole = Field(0, description="The same seed gives the same result.")
    time_limit: Positive | None = Field(None, description="Seconds, after which the best point so far is returned.")

    @classmethod
    def describe_unknown(cls, key: str) -> str:
        takers = [name for name, settings in METHODS.items() if key in settings.model_fields]
        if takers:
            return f"{quoted(key)} is not a setting of method {_name_of(cls)!r}; these take it: {', '.join(takers)}"
        return super().describe_unknown(key)


class SearchSettings(Settings):
    max_iterations: Count | None = Field(None, description="The most iterations from each start.")
    starts: Count | None = Field(None, le=100_000, description="How many starting points to try, the guess included.")


class AutoSettings(SearchSettings):
    """Fits from the guess, judges the answer, and tries further starts where it is doubtful."""

    method: Literal["auto"] = "auto"


class EvaluateSettings(Settings):
    """No fitting: the likelihood and its gradient at the guesses."""

    method: Literal["evaluate"]


class FsmSettings(SearchSettings):
    """The forward sensitivity method: Gauss-Newton steps in a trust region."""

    method: Literal["fsm"]
    order: Literal[1] = Field(1, description="The order of the sensitivities.")


def _name_of(settings: type[Settings]) -> str:
    return str(get_args(settings.model_fields["method"].annotation)[0])


METHODS: dict[str, type[Settings]] = {
    _name_of(settings): settings for settings in (AutoSettings, EvaluateSettings, FsmSettings)
}

if TYPE_CHECKING:
    Estimator = Settings
else:
    Estimator = one_of(list(METHODS.values()), "method", default="auto")


class MethodDescription(BaseModel):
    name: str
    summary: str
    settings: dict[str, Any] = Field(description="The JSON Schema of `estimator` for this method.")


def describe_methods() -> list[MethodDescription]:
    return [
        MethodDescription(name=name, summary=inspect.getdoc(settings) or "", settings=settings.model_json_schema())
        for name, settings in METHODS.items()
    ]
