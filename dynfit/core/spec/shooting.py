"""The settings of the methods that fit by simulating the model from its initial values."""

from typing import Literal

from pydantic import Field

from dynfit.core.spec.settings import SearchSettings, Settings


class AutoSettings(SearchSettings):
    """Fits from the guess, judges the answer, and searches further where it is doubtful."""

    method: Literal["auto"] = "auto"


class EvaluateSettings(Settings):
    """No fitting: the likelihood and its gradient at the guesses."""

    method: Literal["evaluate"]


class FsmSettings(SearchSettings):
    """The forward sensitivity method: Gauss-Newton steps in a trust region."""

    method: Literal["fsm"]
    order: Literal[1] = Field(1, description="The order of the sensitivities.")
