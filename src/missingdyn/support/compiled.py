"""Compile a kernel with Numba, cached on disk where that is safe."""

import hashlib
import os
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from llvmlite import binding


def kernel(function: Callable[..., Any], **options: Any) -> Any:
    """Decorator. There is no `fastmath`: it could remove the checks for NaN."""
    dispatcher = numba.njit(function, error_model="numpy", **options)
    folder = os.path.join(cache_directory(), _digest_of_sources(function))
    with _caching_in(folder), suppress(RuntimeError):  # with nowhere to write, each job compiles
        dispatcher.enable_caching()
        _guard(dispatcher._cache)
    return dispatcher


def lean_kernel(function: Callable[..., Any]) -> Any:
    """A `kernel` that allocates nothing, and so need not count references to its arrays."""
    return kernel(function, _nrt=False)


@cache
def cache_directory() -> str:
    """A folder outside the install, for one processor type, Numba, and version of the vectors."""
    key = hashlib.sha256(f"{binding.get_host_cpu_name()} {numba.__version__}".encode())
    for name in ("compiled.py", "simd.py", "vector_constants.py"):
        key.update(Path(__file__).with_name(name).read_bytes())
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
    with _caching_in(os.path.join(_scratch().name, os.urandom(8).hex())):
        yield


@cache
def _scratch() -> tempfile.TemporaryDirectory[str]:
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
    load_overload = disk_cache.load_overload
    save_overload = disk_cache.save_overload

    def load_if_sound(signature: Any, context: Any) -> Any:
        with suppress(Exception):  # unpickling a damaged file can raise almost anything
            found = load_overload(signature, context)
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
