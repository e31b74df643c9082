"""A user's own basis: a function of z, or an object with `features` and perhaps `adapt`.

A model file holds its name, its arrays and its values at some z, and never its code.
"""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from math import prod
from typing import Any

import numpy as np

from missingdyn.closures.bases import BASES
from missingdyn.closures.bases.protocol import Basis, Features, Request
from missingdyn.closures.embedding import Embedding
from missingdyn.closures.terms import Term
from missingdyn.support.arrays import Floats, Ints, evenly
from missingdyn.support.errors import FunctionError, InputError
from missingdyn.support.schema import part, require, stored

_SAMPLES_TO_ADAPT, _PROBES = 20_000, 8
_SAME = 1e-7  # relative; it allows for another order of the same operations
_GIVEN: list[Any] = []  # those that this process was handed, which a loaded model may need


def remember(code: Any) -> None:
    if not any(code is each for each in _GIVEN):
        _GIVEN.append(code)


class OutsideBasis(Basis):
    equation = "y = a + c · features(z)"
    citation = "the user's own"
    options = ()
    fenced = False

    def __init__(self, code: Any, name: str | None = None) -> None:
        remember(code)
        self.code = code() if isinstance(code, type) else code
        self.name = name or getattr(code, "__name__", type(code).__name__)

    def features(self, request: Request) -> list[Features]:
        z = request.embedding.few(request.record, request.spans, request.sites, _SAMPLES_TO_ADAPT)
        arrays = _adapted(self.code, self.name, z)
        values = _evaluated(self.code, self.name, z, arrays)
        if not np.isfinite(values).all():
            raise InputError(
                f"The basis {self.name} gives NaN or infinity on the data. Correct it."
            )
        spread = values.std(axis=1)
        scale = np.where(spread > 0, spread, 1.0)
        probes = z[:, evenly(np.arange(z.shape[1]), _PROBES)]
        return [_Adapted(self, request.embedding, arrays, values.mean(axis=1), scale, probes)]


@dataclass(frozen=True)
class _Adapted:
    """The features are standardised, so that a ridge treats them alike."""

    basis: OutsideBasis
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

    def term(self, coefficients: Floats, outputs: Ints) -> "OutsideTerm":
        code, name = self.basis.code, self.basis.name
        shapes = json.dumps({key: array.shape for key, array in self.arrays.items()})
        numbers = np.concatenate([np.empty(0), *(array.ravel() for array in self.arrays.values())])
        signature = self.probes, _evaluated(code, name, self.probes, self.arrays)
        weights = (coefficients / self.scale)[None]
        return OutsideTerm(
            self.embedding, outputs, name, shapes, numbers, *signature, self.mean, weights, code
        )


@part("outside term")
@dataclass(frozen=True)
class OutsideTerm(Term):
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
        """Of those that are installed or were given, the one that has the stored values."""
        if self.given is not None:
            return self.given
        if self.name in BASES:
            BASES[self.name]  # which loads and remembers one that is installed
        for each in reversed(_GIVEN):
            code = each() if isinstance(each, type) else each
            try:
                found = _evaluated(code, self.name, self.probes, self.arrays)
            except InputError:
                continue
            tolerance = _SAME * np.abs(self.values).max()
            if found.shape == self.values.shape and np.allclose(found, self.values, 0, tolerance):
                return code
        raise InputError(
            f"This model needs the basis {self.name!r}, which is not installed, or gives other "
            "values than it did. Install its package, or in Python give it to load as basis=."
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
