"""The divergence of a local flux. What leaves one site enters the next, so the sum is zero."""

from dataclasses import dataclass

from missingdyn.closures.embedding import Embedding
from missingdyn.closures.regression import Regression
from missingdyn.closures.terms import Term
from missingdyn.data.grid import Grid
from missingdyn.support.arrays import Floats, Ints
from missingdyn.support.c_source import CSource, block
from missingdyn.support.schema import part, require, stored

C_DIVERGENCE = """
/* `next` has the site across the upper face of each site, or -1 at a wall. */
static void add_divergence(double *out, const double *flux, const int *next) {
    for (int site = 0; site < SITES; site++) {
        if (next[site] < 0) continue;
        out[site] += flux[site];
        out[next[site]] -= flux[site];
    }
}
"""


@part("flux term")
@dataclass(frozen=True)
class FluxTerm(Term):
    """`flux` gives what each site gains through its upper face along one axis of the grid."""

    flux: Regression = stored("flux")
    outputs: Ints = stored("outputs", "output", whole=True)
    grid: Grid = stored("grid")
    axis: int = stored("axis")

    @property
    def embedding(self) -> Embedding:  # type: ignore[override]
        return self.flux.embedding

    @property
    def description(self) -> str:
        kinds = dict.fromkeys(term.description for term in self.flux.terms if len(term.embedding))
        return f"the divergence of a flux that is {' and '.join(kinds)}"

    def add_to(self, out: Floats, history: Floats, now: int) -> None:
        out[self.outputs] += self.grid.divergence(self.flux(history, now), self.axis)

    def c_code(self, c: CSource) -> str:
        c.define(C_DIVERGENCE)
        flux = c.own(len(self.outputs) * c.sites)
        across = c.table(self.grid.across[self.axis])
        statements = [block("", f"double *out = {flux};", self.flux.c_code(c))]
        for k, output in enumerate(self.outputs):
            own_out = f"out + {output} * SITES"
            own_flux = f"{flux} + {k} * SITES"
            statements.append(c.call("add_divergence", own_out, own_flux, across))
        return "\n".join(statements)

    def check(self) -> None:
        require(self.axis in range(len(self.grid.shape)), "the axis of a flux")
        # Whether the channels exist is checked for the whole embedding.
        channels = int(self.embedding.channels.max(initial=0)) + 1
        self.flux.check(len(self.outputs), channels, self.grid)
