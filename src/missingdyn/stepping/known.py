"""A user's own dynamics, from a file or from functions."""

import inspect
import os
import runpy
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from importlib import invalidate_caches
from pathlib import Path
from typing import Any

from missingdyn.support.compiled import unused_numba_cache
from missingdyn.support.errors import InputError

_FUNCTIONS = ("drift", "diffusion", "step", "features")


@dataclass(frozen=True)
class Known:
    """The functions as the user wrote them. `args` are their extra arguments, as in SciPy."""

    drift: Callable[..., Any] | None = None
    diffusion: Callable[..., Any] | None = None
    step: Callable[..., Any] | None = None
    features: Callable[..., Any] | None = None
    args: tuple[Any, ...] = ()
    file: Path | None = None
    own_features: Callable[..., Any] | None = None  # given beside the file

    @property
    def has_model(self) -> bool:
        """Whether any part of the change of x is known."""
        return self.drift is not None or self.step is not None

    def as_given(self) -> tuple[Any, Any]:
        """The arguments of `load_known`. Functions from a file have no module to be found in."""
        named = {name: getattr(self, name) for name in (*_FUNCTIONS, "args")}
        return self.file or named, self.own_features


def load_known(source: Any, features: Callable[..., Any] | None = None) -> Known | None:
    """From a file, a function, a pair (drift, diffusion) or (function, args), or an object."""
    if features is not None:
        if not callable(features):
            raise InputError(f"features must be a function, not a {type(features).__name__}.")
        return replace(load_known(source) or Known(), features=features, own_features=features)
    if source is None or isinstance(source, Known):
        return source
    if isinstance(source, str | os.PathLike):
        file = Path(source).resolve()
    else:
        file = None
    names = names_in(Path(source)) if file else _members(source)
    functions = {name: names.get(name) for name in _FUNCTIONS if names.get(name) is not None}
    if not all(map(callable, functions.values())) or not functions.keys() - {"diffusion"}:
        raise InputError(
            f"{source} gives no drift function, or a diffusion that is not one. Define "
            "drift(x, y), or drift(x) if the missing term is additive, or step(x, dt)."
        )
    args = names.get("args", ())
    return Known(**functions, args=args if isinstance(args, tuple) else (args,), file=file)


def _members(source: Any) -> Mapping[str, Any]:
    if isinstance(source, Mapping):
        return source
    if isinstance(source, tuple) and len(source) == 2:
        second = "args" if isinstance(source[1], tuple) else "diffusion"
        return {**_members(source[0]), second: source[1]}
    if hasattr(source, "drift"):  # its `step`, if it has one, may mean anything
        return {name: getattr(source, name, None) for name in _FUNCTIONS if name != "step"}
    if not callable(source) or hasattr(source, "step"):
        return {name: getattr(source, name, None) for name in _FUNCTIONS}
    return {"step" if _is_stepper(source) else "drift": source}


def _is_stepper(function: Callable[..., Any]) -> bool:
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        return False
    takes_dt = any(p.name == "dt" and p.default is p.empty for p in parameters[1:])
    return takes_dt or (getattr(function, "__name__", "") == "step" and len(parameters) > 1)


def names_in(path: Path) -> dict[str, Any]:
    """Run a user's file, and return all that it defines."""
    if not path.is_file():
        raise InputError(f"The dynamics file {path} does not exist. Check the path.")
    try:
        with _private_imports(path.resolve().parent), unused_numba_cache():
            return runpy.run_path(str(path))
    except (Exception, SystemExit) as error:
        raise InputError(
            f"{path} failed to load: {type(error).__name__}: {error}. Fix it."
        ) from error


@contextmanager
def _private_imports(folder: Path) -> Iterator[None]:
    """Let a file import the modules beside it, afresh, and leave none of them for other files."""
    beside = {path.stem for path in folder.glob("*.py")}
    beside |= {path.parent.name for path in folder.glob("*/*.py")}

    def are_beside() -> list[str]:
        names = [name for name in sys.modules if name.partition(".")[0] in beside]
        return [name for name in names if not _is_installed(name)]

    hidden = {name: sys.modules.pop(name) for name in are_beside()}
    sys.path.insert(0, str(folder))
    # Python would trust its cached bytecode after an edit within the same second.
    wrote_bytecode = sys.dont_write_bytecode
    sys.dont_write_bytecode = True
    invalidate_caches()
    try:
        yield
    finally:
        sys.dont_write_bytecode = wrote_bytecode
        sys.path.remove(str(folder))
        for name in are_beside():
            del sys.modules[name]
        sys.modules.update(hidden)


def _is_installed(name: str) -> bool:
    """Whether a loaded module is a library, which a file of the same name must not displace."""
    top = name.partition(".")[0]
    file = str(getattr(sys.modules.get(top), "__file__", None) or "")
    ours = top in (__name__.partition(".")[0], "__main__")
    return ours or top in sys.stdlib_module_names or "-packages" in file
