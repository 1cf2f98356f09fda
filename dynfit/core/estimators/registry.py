"""Which function runs which method."""

from collections.abc import Callable
from typing import Any

from dynfit.core.estimators.auto import fit_auto
from dynfit.core.estimators.driver import Driver
from dynfit.core.estimators.evaluate import evaluate
from dynfit.core.estimators.fsm import fit_fsm
from dynfit.core.estimators.outcome import Outcome
from dynfit.core.problem import Problem

ESTIMATORS: dict[str, Callable[[Problem, Any, Driver], Outcome]] = {
    "auto": fit_auto,
    "evaluate": evaluate,
    "fsm": fit_fsm,
}
