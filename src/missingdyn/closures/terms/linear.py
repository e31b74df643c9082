"""A linear function of z."""

from dataclasses import dataclass

from missingdyn.closures.embedding import Embedding
from missingdyn.closures.terms import Term
from missingdyn.support.arrays import Floats, Ints
from missingdyn.support.schema import part, stored


@part("linear term")
@dataclass(frozen=True)
class LinearTerm(Term):
    curved = False

    embedding: Embedding = stored("embedding")
    outputs: Ints = stored("outputs", "output", whole=True)
    weights: Floats = stored("weights", "group", "output", "tap")
    offset: Floats = stored("offset", "group", "output")

    def add_to(self, out: Floats, history: Floats, now: int) -> None:
        self.embedding.project(history, now, self.weights, self.offset, out, self.outputs)
