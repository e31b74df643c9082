"""The vectors of `simd`, as small arrays. They are much slower, but need only public Numba."""

from typing import Any

import numpy as np
from numba import types
from numba.extending import overload, register_jitable

from missingdyn.support.vector_constants import LANES, LEAST_EXPONENT

LEAN_OPTIONS: dict[str, bool] = {}


def _lanes(array: Any, index: Any) -> Any:
    """A view of the eight numbers that start at `index`."""


@overload(_lanes)
def _(array, index):  # type: ignore[no-untyped-def]  # Numba wants the lambda's exact signature
    if isinstance(index, types.BaseTuple):
        return lambda array, index: array[index[:-1]][index[-1] :][:LANES]
    return lambda array, index: array[index:][:LANES]


@register_jitable
def load(array: Any, index: Any) -> Any:
    return _lanes(array, index).copy()


@register_jitable
def store(array: Any, index: Any, value: Any) -> None:
    _lanes(array, index)[:] = value


@register_jitable
def splat(value: float) -> Any:
    return np.full(LANES, value, np.float64)


@register_jitable
def fma(a: Any, b: Any, c: Any) -> Any:
    return a * b + c


@register_jitable
def clip(value: Any, low: Any, high: Any) -> Any:
    return np.minimum(np.maximum(value, low), high)


@register_jitable
def lane_sum(value: Any) -> float:
    return value.sum()


@register_jitable
def exp(x: Any) -> Any:
    return np.exp(np.minimum(np.maximum(x, LEAST_EXPONENT), 0.0))
