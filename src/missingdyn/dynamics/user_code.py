"""A user's own dynamics: load them, find how each function is to be called, and call it."""

import inspect
import os
import runpy
import sys
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from importlib import invalidate_caches
from pathlib import Path
from typing import Any

import numpy as np

from missingdyn._util.arrays import Floats
from missingdyn._util.errors import FunctionError, InputError, spelled
from missingdyn._util.jit import unused_numba_cache
from missingdyn.dynamics.integrate import Probes

_SAME_DYNAMICS = 1e-7  # relative; it allows for another order of the same operations

_FUNCTIONS = ("drift", "diffusion", "step", "features")

# How the members of an ensemble are handed over, in the order in which they are tried.
ROWS = "on all members at once"
ROWS_FLAT_TIME = "on all members at once, with t as a flat array"
COLUMNS = "on all members at once, as columns"
SINGLY = "on one state at a time"
_HINT = "The last axis of x holds the variables, in the order in which they were named."
_SAME = 1e-5  # loose enough for a function that works in single precision
_SOME = slice(3, 8)
_ANY_ARGUMENTS = inspect.Parameter("args", inspect.Parameter.VAR_POSITIONAL)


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
        source = Path(source).expanduser()
        file = source.resolve()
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


@dataclass(frozen=True)
class Call:
    """`roles` says what each argument gets: x, y, t, u, dt, or the next of `args`.

    `parameters` go to the arguments of their names. Each is a number, or has one for each member.
    """

    function: Callable[..., Any]
    name: str
    roles: tuple[str, ...]
    keywords: tuple[str, ...]  # the last roles, if they must be passed by name
    args: tuple[Any, ...]
    dt: float
    manner: str = ROWS
    constant_shape: tuple[int, ...] | None = None  # of a diffusion that all members share
    parameters: Mapping[str, Any] = field(default_factory=dict)
    parameter_axes: int = 0  # of the arrays that the function can take as parameters; 0 for none

    def __str__(self) -> str:
        return f"{self.name}({', '.join(self.roles)})"

    def __call__(self, x: Floats, y: Floats, t: Floats, u: Floats) -> Floats:
        try:
            with np.errstate(all="ignore"):
                return self._ensemble(x, y, t, u)
        except (Exception, SystemExit) as error:
            raise FunctionError(
                f"{self.name} raised {type(error).__name__}: {error}, for x of shape "
                f"{x.shape[1:] if self.manner == SINGLY else x.shape}. {_HINT}"
            ) from error

    def _ensemble(self, x: Floats, y: Floats, t: Floats, u: Floats) -> Floats:
        """Call the user's function in the manner that it accepts. Arrays are (member, value)."""
        # Copies, in case the function writes to its arguments.
        x = x.copy("C" if self.manner == SINGLY else "K")
        y = y.copy("K")
        if not self.parameter_axes and any(map(np.ndim, self.parameters.values())):
            return self._each_with_its_constants(x, y, t, u)
        if self.manner == SINGLY:
            return np.array(
                [np.atleast_1d(self._once(*row)) for row in zip(x, y, t, u, strict=True)]
            )
        if self.manner == COLUMNS:
            return self._once(x.T, y.T, t, u.T).T
        result = self._once(x, y, t[:, None] if self.manner == ROWS else t, u)
        if self.constant_shape is not None:
            return np.broadcast_to(result, (len(x), *self.constant_shape))
        return result

    def _each_with_its_constants(self, x: Floats, y: Floats, t: Floats, u: Floats) -> Floats:
        results = []
        for member in range(len(x)):
            own = {name: float(values[member]) for name, values in self.parameters.items()}
            arguments = (each[member : member + 1] for each in (x, y, t, u))
            results.append(replace(self, parameters=own)._ensemble(*arguments))
        return np.concatenate(results)

    def _once(self, x: Any, y: Any, t: Any, u: Any) -> Floats:
        given = {"x": x, "y": y, "t": t, "u": u, "dt": self.dt}
        extra = iter(self.args)
        values = [next(extra) if role == "args" else given[role] for role in self.roles]
        by_place = len(values) - len(self.keywords)
        by_name = dict(zip(self.keywords, values[by_place:], strict=True))
        for name, value in self.parameters.items():
            if np.ndim(value) and self.parameter_axes > 1:
                by_name[name] = value[:, None]
            else:
                by_name[name] = value
        return np.array(self.function(*values[:by_place], **by_name), dtype=float)


def call_of(
    function: Callable[..., Any],
    name: str,
    args: tuple[Any, ...],
    dt: float,
    offered: set[str],
    parameters: Mapping[str, float] | None = None,
) -> Call:
    """Read the signature. `offered` holds y if it is observed, and u if there are inputs."""
    parameters = parameters or {}
    arguments = arguments_of(function)
    scipy_style = len(arguments) > 1 and arguments[0].name in ("t", "time", "_", "_t")
    roles = ["t", "x"] if scipy_style else ["x"]
    keywords: list[str] = []
    by_name = False
    for place, argument in enumerate(arguments):
        spare_args = len(args) - roles.count("args")
        if argument.kind is argument.VAR_POSITIONAL:
            if name == "step" and "dt" not in roles:
                roles.append("dt")
            roles += ["args"] * spare_args
        elif argument.name in parameters:
            by_name = True
        elif place >= (2 if scipy_style else 1):
            role = _role(argument, name, roles, spare_args, offered)
            by_name = by_name or role is None or argument.kind is argument.KEYWORD_ONLY
            if role is not None:
                roles.append(role)
                if by_name:
                    keywords.append(argument.name)
    return Call(function, name, tuple(roles), tuple(keywords), args, dt, parameters=parameters)


def arguments_of(function: Callable[..., Any]) -> list[inspect.Parameter]:
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):  # compiled code may have no signature
        if isinstance(function, np.ufunc):
            return []
        return [_ANY_ARGUMENTS]
    if isinstance(function, np.ufunc):
        return list(parameters)[: function.nin]
    return [p for p in parameters if p.kind is not p.VAR_KEYWORD]


def _role(
    parameter: inspect.Parameter, name: str, so_far: list[str], spare_args: int, offered: set[str]
) -> str | None:
    """None leaves the parameter at its default."""
    required = parameter.default is parameter.empty
    follows_x = so_far[-1] == "x"
    if parameter.name in ("t", "time") and "t" not in so_far:
        return "t"
    if parameter.name == "u" and "u" in offered:
        return "u"
    if name == "step" and "dt" not in so_far and (parameter.name == "dt" or follows_x):
        return "dt"
    can_take_y = name in ("drift", "diffusion") and "y" not in so_far
    if can_take_y and parameter.name == "y":
        return "y"
    if can_take_y and required and so_far == ["x"] and ("y" in offered or not spare_args):
        return "y"
    if spare_args:
        return "args"
    if can_take_y and required and follows_x and "y" in offered:
        return "y"
    if required:
        raise InputError(
            f"{name} has an argument {parameter.name!r} that nothing supplies. Put the values in "
            "a tuple `args` in the dynamics file, or give the dynamics as (function, args). To "
            f"estimate it, give a first guess with {spelled('parameters')}."
        )
    return None


def tried(call: Call, probes: Probes, inputs: Floats) -> Call:
    """As `quickest`, for a function that must have a value at every state."""
    call, sample = quickest(call, probes, inputs)
    if not np.isfinite(sample).all():
        raise InputError(
            f"{call.name} is NaN or infinite at states in the data. Check it and the units."
        )
    return call


def with_parameters_for_each(call: Call, probes: Probes, inputs: Floats) -> Call:
    """The call that takes an array for each constant, if the function gets that right."""
    arguments = probes.x, probes.y, probes.drive.time, inputs
    factors = np.linspace(0.99, 1.01, len(probes.x))
    varied = replace(call, parameters={n: v * factors for n, v in call.parameters.items()})
    alone, _ = _attempt(varied, arguments)
    if call.manner != SINGLY:
        for axes in (1, 2):
            together, _ = _attempt(replace(varied, parameter_axes=axes), arguments)
            if together is not None and alone is not None and _close(together, alone):
                return replace(call, parameter_axes=axes)
    return call


def quickest(call: Call, probes: Probes, inputs: Floats) -> tuple[Call, Floats]:
    """The call in the quickest manner that gives each member its own result, and those results."""
    arguments = probes.x, probes.y, probes.drive.time, inputs
    singly = replace(call, manner=SINGLY)
    alone, refusal = _attempt(singly, arguments)
    manners: tuple[str, ...]
    if "t" in call.roles:
        manners = (ROWS, ROWS_FLAT_TIME, COLUMNS)
    else:
        manners = (ROWS, COLUMNS)
    for manner in manners:
        together = _shared(replace(call, manner=manner), arguments)
        sample, problem = _attempt(together, arguments)
        if sample is not None and _keeps_members_apart(together, arguments, sample, alone):
            return together, sample
        if manner == ROWS and alone is None:
            refusal = problem or InputError(f"{call.name} mixes ensemble members. {_HINT}")
            if problem is None and call.roles[0] != "t":  # it was written for rows, and is wrong
                break
    if alone is None:
        raise refusal  # type: ignore[misc]
    return singly, alone


def _attempt(call: Call, arguments: Any) -> tuple[Floats | None, InputError | None]:
    x = arguments[0]
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            sample = call(*arguments)
    except InputError as error:
        return None, error
    fits = {
        "features": sample.ndim == 2 and len(sample) == len(x) and sample.size > 0,
        "diffusion": sample.shape[:2] == x.shape and sample.ndim <= 3,
    }.get(call.name, sample.shape == x.shape)
    if fits:
        return sample, None
    problem = f"{call.name} returned shape {sample.shape} for x of shape {x.shape}. {_HINT}"
    return None, InputError(problem)


def _shared(call: Call, arguments: Any) -> Call:
    """A diffusion may be the same number, diagonal or matrix for every member."""
    if call.name != "diffusion" or call.manner != ROWS:
        return call
    try:
        shape = call(*arguments).shape
        values = arguments[0].shape[1]
    except InputError:
        return call
    if shape[:1] in ((), (values,)):
        return replace(call, constant_shape=shape or (values,))
    return call


def _keeps_members_apart(call: Call, arguments: Any, sample: Floats, alone: Floats | None) -> bool:
    some, _ = _attempt(call, [argument[_SOME] for argument in arguments])
    if some is None or not _close(some, sample[_SOME]):
        return False
    return alone is None or call.constant_shape is not None or _close(alone, sample)


def _close(ours: Floats, theirs: Floats) -> bool:
    margin = _SAME * np.abs(np.nan_to_num(theirs, posinf=0, neginf=0)).max()
    return ours.shape == theirs.shape and np.allclose(ours, theirs, _SAME, margin, equal_nan=True)


def check_given(known: Known | None, is_needed: bool) -> None:
    """A model takes dynamics if, and only if, it was fitted with some."""
    flag = spelled("dynamics")
    is_given = known is not None and known.has_model
    if is_needed and not is_given:
        raise InputError(f"The model was fitted with known dynamics. Give the same with {flag}.")
    if is_given and not is_needed:
        raise InputError(f"The model was fitted without dynamics. Leave out {flag}, or fit again.")


def check_same(found: Floats, stored: Floats) -> None:
    """Refuse functions whose values at some states are not those that a model stored."""
    margin = _SAME_DYNAMICS * np.nan_to_num(np.abs(stored)).max(axis=0)
    if found.shape != stored.shape or not np.isclose(found, stored, 0, margin, True).all():
        raise InputError(
            "The dynamics differ from those that the model was fitted with: some function gives "
            "other values. Give the original dynamics and features, or fit again."
        )
