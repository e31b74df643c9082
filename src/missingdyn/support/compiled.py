"""Compile a kernel with Numba, cached on disk where that is safe."""

import hashlib
import os
import tempfile
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from llvmlite import binding

_caching = True


def kernel(function: Callable[..., Any], **options: Any) -> Any:
    """Decorator. There is no `fastmath`: it could remove the checks for NaN."""
    dispatcher = numba.njit(function, error_model="numpy", **options)
    if not _caching:
        return dispatcher
    folder = os.path.join(cache_directory(), _digest_of_sources(function))
    try:
        with _caching_in(folder):
            _cache_forgivingly(dispatcher, function)
    except RuntimeError:  # nowhere to write: compile in each process instead
        pass
    except (ImportError, AttributeError, TypeError) as error:
        stop_caching()
        warnings.warn(
            f"Numba {numba.__version__} has another cache than missingdyn knows ({error}), so "
            "each process compiles anew. An earlier Numba mends that.",
            stacklevel=2,
        )
    return dispatcher


def stop_caching() -> None:
    global _caching
    _caching = False


@cache
def cache_directory() -> str:
    """A folder outside the install, for one processor type, Numba, and version of the vectors."""
    key = hashlib.sha256(f"{binding.get_host_cpu_name()} {numba.__version__}".encode())
    for name in ("compiled.py", "simd.py", "vectors_llvm.py", "vector_constants.py"):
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


def _cache_forgivingly(dispatcher: Any, function: Callable[..., Any]) -> None:
    """A cache that is damaged or cannot be written then costs a compilation, and nothing more.

    Numba's `cache=True` would raise, so this replaces a private part of the dispatcher.
    """
    from numba.core.caching import (
        CompileResultCacheImpl,
        FunctionCache,
        IndexDataCacheFile,
        UserProvidedCacheLocator,
    )

    class NamedBySignature(IndexDataCacheFile):
        """Numba numbers its files, so two jobs at once could put other code under one number."""

        def save(self, key: Any, data: Any) -> None:
            digest = hashlib.sha256(repr(key).encode()).hexdigest()[:16]
            name = self._data_name(0).replace(".0.nbc", f".{digest}.nbc")
            self._save_index(self._load_index() | {key: name})
            self._save_data(name, data)

    class ForAnyInstall(UserProvidedCacheLocator):
        """The folder is named after the sources, so their path and their date do not matter."""

        @classmethod
        def get_suitable_cache_subpath(cls, py_file: str) -> str:
            return ""

        def get_source_stamp(self) -> int:
            return 0

    class Located(CompileResultCacheImpl):
        """Numba's cache, with our own choice of folder tried first."""

        _locator_classes = [ForAnyInstall, *CompileResultCacheImpl._locator_classes]  # noqa: RUF012

    class Forgiving(FunctionCache):
        """A cache whose failure to read or write only costs a compilation."""

        _impl_class = Located

        def load_overload(self, *arguments: Any) -> Any:
            try:
                return super().load_overload(*arguments)
            except Exception:  # unpickling a damaged file can raise almost anything
                with suppress(Exception):
                    self.flush()  # so that the next save starts a new index
                return None

        def save_overload(self, *arguments: Any) -> None:
            with suppress(Exception):
                super().save_overload(*arguments)

    if not hasattr(dispatcher, "_cache"):
        raise AttributeError("a dispatcher has no _cache")
    dispatcher._cache = Forgiving(function)
    dispatcher._cache._cache_file.__class__ = NamedBySignature
