"""A vector of eight float64 for Numba kernels, with `+`, `-`, `*`, `/` and the functions below.

It is LLVM's own type, which maps to whatever width the processor has. Numba's vectoriser does not
keep sums in registers across nested loops. This needs parts of Numba that are not public, so
pyproject.toml caps its version. Nothing is bounds-checked: callers pad their arrays.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_jitable, register_model

from missingdyn.support.vector_constants import (
    EXPONENT_BIAS,
    LANES,
    LEAST_EXPONENT,
    LOG2_E,
    LOG_2_HIGH,
    LOG_2_LOW,
    MANTISSA_BITS,
    ROUNDER,
    TAYLOR,
)

_IR = ir.VectorType(ir.DoubleType(), LANES)


class _Vector(types.Type):
    """Numba's type for one vector of doubles."""

    def __init__(self) -> None:
        super().__init__(name="Vector")


_vector = _Vector()


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    """How LLVM stores that type."""

    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _IR)


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    array_type, index_type = signature.args[:2]
    array = context.make_array(array_type)(context, builder, args[0])
    is_tuple = isinstance(index_type, types.BaseTuple)
    if is_tuple:
        indices = cgutils.unpack_tuple(builder, args[1])
    else:
        indices = [args[1]]
    pointer = cgutils.get_item_pointer(context, builder, array_type, array, indices)
    return builder.bitcast(pointer, _IR.as_pointer())


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """The eight numbers of a C-contiguous array that start at `index`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args), align=8)

    return _vector(array, index), emit


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _address(context, builder, signature, args), align=8)

    return types.void(array, index, _vector), emit


@intrinsic
def splat(_: Any, value: Any) -> Any:
    """One number in every lane."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        first = builder.insert_element(_IR(ir.Undefined), args[0], ir.IntType(32)(0))
        return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANES)(None))

    return _vector(types.float64), emit


def _multiply_add(builder: Any, args: Any) -> Any:
    function_type = ir.FunctionType(_IR, [_IR] * 3)
    name = f"llvm.fmuladd.v{LANES}f64"
    return builder.call(cgutils.get_or_insert_function(builder.module, function_type, name), args)


@intrinsic
def fma(_: Any, a: Any, b: Any, c: Any) -> Any:
    """a * b + c."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _multiply_add(builder, args)

    return _vector(_vector, _vector, _vector), emit


@intrinsic
def clip(_: Any, value: Any, low: Any, high: Any) -> Any:
    """Limit each lane to [low, high]; NaN stays NaN."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        raised = builder.select(builder.fcmp_ordered("<", args[0], args[1]), args[1], args[0])
        return builder.select(builder.fcmp_ordered(">", raised, args[2]), args[2], raised)

    return _vector(_vector, _vector, _vector), emit


@intrinsic
def lane_sum(_: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        lanes = [builder.extract_element(args[0], ir.IntType(32)(k)) for k in range(LANES)]
        while len(lanes) > 1:
            lanes = [builder.fadd(a, b) for a, b in zip(lanes[::2], lanes[1::2], strict=True)]
        return lanes[0]

    return types.float64(_vector), emit


@intrinsic
def _power_of_two(_: Any, shifted: Any) -> Any:
    """2^n, where the low bits of `shifted` hold the whole number n."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        bits = ir.VectorType(ir.IntType(64), LANES)
        biased = builder.add(builder.bitcast(args[0], bits), bits([EXPONENT_BIAS] * LANES))
        return builder.bitcast(builder.shl(biased, bits([MANTISSA_BITS] * LANES)), _IR)

    return _vector(_vector), emit


@intrinsic
def _taylor_series(_: Any, r: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        series = _IR([TAYLOR[0]] * LANES)
        for coefficient in TAYLOR[1:]:
            series = _multiply_add(builder, [series, args[0], _IR([coefficient] * LANES)])
        return series

    return _vector(_vector), emit


def _define(operation: Callable[..., Any], opcode: str) -> None:
    @intrinsic
    def apply(_: Any, a: Any, b: Any) -> Any:
        return _vector(a, b), lambda context, builder, sig, args: getattr(builder, opcode)(*args)

    @overload(operation)
    def _(a, b):  # type: ignore[no-untyped-def]  # Numba wants the lambda's exact signature
        if a == b == _vector:
            return lambda a, b: apply(a, b)
        return None


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")


@register_jitable(inline="always")
def exp(x: Any) -> Any:
    """e^x for x <= 0, to rounding: x = n log 2 + r, and a Taylor series gives e^r."""
    x = clip(x, splat(LEAST_EXPONENT), splat(0.0))
    shifted = fma(x, splat(LOG2_E), splat(ROUNDER))
    n = shifted - splat(ROUNDER)
    r = fma(n, splat(-LOG_2_LOW), fma(n, splat(-LOG_2_HIGH), x))
    return _taylor_series(r) * _power_of_two(shifted)


@register_jitable
def padded(count: int) -> int:
    """The next multiple of the vector length."""
    return (count + LANES - 1) // LANES * LANES
