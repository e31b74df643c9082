"""A linear function of whole fields, with a matrix for each wavenumber."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from missingdyn.closures.convolution import Convolution
from missingdyn.closures.embedding import Embedding
from missingdyn.closures.terms import Term
from missingdyn.support.arrays import Floats, Ints
from missingdyn.support.c_source import CSource
from missingdyn.support.schema import part, require, stored


@part("fourier term")
@dataclass(frozen=True)
class FourierTerm(Term):
    """Each tap is one field: a channel at a lag."""

    curved = needs_vectors = False
    spectral = True

    embedding: Embedding = stored("embedding")
    outputs: Ints = stored("outputs", "output", whole=True)
    convolution: Convolution = stored("convolution")

    @property
    def description(self) -> str:
        return "a regression for each wavenumber"

    def fields(self, history: Floats, now: int) -> Floats:
        return history[(now - self.embedding.lags) % len(history), self.embedding.channels]

    def add_to(self, out: Floats, history: Floats, now: int) -> None:
        out[self.outputs] += self.convolution(self.fields(history, now))

    def cut(self, reach: int, history: Floats, now: int) -> Self:
        typical = self.fields(history, now)
        return replace(self, convolution=self.convolution.cut(reach, typical))

    def c_code(self, c: CSource) -> str:
        fields = c.own(len(self.embedding) * c.sites)
        copies = []
        for k, (channel, lag) in enumerate(self.embedding.taps[:, :2]):
            source = f"slot(s, time - {lag}) + {channel} * SITES"
            copies.append(f"memcpy({fields} + {k} * SITES, {source}, SITES * sizeof *s);")
        return "\n".join([*copies, self.convolution.c_code(c, "out", self.outputs, fields)])

    def check(self) -> None:
        grid = self.embedding.grid
        require(grid is not None and not np.any(self.embedding.distances), "the fields of a term")
        assert grid is not None
        self.convolution.check(len(self.outputs), len(self.embedding), grid)
