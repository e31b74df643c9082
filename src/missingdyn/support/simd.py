"""A vector of eight float64 for Numba kernels, with `+`, `-`, `*`, `/` and the functions below.

`vectors_llvm` describes each. If a new Numba breaks that module, `vectors_plain` takes its place.
"""

import warnings
from collections.abc import Callable
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.extending import register_jitable

from missingdyn.support import compiled
from missingdyn.support.vector_constants import LANES as LANES


def _check(vectors: Any) -> None:
    """Compile every operation once. A file remembers that this version of Numba passed."""
    passed = Path(compiled.cache_directory(), "vectors-work")
    if passed.exists():
        return

    def total(a: Any) -> Any:
        one = vectors.splat(1.0)
        ones = vectors.exp(vectors.load(a, (0, 0)))
        threes = vectors.fma(ones, one + one, one * one / one)
        vectors.store(a, (0, 0), vectors.clip(threes - one, one, threes))
        return vectors.lane_sum(vectors.load(a, (0, 0)))

    if numba.njit(total, **vectors.LEAN_OPTIONS)(np.zeros((1, LANES))) != 2 * LANES:
        raise ArithmeticError("they give wrong numbers")
    with suppress(OSError):
        passed.parent.mkdir(parents=True, exist_ok=True)
        passed.touch()


def _working_vectors() -> Any:
    try:
        from missingdyn.support import vectors_llvm

        _check(vectors_llvm)
    except Exception as error:  # a changed private part can fail in any way
        warnings.warn(
            f"Numba {numba.__version__} cannot compile missingdyn's vector instructions "
            f"({type(error).__name__}), so slower code is used. An earlier Numba mends that.",
            stacklevel=2,
        )
        compiled.stop_caching()  # the cache is for kernels with the other vectors
        return import_module("missingdyn.support.vectors_plain")
    return vectors_llvm


_vectors = _working_vectors()
load = _vectors.load
store = _vectors.store
splat = _vectors.splat
fma = _vectors.fma
clip = _vectors.clip
exp = _vectors.exp
lane_sum = _vectors.lane_sum


def lean_kernel(function: Callable[..., Any]) -> Any:
    """A `kernel` that allocates nothing."""
    return compiled.kernel(function, **_vectors.LEAN_OPTIONS)


@register_jitable
def padded(count: int) -> int:
    """The next multiple of the vector length."""
    return (count + LANES - 1) // LANES * LANES
