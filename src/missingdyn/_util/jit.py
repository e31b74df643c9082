"""Compile with Numba, cached on disk where that is safe, and with SIMD vectors of eight float64.

A vector has `+`, `-`, `*`, `/` and the functions below. It is LLVM's own type, which maps to
whatever width the processor has. Numba's vectoriser does not keep sums in registers across nested
loops. This needs parts of Numba that are not public, so pyproject.toml caps its version. Nothing is
bounds-checked: callers pad their arrays.
"""

import hashlib
import math
import operator
import os
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.core.runtime import rtsys
from numba.extending import intrinsic, models, overload, register_jitable, register_model

LANES = 8

MANTISSA_BITS = 52  # of a float64
EXPONENT_BIAS = 1023  # of a float64
ROUNDER = 1.5 * 2.0**MANTISSA_BITS  # adding this rounds a number to a whole one
LEAST_EXPONENT = -600.0  # lower, and products would reach subnormal numbers, which are slow
LOG2_E = 1 / math.log(2)
LOG_2_HIGH = 0.6931471805599453  # log 2, rounded
LOG_2_LOW = 2.3190468138462996e-17  # what that rounding left out
TAYLOR = tuple(1 / math.factorial(k) for k in range(13, -1, -1))  # to rounding, for |r| < 0.35

_IR = ir.VectorType(ir.DoubleType(), LANES)


def jit(function: Callable[..., Any], **options: Any) -> Any:
    """Decorator. There is no `fastmath`: it could remove the checks for NaN."""
    dispatcher: Any = numba.njit(function, error_model="numpy", **options)
    folder = os.path.join(cache_directory(), _digest_of_sources(function))
    with _caching_in(folder), suppress(RuntimeError):  # with nowhere to write, each job compiles
        dispatcher.enable_caching()
        _guard(dispatcher._cache)
    return dispatcher


def lean_jit(function: Callable[..., Any]) -> Any:
    """For a kernel that allocates nothing, and so need not count references to its arrays."""
    return jit(function, _nrt=False)


@cache
def cache_directory() -> str:
    """A folder outside the install, for one processor type, Numba, and version of the vectors."""
    key = hashlib.sha256(f"{binding.get_host_cpu_name()} {numba.__version__}".encode())
    key.update(Path(__file__).read_bytes())
    root = (
        os.environ.get("NUMBA_CACHE_DIR")
        or os.environ.get("XDG_CACHE_HOME")
        or os.path.expanduser("~/.cache")
    )
    return os.path.join(root, "missingdyn", key.hexdigest()[:16])


@contextmanager
def unused_numba_cache() -> Iterator[None]:
    """Give the functions that are defined meanwhile an empty cache, if they ask for one.

    What Numba stores names the function's module, and a user's file has none that it can import.
    """
    with _caching_in(os.path.join(scratch_folder().name, os.urandom(8).hex())):
        yield


@cache
def scratch_folder() -> tempfile.TemporaryDirectory[str]:
    """It is removed as the process ends."""
    return tempfile.TemporaryDirectory(ignore_cleanup_errors=True)


@contextmanager
def _caching_in(folder: str) -> Iterator[None]:
    settings: Any = numba.config
    previous = settings.CACHE_DIR
    settings.CACHE_DIR = folder
    try:
        yield
    finally:
        settings.CACHE_DIR = previous


def _digest_of_sources(function: Callable[..., Any]) -> str:
    """Numba freezes the constants and kernels that a file imports, but misses edits to them."""
    sources = [_content_of(function.__code__.co_filename)]
    for name, value in sorted(function.__globals__.items()):
        called = getattr(value, "py_func", None) if callable(value) else None
        if name.isupper() and isinstance(value, int | float | tuple):
            sources.append(f"{name} = {value!r}")
        elif called and called.__globals__ is not function.__globals__:
            sources.append(_digest_of_sources(called))
    return hashlib.sha256(repr(sources).encode()).hexdigest()[:12]


@cache
def _content_of(file: str) -> str:
    with suppress(OSError):
        return hashlib.sha256(Path(file).read_bytes()).hexdigest()
    return file


def _guard(disk_cache: Any) -> None:
    """A cache that is damaged or full then costs a compilation, where Numba would raise."""
    save_overload = disk_cache.save_overload

    def load_if_sound(signature: Any, context: Any) -> Any:
        with suppress(Exception):  # unpickling a damaged file can raise almost anything
            # `load_overload` would first import the whole compiler, in a third of a second.
            rtsys.initialize(context)
            found = disk_cache._load_overload(signature, context)
            # Numba numbers its files, so two jobs at once can store other code under one number.
            if found is None or found.signature.args == signature:
                return found
        with suppress(OSError):
            disk_cache.flush()  # so that the next save starts a new index
        return None

    def save_if_possible(signature: Any, compiled: Any) -> None:
        with suppress(Exception):
            save_overload(signature, compiled)

    disk_cache.load_overload = load_if_sound
    disk_cache.save_overload = save_if_possible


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


def _instruction(definition: Callable[..., Any]) -> Any:
    """Numba's `intrinsic`, whose own type would make mypy count the first argument."""
    return intrinsic(definition)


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


def _multiply_add(builder: Any, args: Any) -> Any:
    function_type = ir.FunctionType(_IR, [_IR] * 3)
    name = f"llvm.fmuladd.v{LANES}f64"
    return builder.call(cgutils.get_or_insert_function(builder.module, function_type, name), args)


@_instruction
def fma(_: Any, a: Any, b: Any, c: Any) -> Any:
    """a * b + c."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _multiply_add(builder, args)

    return _vector(_vector, _vector, _vector), emit


@_instruction
def clip(_: Any, value: Any, low: Any, high: Any) -> Any:
    """Limit each lane to [low, high]; NaN stays NaN."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        raised = builder.select(builder.fcmp_ordered("<", args[0], args[1]), args[1], args[0])
        return builder.select(builder.fcmp_ordered(">", raised, args[2]), args[2], raised)

    return _vector(_vector, _vector, _vector), emit


@_instruction
def lane_sum(_: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        lanes = [builder.extract_element(args[0], ir.IntType(32)(k)) for k in range(LANES)]
        while len(lanes) > 1:
            lanes = [builder.fadd(a, b) for a, b in zip(lanes[::2], lanes[1::2], strict=True)]
        return lanes[0]

    return types.float64(_vector), emit


@_instruction
def _power_of_two(_: Any, shifted: Any) -> Any:
    """2^n, where the low bits of `shifted` hold the whole number n."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        bits = ir.VectorType(ir.IntType(64), LANES)
        biased = builder.add(builder.bitcast(args[0], bits), bits([EXPONENT_BIAS] * LANES))
        return builder.bitcast(builder.shl(biased, bits([MANTISSA_BITS] * LANES)), _IR)

    return _vector(_vector), emit


@_instruction
def _taylor_series(_: Any, r: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        series = _IR([TAYLOR[0]] * LANES)
        for coefficient in TAYLOR[1:]:
            series = _multiply_add(builder, [series, args[0], _IR([coefficient] * LANES)])
        return series

    return _vector(_vector), emit


def _define(operation: Callable[..., Any], opcode: str) -> None:
    @_instruction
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
