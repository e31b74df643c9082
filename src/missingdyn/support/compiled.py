"""Compile a kernel with Numba, cached on disk where that is safe."""

import hashlib
import os
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from llvmlite import binding
from numba.core.caching import FunctionCache


@cache
def _cache_directory() -> str:
    """A folder outside the install, one for each processor type and version of `simd`.

    Numba notices edits only in a kernel's own file, and `simd` is the only other file that
    kernels use. Jobs that share a folder compile identical code, so a race between them is
    harmless.
    """
    key = hashlib.sha256(Path(__file__).with_name("simd.py").read_bytes())
    key.update(binding.get_host_cpu_name().encode())
    root = (
        os.environ.get("NUMBA_CACHE_DIR")
        or os.environ.get("XDG_CACHE_HOME")
        or os.path.expanduser("~/.cache")
    )
    return os.path.join(root, "missingdyn", key.hexdigest()[:16])


class _ForgivingCache(FunctionCache):
    """A cache that is damaged or cannot be written costs a compilation, and nothing more."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:  # unpickling a damaged file can raise almost anything
            with suppress(OSError):
                self.flush()  # so that the next save starts a new index
            return None

    def save_overload(self, signature: Any, data: Any) -> None:
        with suppress(Exception):
            super().save_overload(signature, data)


def kernel(function: Callable[..., Any]) -> Any:
    """Decorator. There is no `fastmath`: it could remove the checks for NaN."""
    return _cached(numba.njit(function, error_model="numpy"), function)


def lean_kernel(function: Callable[..., Any]) -> Any:
    """A kernel that allocates nothing, and so need not count references to its arrays."""
    options: dict[str, Any] = {"error_model": "numpy", "_nrt": False}
    return _cached(numba.njit(function, **options), function)


def _cached(dispatcher: Any, function: Callable[..., Any]) -> Any:
    settings: Any = numba.config
    previous, settings.CACHE_DIR = settings.CACHE_DIR, _cache_directory()
    with suppress(RuntimeError):  # nowhere to write: compile in each process instead
        dispatcher._cache = _ForgivingCache(function)
    settings.CACHE_DIR = previous
    return dispatcher
