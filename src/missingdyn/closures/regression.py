"""A fitted function of z with several outputs: a sum of terms."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from math import prod
from typing import Any

import numpy as np

from missingdyn.closures.bases.protocol import Features
from missingdyn.closures.embedding import Embedding
from missingdyn.closures.terms import Term
from missingdyn.closures.terms.linear import LinearTerm
from missingdyn.data.grid import Grid
from missingdyn.data.record import Record
from missingdyn.support.arrays import Floats, Ints, chunks
from missingdyn.support.c_source import CSource
from missingdyn.support.schema import part, require, stored, stored_fields
from missingdyn.support.simd import padded

_BUFFER_VALUES = 2**20


@part("regression")
@dataclass(frozen=True)
class Regression:
    """The mean of y given z, as the sum of `terms`. It has `outputs` channels."""

    outputs: int = stored("outputs")
    terms: tuple[Term, ...] = stored("terms")

    @classmethod
    def of(
        cls, sets: Sequence[Features], coefficients: Floats, intercept: Floats, outputs: Ints
    ) -> "Regression":
        """`coefficients @ features + intercept`, for the given outputs."""
        nothing = np.empty((1, len(outputs), 0))
        constant = LinearTerm(Embedding.of([], []), outputs, nothing, intercept[None].copy())
        shares = np.split(coefficients, np.cumsum([each.size for each in sets]), axis=1)
        terms = [each.term(share, outputs) for each, share in zip(sets, shares, strict=False)]
        return cls(len(outputs), (constant, *terms))

    @cached_property
    def embedding(self) -> Embedding:
        """The entries of z that any term reads; some may come twice."""
        return reduce(Embedding.__add__, (term.embedding for term in self.terms))

    @cached_property
    def depth(self) -> int:
        return self.embedding.depth

    @property
    def spectral(self) -> bool:
        return any(term.spectral for term in self.terms)

    @cached_property
    def _split(self) -> tuple[Floats, list[Term]]:
        """The constant terms summed, (output, 1, 1), and the rest. It saves a call a step."""
        constant = np.zeros((self.outputs, 1, 1))
        varying = []
        for term in self.terms:
            if isinstance(term, LinearTerm) and len(term.embedding) == 0 and len(term.offset) == 1:
                constant[term.outputs, 0, 0] += term.offset[0]
            else:
                varying.append(term)
        return constant, varying

    def __call__(self, history: Floats, now: int) -> Floats:
        """Evaluate on a contiguous ring buffer whose members fill whole vectors."""
        constant, varying = self._split
        out = np.empty((self.outputs, *history.shape[2:]))
        out[:] = constant
        for term in varying:
            term.add_to(out, history, now)
        return out

    def at(self, record: Record, times: Ints) -> Floats:
        """Evaluate at times of a record: (output, site, time)."""
        out = np.empty((self.outputs, record.sites, len(times)))
        constant, varying = self._split
        if not varying:
            out[:] = constant
            return out
        shape = (self.depth + 1, *record.values.shape[:2])
        history = np.zeros((*shape, padded(min(len(times), _BUFFER_VALUES // prod(shape)) + 1)))
        lags = np.unique(self.embedding.lags)
        for first, stop in chunks([(0, len(times))], history.shape[-1]):
            needed = record.values[:, :, times[first:stop] - lags[:, None]]
            history[self.depth - lags, ..., : stop - first] = np.moveaxis(needed, 2, 0)
            out[..., first:stop] = self(history, self.depth)[..., : stop - first]
        return out

    def c_code(self, c: CSource) -> str:
        """Statements that fill `out` with its value at `time`."""
        cleared = f"memset(out, 0, {self.outputs} * SITES * sizeof *out);"
        return "\n".join([cleared, *(term.c_code(c) for term in self.terms)])

    def check(self, outputs: int, channels: int, grid: Grid) -> None:
        """Compiled code checks no bounds, so whatever comes from a file passes here first."""
        require(type(self.outputs) is int and self.outputs == outputs, "the number of outputs")
        require(len(self.terms) > 0, "the terms")
        for term in self.terms:
            require(isinstance(term, Term), "the kind of a term")
            term.embedding.check(channels, grid)
            require(((term.outputs >= 0) & (term.outputs < outputs)).all(), "a term's outputs")
            require(all(size == len(term.embedding) for size in _sizes(term, "tap")), "the taps")
            require(_sizes(term, "group") <= {1, grid.sites}, "a term's number of sites")
            require(getattr(term, "grid", grid) == grid, "a term's grid")
            term.check()


def per_site(regressions: Sequence[Regression], which: Ints) -> Regression:
    """Give each site the regression that `which` names, along the group axis."""

    def stacked(terms: Sequence[Any]) -> Term:
        names = [f.name for f in stored_fields(terms[0]) if "group" in f.metadata["dims"]]
        arrays = {name: np.concatenate([getattr(t, name) for t in terms])[which] for name in names}
        return replace(terms[0], **arrays)

    if len(regressions) == 1:
        return regressions[0]
    columns = zip(*(regression.terms for regression in regressions), strict=True)
    return Regression(regressions[0].outputs, tuple(map(stacked, columns)))


def _sizes(term: Any, dim: str) -> set[int]:
    having = [f for f in stored_fields(term) if dim in f.metadata["dims"]]
    return {getattr(term, f.name).shape[f.metadata["dims"].index(dim)] for f in having}
