"""Method NAME lives in the module NAME here, which is imported, and so compiled, on first use.

The module's `estimate` runs a job. A method that can run row by row also has `recursion`, which a stream starts from.
"""

import importlib
from collections.abc import Callable
from typing import Any, cast

from dynfit.core.estimators.driver import Driver
from dynfit.core.estimators.outcome import Outcome
from dynfit.core.estimators.recursion import Recursion
from dynfit.core.native.jit import load_entries
from dynfit.core.problem import Problem
from dynfit.core.spec.settings import METHODS

Estimate = Callable[[Problem, Any, Driver], Outcome]


def _load(method: str) -> Any:
    """With its loops compiled or loaded, which must not count against a job's time limit."""
    if method not in METHODS:
        raise KeyError(method)
    module = importlib.import_module(f"{__package__}.{method}")
    load_entries()
    return module


def load_estimator(method: str) -> Estimate:
    return cast(Estimate, _load(method).estimate)


def load_recursion(method: str) -> Callable[[Problem, Any, Callable[[int], None]], Recursion]:
    """A function of the problem, the settings and `report_work`."""
    return cast(Callable[..., Recursion], _load(method).recursion)
