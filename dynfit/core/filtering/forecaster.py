"""The stepper's `forecast`, called by its address.

Numba optimises a function again inside each of its callers. The filters call the integrator from a dozen functions,
so called directly it would triple the time of a first start.
"""

from typing import Any

from numba import types
from numba.extending import intrinsic

from dynfit.core.native.jit import entry, inner
from dynfit.core.native.struct import Floats, Struct
from dynfit.core.solve.stepper import Stepper, forecast


class Forecaster(Struct):
    stepper: Stepper
    address: int
    start: float
    end: float
    opening: int
    x: Floats
    derivatives: Floats


@entry
def _forecast(job: Forecaster) -> bool:
    return forecast(job.stepper, job.start, job.end, job.opening != 0, job.x, job.derivatives)


def new_forecaster(stepper: Stepper) -> Forecaster:
    dispatcher: Any = _forecast
    dispatcher.compile((Forecaster.native_type,))
    compiled = dispatcher.overloads[(Forecaster.native_type,)]
    address = compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)
    return Forecaster(stepper=stepper, address=address)


def _call_at(typing: Any, address: Any, job: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        prototype = context.call_conv.get_function_type(types.boolean, (job,))
        function = builder.inttoptr(args[0], prototype.as_pointer())
        return context.call_conv.call_function(builder, function, types.boolean, (job,), args[1:])[1]

    return types.boolean(types.int64, job), generate


_call = intrinsic(_call_at)


@inner
def move_on(job: Forecaster, start: float, end: float, opening: bool, x: Floats, derivatives: Floats) -> bool:
    job.start, job.end, job.opening, job.x, job.derivatives = start, end, opening, x, derivatives
    return bool(_call(job.address, job))
