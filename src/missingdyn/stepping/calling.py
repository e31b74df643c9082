"""Work out how a user's function wants to be called, and call it for a whole ensemble."""

import inspect
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from missingdyn.stepping.dynamics import Probes
from missingdyn.support.arrays import Floats
from missingdyn.support.errors import FunctionError, InputError, spelled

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
class Call:
    """`roles` says what each argument gets: x, y, t, u, dt, or the next of `args`.

    `constants` go to the arguments of their names. Each is a number, or has one for each member.
    """

    function: Callable[..., Any]
    name: str
    roles: tuple[str, ...]
    keywords: tuple[str, ...]  # the last roles, if they must be passed by name
    args: tuple[Any, ...]
    dt: float
    manner: str = ROWS
    constant_shape: tuple[int, ...] | None = None  # of a diffusion that all members share
    constants: Mapping[str, Any] = field(default_factory=dict)
    constant_axes: int = 0  # of the arrays that the function can take as constants; 0 for none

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
        if not self.constant_axes and any(map(np.ndim, self.constants.values())):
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
            own = {name: float(values[member]) for name, values in self.constants.items()}
            arguments = (each[member : member + 1] for each in (x, y, t, u))
            results.append(replace(self, constants=own)._ensemble(*arguments))
        return np.concatenate(results)

    def _once(self, x: Any, y: Any, t: Any, u: Any) -> Floats:
        given = {"x": x, "y": y, "t": t, "u": u, "dt": self.dt}
        extra = iter(self.args)
        values = [next(extra) if role == "args" else given[role] for role in self.roles]
        by_place = len(values) - len(self.keywords)
        by_name = dict(zip(self.keywords, values[by_place:], strict=True))
        for name, value in self.constants.items():
            if np.ndim(value) and self.constant_axes > 1:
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
    constants: Mapping[str, float] | None = None,
) -> Call:
    """Read the signature. `offered` holds y if it is observed, and u if there are inputs."""
    parameters = parameters_of(function)
    scipy_style = len(parameters) > 1 and parameters[0].name in ("t", "time", "_", "_t")
    roles = ["t", "x"] if scipy_style else ["x"]
    keywords: list[str] = []
    by_name = False
    for place, parameter in enumerate(parameters):
        spare_args = len(args) - roles.count("args")
        if parameter.kind is parameter.VAR_POSITIONAL:
            if name == "step" and "dt" not in roles:
                roles.append("dt")
            roles += ["args"] * spare_args
        elif parameter.name in (constants or {}):
            by_name = True
        elif place >= (2 if scipy_style else 1):
            role = _role(parameter, name, roles, spare_args, offered)
            by_name = by_name or role is None or parameter.kind is parameter.KEYWORD_ONLY
            if role is not None:
                roles.append(role)
                if by_name:
                    keywords.append(parameter.name)
    return Call(function, name, tuple(roles), tuple(keywords), args, dt, constants=constants or {})


def parameters_of(function: Callable[..., Any]) -> list[inspect.Parameter]:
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


def with_constants_for_each(call: Call, probes: Probes, inputs: Floats) -> Call:
    """The call that takes an array for each constant, if the function gets that right."""
    arguments = probes.x, probes.y, probes.drive.time, inputs
    factors = np.linspace(0.99, 1.01, len(probes.x))
    varied = replace(call, constants={n: v * factors for n, v in call.constants.items()})
    alone, _ = _attempt(varied, arguments)
    if call.manner != SINGLY:
        for axes in (1, 2):
            together, _ = _attempt(replace(varied, constant_axes=axes), arguments)
            if together is not None and alone is not None and _close(together, alone):
                return replace(call, constant_axes=axes)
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
