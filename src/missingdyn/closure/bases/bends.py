"""A piecewise-linear basis, for dry friction, dead zones and thresholds.

    y = a + b · z + Σ c_jk max(z_j − knot_jk, 0)

See Friedman, Ann. Statist. 19 (1991) 1. Beyond the data, each function goes straight on.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from missingdyn._util.arrays import Floats, Ints
from missingdyn._util.c_source import CSource
from missingdyn._util.netcdf import part, stored
from missingdyn.closure.bases import (
    Basis,
    Features,
    Form,
    Request,
    SearchState,
    Term,
    beside,
    c_of_site,
)
from missingdyn.closure.delay_vector import Embedding

_KNOTS = (4, 8, 16, 32, 64, 128)
_USUAL_KNOTS = 16
_SAMPLES_PER_TERM = 50
_SAMPLES_TO_ADAPT = 20_000
_OUTER_SHARE = 0.1  # of the samples, beyond each last knot; they fix the slope that goes on

_C = """
static void add_bends(double *out, const double *z, int taps, int knots, const double *at,
                      int count, const int *outputs, const double *weights) {
    for (int o = 0; o < count; o++)
        for (int k = 0; k < taps * knots; k++)
            out[outputs[o] * SITES] += *weights++ * fmax(z[k / knots] - at[k], 0.0);
}
"""


class BendsBasis(Basis):
    """y = a + b · z + Σ c_jk max(z_j − knot_jk, 0).

    See Friedman, Ann. Statist. 19 (1991) 1, without products.
    """

    name = "bends"
    options = ("centres",)
    clipped = False

    def features(self, request: Request) -> list[Features]:
        """Equally many samples lie between each knot and the next."""
        z = request.embedding.few(request.record, request.spans, request.sites, _SAMPLES_TO_ADAPT)
        shares = np.linspace(_OUTER_SHARE, 1 - _OUTER_SHARE, request.centres or _USUAL_KNOTS)
        spread = z.std(axis=1)
        knots = np.quantile(z, shares, axis=1).T.copy()
        return [_Bends(request.embedding, knots, np.where(spread > 0, spread, 1.0))]

    def first_forms(self, search: SearchState) -> list[Form]:
        sizes = [
            size for size in _KNOTS if size <= _USUAL_KNOTS and _is_affordable(search, 1, size)
        ]
        return [Form(self, size=max(sizes, default=_KNOTS[0]))]

    def changes(self, form: Form, search: SearchState) -> list[dict[str, Any]]:
        sizes = beside(_KNOTS, form.size)
        return [{"size": size} for size in sizes if _is_affordable(search, form.delays, size)]

    def describe(self, form: Form) -> str:
        return f"lines with {form.size} bends {self.reach_of(form)}"


def _is_affordable(search: SearchState, delays: int, knots: int) -> bool:
    return search.length(delays) * knots * _SAMPLES_PER_TERM <= search.samples


def _hinges(z: Floats, knots: Floats) -> Floats:
    """(tap, knot, sample) from (tap, sample)."""
    return np.maximum(z[:, None] - knots[:, :, None], 0.0)


@dataclass(frozen=True)
class _Bends:
    """The features max(z_j - knot, 0), with `knots` as (tap, knot)."""

    embedding: Embedding
    knots: Floats
    scale: Floats

    @property
    def size(self) -> int:
        return self.knots.size

    def features(self, z: Floats) -> Floats:
        return (_hinges(z, self.knots) / self.scale[:, None, None]).reshape(self.size, -1)

    def term(self, coefficients: Floats, outputs: Ints) -> "BendsTerm":
        weights = coefficients.reshape(-1, *self.knots.shape) / self.scale[:, None]
        return BendsTerm(self.embedding, outputs, self.knots, weights[None])


@part("bends term")
@dataclass(frozen=True)
class BendsTerm(Term):
    """The sum of weights times max(z_j - knot, 0), over all entries of z and their knots."""

    needs_vectors = False

    embedding: Embedding = stored("embedding")
    outputs: Ints = stored("outputs", "output", whole=True)
    knots: Floats = stored("knots", "tap", "knot")
    weights: Floats = stored("weights", "group", "output", "tap", "knot")

    @property
    def description(self) -> str:
        return f"a line with {self.knots.shape[1]} bends in each"

    def add_to(self, out: Floats, history: Floats, now: int) -> None:
        z = self.embedding.gather(history, now, np.arange(out.shape[1]))  # (tap, site, member)
        hinges = _hinges(z.reshape(len(z), -1), self.knots).reshape(-1, *z.shape[1:])
        weights = self.weights.reshape(*self.weights.shape[:2], -1)
        out[self.outputs] += (weights @ hinges.swapaxes(0, 1)).swapaxes(0, 1)

    def c_code(self, c: CSource) -> str:
        c.define(_C)
        taps, count = self.knots.shape
        weights = c_of_site(c, self.weights)
        outputs = self.outputs
        added = c.call(
            "add_bends", "out + site", "z", taps, count, self.knots, len(outputs), outputs, weights
        )
        return self.embedding.c_at_each_site(c, added)
