"""A vector of eight float64 for Numba kernels, with `+`, `-`, `*` and the functions below.

Numba's own vectoriser does not keep sums in registers across nested loops. LLVM maps this type to
whatever vector width the processor has. Nothing is bounds-checked: callers pad their arrays.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_jitable, register_model

LANES = 8
_IR = ir.VectorType(ir.DoubleType(), LANES)


class _Vector(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Vector")


_vector = _Vector()


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _IR)


def _instruction(definition: Callable[..., Any]) -> Any:
    return intrinsic(definition)


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    array_type, index_type = signature.args[:2]
    array = context.make_array(array_type)(context, builder, args[0])
    is_tuple = isinstance(index_type, types.BaseTuple)
    indices = cgutils.unpack_tuple(builder, args[1]) if is_tuple else [args[1]]
    pointer = cgutils.get_item_pointer(context, builder, array_type, array, indices)
    return builder.bitcast(pointer, _IR.as_pointer())


@_instruction
def load(_: Any, array: Any, index: Any) -> Any:
    """The eight numbers of a C-contiguous array that start at `index`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args), align=8)

    return _vector(array, index), emit


@_instruction
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _address(context, builder, signature, args), align=8)

    return types.void(array, index, _vector), emit


@_instruction
def splat(_: Any, value: Any) -> Any:
    """One number in every lane."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        first = builder.insert_element(_IR(ir.Undefined), args[0], ir.IntType(32)(0))
        return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANES)(None))

    return _vector(types.float64), emit


@_instruction
def fma(_: Any, a: Any, b: Any, c: Any) -> Any:
    """a * b + c."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        function_type = ir.FunctionType(_IR, [_IR] * 3)
        name = f"llvm.fmuladd.v{LANES}f64"
        return builder.call(
            cgutils.get_or_insert_function(builder.module, function_type, name), args
        )

    return _vector(_vector, _vector, _vector), emit


@_instruction
def clip(_: Any, value: Any, low: Any, high: Any) -> Any:
    """Limit each lane to [low, high]; NaN stays NaN."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        raised = builder.select(builder.fcmp_ordered("<", args[0], args[1]), args[1], args[0])
        return builder.select(builder.fcmp_ordered(">", raised, args[2]), args[2], raised)

    return _vector(_vector, _vector, _vector), emit


def _define(operation: Callable[..., Any], opcode: str) -> None:
    @_instruction
    def apply(_: Any, a: Any, b: Any) -> Any:
        return _vector(a, b), lambda context, builder, sig, args: getattr(builder, opcode)(*args)

    @overload(operation)
    def _(a, b):  # type: ignore[no-untyped-def]  # Numba wants the lambda's exact signature
        return (lambda a, b: apply(a, b)) if a == b == _vector else None


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")


@register_jitable
def padded(count: int) -> int:
    """The next multiple of the vector length."""
    return -(-count // LANES) * LANES
