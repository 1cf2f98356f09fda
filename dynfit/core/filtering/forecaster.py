"""The stepper's `forecast`, called by its address.

Numba optimises a function again inside each of its callers, and the filters forecast from a dozen functions.
"""

from dynfit.core.native.jit import address_of, entry, inner
from dynfit.core.native.memory import call_loop
from dynfit.core.native.struct import Floats, Struct
from dynfit.core.solve.stepper import Stepper, forecast


class Forecaster(Struct):
    stepper: Stepper
    address: int
    start: float
    end: float
    x: Floats
    derivatives: Floats


@entry
def _forecast(job: Forecaster, opening: int) -> int:
    return int(forecast(job.stepper, job.start, job.end, opening != 0, job.x, job.derivatives))


def new_forecaster(stepper: Stepper) -> Forecaster:
    return Forecaster(stepper=stepper, address=address_of(_forecast))


@inner
def move_on(job: Forecaster, start: float, end: float, opening: bool, x: Floats, derivatives: Floats) -> bool:
    job.start, job.end, job.x, job.derivatives = start, end, x, derivatives
    return bool(call_loop(job.address, job, opening))
