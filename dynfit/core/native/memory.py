"""Pointer arithmetic, calls into generated code, and vectors of four doubles, for the compiled loops.

The vectors are explicit because LLVM's own vectoriser gains nothing on loops as short as a small model's.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 4

_DOUBLE = ir.DoubleType()
_VECTOR = ir.VectorType(_DOUBLE, LANES)


def padded(count: int) -> int:
    """The count, rounded up to whole vectors."""
    return -(-count // LANES) * LANES


class _VectorType(types.Type):
    def __init__(self) -> None:
        super().__init__("dynfit.vector")


_vector = _VectorType()


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


def _as_vector(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    if kind == _vector:
        return value
    first = builder.insert_element(_VECTOR(None), context.cast(builder, value, kind, types.float64), ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANES)(None))


@intrinsic
def offset(typing: Any, pointer: Any, count: Any) -> Any:
    """The pointer, moved on by a count of elements."""
    return pointer(pointer, types.int64), lambda context, builder, signature, args: builder.gep(args[0], [args[1]])


@intrinsic
def call(typing: Any, address: Any, t: Any, x: Any, model_context: Any, out: Any) -> Any:
    """Call a generated function by its address."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        prototype = ir.FunctionType(ir.VoidType(), [argument.type for argument in args[1:]])
        builder.call(builder.inttoptr(args[0], prototype.as_pointer()), args[1:])

    return types.void(types.int64, types.float64, x, model_context, out), generate


@intrinsic
def call_loop(typing: Any, address: Any, struct: Any, flag: Any) -> Any:
    """Call an entry of the form (struct, int) -> int by its address."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        prototype = ir.FunctionType(ir.IntType(64), [argument.type for argument in args[1:]])
        return builder.call(builder.inttoptr(args[0], prototype.as_pointer()), args[1:])

    return types.int64(types.int64, struct, types.int64), generate


@intrinsic
def load(typing: Any, pointer: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(builder.bitcast(builder.gep(args[0], [args[1]]), _VECTOR.as_pointer()), align=8)

    return _vector(pointer, types.int64), generate


@intrinsic
def store(typing: Any, pointer: Any, index: Any, value: Any) -> Any:
    """Write a vector, or a number to every lane."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        place = builder.bitcast(builder.gep(args[0], [args[1]]), _VECTOR.as_pointer())
        builder.store(_as_vector(context, builder, args[2], value), place, align=8)

    return types.void(pointer, types.int64, value), generate


@intrinsic
def splat(typing: Any, value: Any) -> Any:
    return _vector(value), lambda context, builder, signature, args: _as_vector(context, builder, args[0], value)


@intrinsic
def lane(typing: Any, vector: Any, index: Any) -> Any:
    return types.float64(vector, types.int64), lambda context, builder, signature, args: builder.extract_element(*args)


@intrinsic
def total(typing: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        a, b, c, d = (builder.extract_element(args[0], ir.IntType(32)(index)) for index in range(LANES))
        return builder.fadd(builder.fadd(a, b), builder.fadd(c, d))

    return types.float64(vector), generate


@intrinsic
def larger_size(typing: Any, first: Any, second: Any) -> Any:
    """The larger absolute value in each lane."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        prototype = ir.FunctionType(_VECTOR, [_VECTOR])
        absolute = cgutils.get_or_insert_function(builder.module, prototype, f"llvm.fabs.v{LANES}f64")
        a, b = (builder.call(absolute, [argument]) for argument in args)
        return builder.select(builder.fcmp_ordered(">", a, b), a, b)

    return _vector(first, second), generate


def _define_arithmetic(function: Any, instruction: str) -> None:
    """Let the operator take two vectors, or a vector and a number."""

    @type_callable(function)
    def result_type(typing: Any) -> Any:
        return lambda left, right: _vector if _vector in (left, right) else None

    @lower_builtin(function, _VectorType, _VectorType)
    @lower_builtin(function, _VectorType, types.Number)
    @lower_builtin(function, types.Number, _VectorType)
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        a, b = (_as_vector(context, builder, *pair) for pair in zip(args, signature.args, strict=True))
        return getattr(builder, instruction)(a, b, flags=("contract",))


for _name in ("add", "sub", "mul"):
    _define_arithmetic(getattr(operator, _name), f"f{_name}")
    _define_arithmetic(getattr(operator, f"i{_name}"), f"f{_name}")
_define_arithmetic(operator.truediv, "fdiv")
