"""A user's own basis: a function of z, or an object with `features` and perhaps `adapt`.

A model file holds its name, its arrays and its values at some z, and never its code.
"""

import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import cached_property
from math import prod
from typing import Any

import numpy as np

from missingdyn._util.arrays import Floats, Ints, evenly
from missingdyn._util.errors import FunctionError, InputError
from missingdyn._util.netcdf import part, require, stored
from missingdyn.closure.bases import Basis, Features, Request, Term
from missingdyn.closure.delay_vector import Embedding
from missingdyn.options import BASES

_SAMPLES_TO_ADAPT = 20_000
_PROBES = 32
_MOST_EXTREMES = 200
_FURTHER = 3  # times as far from their centre as the probes are
_SAME = 1e-7  # relative; it allows for another order of the same operations
_GIVEN: list[Any] = []  # those that this process was handed, which a loaded model may need
_OFFERED = ContextVar[Any]("offered basis", default=None)


def remember(code: Any) -> None:
    if not any(code is each for each in _GIVEN):
        _GIVEN.append(code)


@contextmanager
def offering(code: Any) -> Iterator[None]:
    """A model that is loaded meanwhile takes this basis, and no other. None offers nothing."""
    if code is not None:
        remember(code)
    token = _OFFERED.set(code)
    try:
        yield
    finally:
        _OFFERED.reset(token)


class UserBasis(Basis):
    """y = a + c · features(z).

    It is the user's own.
    """

    options = ()
    clipped = False

    def __init__(self, code: Any, name: str | None = None) -> None:
        remember(code)
        self.code = code() if isinstance(code, type) else code
        self.name = name or getattr(code, "__name__", type(code).__name__)

    def features(self, request: Request) -> list[Features]:
        """The user's features, standardised, with some values of z at which to check them later."""
        z = request.embedding.few(request.record, request.spans, request.sites, _SAMPLES_TO_ADAPT)
        arrays = _adapted(self.code, self.name, z)
        values = _evaluated(self.code, self.name, z, arrays)
        if not np.isfinite(values).all():
            raise InputError(
                f"The basis {self.name} gives NaN or infinity on the data. Correct it."
            )
        spread = values.std(axis=1)
        scale = np.where(spread > 0, spread, 1.0)
        # Where each feature is least and greatest, so that no change to one can go unseen.
        extremes = np.unique([values.argmin(axis=1), values.argmax(axis=1)])
        spread_out = evenly(np.arange(z.shape[1]), _PROBES)
        probes = z[:, np.union1d(evenly(extremes, _MOST_EXTREMES), spread_out)]
        return [_Adapted(self, request.embedding, arrays, values.mean(axis=1), scale, probes)]


@dataclass(frozen=True)
class _Adapted:
    """The features are standardised, so that a ridge treats them alike."""

    basis: UserBasis
    embedding: Embedding
    arrays: Mapping[str, Floats]
    mean: Floats
    scale: Floats
    probes: Floats

    @property
    def size(self) -> int:
        return len(self.mean)

    def features(self, z: Floats) -> Floats:
        values = _evaluated(self.basis.code, self.basis.name, z, self.arrays)
        return (values - self.mean[:, None]) / self.scale[:, None]

    def term(self, coefficients: Floats, outputs: Ints) -> "UserTerm":
        code = self.basis.code
        name = self.basis.name
        shapes = json.dumps({key: array.shape for key, array in self.arrays.items()})
        numbers = np.concatenate([np.empty(0), *(array.ravel() for array in self.arrays.values())])
        at_probes = _evaluated(code, name, self.probes, self.arrays)
        weights = (coefficients / self.scale)[None]
        return UserTerm(
            self.embedding,
            outputs,
            name,
            shapes,
            numbers,
            self.probes,
            at_probes,
            self.mean,
            weights,
            code,
        )


@part("outside term")
@dataclass(frozen=True)
class UserTerm(Term):
    """`numbers` holds the basis's arrays end to end, and `shapes` says in JSON how to cut them."""

    embedding: Embedding = stored("embedding")
    outputs: Ints = stored("outputs", "output", whole=True)
    name: str = stored("name")
    shapes: str = stored("shapes")
    numbers: Floats = stored("numbers", "number")
    probes: Floats = stored("probes", "tap", "probe")
    values: Floats = stored("values", "feature", "probe")
    mean: Floats = stored("mean", "feature")
    weights: Floats = stored("weights", "group", "output", "feature")
    given: Any = field(default=None)  # the code, unless it came from a file

    @property
    def description(self) -> str:
        return f"the basis {self.name}"

    @cached_property
    def arrays(self) -> dict[str, Floats]:
        shapes = json.loads(self.shapes)
        pieces = np.split(
            self.numbers, np.cumsum([prod(shape) for shape in shapes.values()], dtype=int)
        )
        return {key: piece.reshape(shapes[key]) for key, piece in zip(shapes, pieces, strict=False)}

    @cached_property
    def code(self) -> Any:
        """The one that is offered, or else one that is installed or was given before.

        It must have the stored values. If several have, they must also agree further out.
        """
        if self.given is not None:
            return self.given
        if self.name in BASES:
            BASES[self.name]  # which loads and remembers one that is installed
        offered = _GIVEN if _OFFERED.get() is None else [_OFFERED.get()]
        codes = [each() if isinstance(each, type) else each for each in offered]
        codes = [code for code in codes if self._gives(code, self.probes, self.values)]
        if not codes:
            raise InputError(
                f"This model needs the basis {self.name!r}, which is not installed, or gives other "
                "values than it did. Install its package, or in Python give it to load as basis=."
            )
        centre = self.probes.mean(axis=1, keepdims=True)
        further = centre + _FURTHER * (self.probes - centre)
        if codes[1:]:
            expected = _evaluated(codes[0], self.name, further, self.arrays)
        else:
            expected = None
        if not all(self._gives(code, further, expected) for code in codes[1:]):
            raise InputError(
                f"Several bases that you have used could be this model's {self.name!r}. Give its "
                "own to load as basis=."
            )
        return codes[0]

    @property
    def user_code(self) -> Any:
        return self.code

    def check_code(self) -> None:
        if not self._gives(self.code, self.probes, self.values):
            raise InputError(
                f"The basis {self.name!r} gives other values than it did in the fit. Undo the "
                "change to it, or fit again."
            )

    def _gives(self, code: Any, z: Floats, expected: Any) -> bool:
        try:
            found = _evaluated(code, self.name, z, self.arrays)
        except InputError:
            return False
        tolerance = _SAME * np.abs(self.values).max(axis=1, keepdims=True)
        return found.shape == expected.shape and np.allclose(
            found, expected, _SAME, tolerance, True
        )

    def add_to(self, out: Floats, history: Floats, now: int) -> None:
        z = self.embedding.gather(history, now, np.arange(out.shape[1]))  # (tap, site, member)
        values = _evaluated(self.code, self.name, z.reshape(len(z), -1), self.arrays)
        centred = (values - self.mean[:, None]).reshape(-1, *z.shape[1:])
        out[self.outputs] += (self.weights @ centred.swapaxes(0, 1)).swapaxes(0, 1)

    def check(self) -> None:
        require(isinstance(self.name, str) and self.values.size > 0, "an outside basis")
        require(
            sum(array.size for array in self.arrays.values()) == len(self.numbers), "its arrays"
        )
        require(self.code is not None, "its code")


def _adapted(code: Any, name: str, z: Floats) -> dict[str, Floats]:
    if not hasattr(code, "adapt"):
        return {}
    try:
        return {str(key): np.array(value, dtype=float) for key, value in code.adapt(z.T).items()}
    except Exception as error:
        raise FunctionError(
            f"adapt of the basis {name} raised {type(error).__name__}: {error}. It must return a "
            "dictionary of arrays."
        ) from error


def _evaluated(code: Any, name: str, z: Floats, arrays: Mapping[str, Floats]) -> Floats:
    """(feature, sample) from (tap, sample). The user's code has the samples first."""
    try:
        with np.errstate(all="ignore"):
            values = np.asarray(getattr(code, "features", code)(z.T.copy(), **arrays), dtype=float)
    except Exception as error:
        raise FunctionError(
            f"The basis {name} raised {type(error).__name__}: {error}, for z of shape {z.T.shape}. "
            "Each row of z is one delay vector."
        ) from error
    if values.ndim != 2 or len(values) != z.shape[1] or not values.shape[1]:
        raise FunctionError(
            f"The basis {name} gave shape {values.shape} for z of shape {z.T.shape}. It must give "
            "one row of features for each row of z."
        )
    return np.ascontiguousarray(values.T)
