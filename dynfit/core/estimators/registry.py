"""Method NAME is the function `estimate` of the module NAME here. It is imported, and so compiled, on first use."""

import importlib
from collections.abc import Callable
from typing import Any

from dynfit.core.estimators.driver import Driver
from dynfit.core.estimators.outcome import Outcome
from dynfit.core.native.jit import load_entries
from dynfit.core.problem import Problem
from dynfit.core.spec.settings import METHODS

Estimate = Callable[[Problem, Any, Driver], Outcome]


def load_estimator(method: str) -> Estimate:
    """With its loops compiled or loaded, which must not count against a job's time limit."""
    if method not in METHODS:
        raise KeyError(method)
    estimate: Estimate = importlib.import_module(f"{__package__}.{method}").estimate
    load_entries()
    return estimate
