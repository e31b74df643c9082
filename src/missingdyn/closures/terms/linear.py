"""A linear function of z."""

from dataclasses import dataclass

import numpy as np

from missingdyn.closures.embedding import Embedding
from missingdyn.closures.monomials import Polynomial, affine
from missingdyn.closures.terms import Term, c_of_site
from missingdyn.support.arrays import Floats, Ints
from missingdyn.support.c_source import CSource
from missingdyn.support.schema import part, stored
from missingdyn.support.simd import LANES

_C = """
static void add_linear(double *out, const double *z, int taps, int count, const int *outputs,
                       const double *weights, const double *offset) {
    for (int o = 0; o < count; o++) {
        double *total = out + outputs[o] * SITES;
        *total = dot(*total + offset[o], weights + o * taps, z, taps);
    }
}
"""


@part("linear term")
@dataclass(frozen=True)
class LinearTerm(Term):
    """weights @ z + offset, with one group of weights for all sites or one for each."""

    curved = needs_vectors = False

    embedding: Embedding = stored("embedding")
    outputs: Ints = stored("outputs", "output", whole=True)
    weights: Floats = stored("weights", "group", "output", "tap")
    offset: Floats = stored("offset", "group", "output")

    @property
    def description(self) -> str:
        return "a linear function"

    def add_to(self, out: Floats, history: Floats, now: int) -> None:
        if history.shape[-1] % LANES == 0:
            self.embedding.project(history, now, self.weights, self.offset, out, self.outputs)
            return
        z = self.embedding.gather(history, now, np.arange(out.shape[1])).swapaxes(0, 1)
        out[self.outputs] += (self.weights @ z + self.offset[..., None]).swapaxes(0, 1)

    def multiplied_out(self, group: int) -> Polynomial:
        return affine(self.embedding.listed, self.weights[group].T, self.offset[group])

    def c_code(self, c: CSource) -> str:
        c.define(_C)
        weights = c_of_site(c, self.weights)
        offset = c_of_site(c, self.offset)
        return self.c_at_each_site(c, "add_linear", weights, offset)
