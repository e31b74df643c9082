"""A regression laid out flat, for the compiled loop to evaluate at the sites of one member.

The kernels of the terms fill their vectors with members. With one member, the loop fills them with
sites, taps or centres instead, and for that it needs the same numbers in another order.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from missingdyn.closures.regression import Regression
from missingdyn.closures.terms import Term
from missingdyn.closures.terms.gaussian import GaussianTerm
from missingdyn.closures.terms.linear import LinearTerm
from missingdyn.closures.terms.polynomial import STEMS_AT_ONCE, HermiteTerm
from missingdyn.closures.terms.products import ProductTerm
from missingdyn.support.arrays import Floats, Ints, chunks
from missingdyn.support.simd import LANES, padded

LINEAR, HERMITE, GAUSSIAN, PRODUCTS = range(4)
_SIZES = ("regression", "kind", "taps", "rows", "groups", "window", "outputs", "count", "width")
_INTEGER_PLACES = ("where", "targets", "structure")
_REAL_PLACES = ("matrix", "offset", "shape", "weights", "masses")
# Each term first projects z on `rows` directions. Then `count` stems, centres or products follow.
ENTRY = np.dtype(
    [(name, np.int64) for name in (*_SIZES, "shared", *_INTEGER_PLACES, *_REAL_PLACES)]
)


class Tape(NamedTuple):
    """Each entry describes a term. Its places are indices into `integers` and `reals`."""

    entries: Any
    integers: Ints
    reals: Floats
    scratch: int  # how many numbers an evaluation needs for its own use


def tape_of(regressions: Sequence[Regression], channels: int, sites: int) -> Tape | None:
    """None if some term is of a kind that the loop does not know."""
    integers = _Store(np.int64)
    reals = _Store(np.float64)
    terms = [(k, term) for k, each in enumerate(regressions) for term in each.terms]
    entries = np.zeros(len(terms), ENTRY)
    scratch = 0
    for entry, (regression, term) in zip(entries, terms, strict=True):
        if type(term) not in _LAYOUTS:
            return None
        fields = _LAYOUTS[type(term)](term, sites) | {"regression": regression}
        fields |= _projection(term, fields["matrix"], channels, sites)
        for name, value in fields.items():
            store = integers if name in _INTEGER_PLACES else reals
            if name in _INTEGER_PLACES + _REAL_PLACES:
                entry[name] = store.add(value)
            else:
                entry[name] = value
        scratch = max(scratch, _scratch_size(entry, sites))
    return Tape(entries, integers.joined(), reals.joined(), scratch)


def _scratch_size(entry: Any, sites: int) -> int:
    """Room for the intermediate values of a term of any kind, and one vector to spare."""
    projections = entry["rows"] * padded(sites)
    polynomials = entry["rows"] * entry["width"] * LANES
    stems_or_centres = entry["count"] * LANES
    return int(projections + polynomials + stems_or_centres + entry["taps"] + LANES)


class _Store:
    """Arrays end to end, each at the start of a cache line and followed by some zeros."""

    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        self.parts: list[tuple[int, Any]] = []
        self.size = LANES

    def add(self, array: Any) -> int:
        place = self.size
        self.parts.append((place, np.ravel(array)))
        self.size += padded(np.size(array)) + LANES
        return place

    def joined(self) -> Any:
        out = aligned(self.size).view(self.dtype)
        for place, values in self.parts:
            out[place : place + len(values)] = values
        return out


def aligned(size: int) -> Floats:
    """Zeros that start on a cache line, so that no vector straddles two."""
    spare = np.zeros(size + LANES)
    skip = -(spare.ctypes.data // spare.itemsize) % LANES
    return spare[skip : skip + size]


def _projection(term: Term, matrix: Floats, channels: int, sites: int) -> dict[str, Any]:
    """`where` is the place of each tap in a flat history, counted from the present."""
    embedding = term.embedding
    rows = embedding.channels - embedding.lags * channels
    where = rows * sites + embedding.sources(sites)
    groups, count, taps = matrix.shape
    fields = {"taps": taps, "rows": count, "groups": groups, "where": where}
    fields |= {"outputs": len(term.outputs), "targets": term.outputs}
    window = padded(int(np.ptp(where)) + 1) if where.size else 0
    if sites == 1 and LANES < window < LANES * taps and not isinstance(term, ProductTerm):
        # So many of the values in the window are taps that it is quicker to read them all.
        first = where.max() + 1 - window
        dense = np.zeros((count, window))
        np.add.at(dense.T, where[0] - first, matrix[0].T)
        fields |= {"window": window, "matrix": dense, "where": np.array([first])}
    return fields


def _linear_entry(term: LinearTerm, sites: int) -> dict[str, Any]:
    return {"kind": LINEAR, "matrix": term.weights, "offset": term.offset}


def _hermite_entry(term: HermiteTerm, sites: int) -> dict[str, Any]:
    """A polynomial's entry on the tape. Its coefficients have the sites on their last axis."""
    groups, _, count, width = term.coefficients.shape
    extra = -count % STEMS_AT_ONCE if count > 1 else 0
    stems = np.pad(np.stack(term.stems), [(0, 0), (0, extra)])
    coefficients = np.pad(term.coefficients, [(0, 0), (0, 0), (0, extra), (0, 0)])
    coefficients = np.moveaxis(coefficients, 0, -1)
    if groups == 1:
        blocks = [coefficients.repeat(min(sites, LANES), axis=-1)]
    else:
        blocks = [coefficients[..., first:stop] for first, stop in chunks([(0, sites)], LANES)]
    box = np.zeros((*term.box.shape[1:], padded(sites)))
    box[..., :sites] = np.moveaxis(term.box, 0, -1)
    up = 1 / np.sqrt(np.arange(1.0, width + 1))
    recurrence = np.stack([up, -np.sqrt(np.arange(width)) * up], axis=1)
    return {
        "kind": HERMITE,
        "matrix": term.whitening,
        "offset": term.offset,
        "count": count + extra,
        "width": width,
        "shared": groups == 1,
        "structure": stems.T,
        "shape": np.concatenate([box.ravel(), recurrence.ravel()]),
        "weights": np.concatenate([block.ravel() for block in blocks]),
    }


def _gaussian_entry(term: GaussianTerm, sites: int) -> dict[str, Any]:
    centres, levels, weights, masses = term.padded
    fields = {
        "kind": GAUSSIAN,
        "matrix": term.scaling[None],
        "offset": term.offset,
        "count": len(centres),
        "shared": len(weights) == 1,
        "shape": np.vstack([levels, centres.T]),
        "weights": weights,
    }
    if len(masses):
        return fields | {"masses": masses}
    return fields


def _products_entry(term: ProductTerm, sites: int) -> dict[str, Any]:
    return {
        "kind": PRODUCTS,
        "matrix": 1 / term.scale[None, None],
        "offset": term.mean,
        "count": len(term.factors),
        "width": term.factors.shape[1],
        "shared": len(term.weights) == 1,
        "structure": term.factors,
        "weights": term.weights,
    }


_LAYOUTS: dict[type, Any] = {
    LinearTerm: _linear_entry,
    HermiteTerm: _hermite_entry,
    GaussianTerm: _gaussian_entry,
    ProductTerm: _products_entry,
}
