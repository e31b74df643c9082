"""A sum of a few chosen products of the entries of z."""

from dataclasses import dataclass

import numpy as np

from missingdyn.closures.embedding import Embedding
from missingdyn.closures.monomials import Polynomial, affine, constant, product_of, sum_of
from missingdyn.closures.terms import Term, c_of_site
from missingdyn.support.arrays import Floats, Ints
from missingdyn.support.c_source import CSource
from missingdyn.support.compiled import kernel
from missingdyn.support.schema import part, require, stored
from missingdyn.support.simd import LANES, fma, load, splat, store

UNUSED = -1

_C = """
static void add_products(double *out, double *z, int taps, int count, const int *outputs,
                         const double *mean, const double *inverse_scale, int products, int order,
                         const int *factors, const double *weights) {
    for (int k = 0; k < taps; k++) z[k] = (z[k] - mean[k]) * inverse_scale[k];
    for (int p = 0; p < products; p++) {
        double product = 1.0;
        for (int k = p * order; k < (p + 1) * order; k++)
            if (factors[k] >= 0) product *= z[factors[k]];
        for (int o = 0; o < count; o++) {
            double *total = out + outputs[o] * SITES;
            *total = fma(weights[o * products + p], product, *total);
        }
    }
}
"""


@part("product term")
@dataclass(frozen=True)
class ProductTerm(Term):
    """Each row of `factors` lists the entries of (z - mean) / scale in a product, then UNUSED."""

    embedding: Embedding = stored("embedding")
    outputs: Ints = stored("outputs", "output", whole=True)
    mean: Floats = stored("mean", "tap")
    scale: Floats = stored("scale", "tap")
    factors: Ints = stored("factors", "product", "factor", whole=True)
    weights: Floats = stored("weights", "group", "output", "product")

    @property
    def description(self) -> str:
        return f"{len(self.factors)} products"

    def add_to(self, out: Floats, history: Floats, now: int) -> None:
        times = (now - self.embedding.lags) % len(history)
        _add_products(
            history,
            times,
            self.embedding.channels.copy(),
            self.embedding.sources(history.shape[2]),
            self.mean,
            1 / self.scale,
            self.factors,
            self.weights,
            out,
            self.outputs,
        )

    def multiplied_out(self, group: int) -> Polynomial:
        standardised = []
        for tap, mean, scale in zip(self.embedding.listed, self.mean, self.scale, strict=True):
            standardised.append(affine([tap], [1 / scale], -mean / scale))
        products = []
        for factors, weights in zip(self.factors, self.weights[group].T, strict=True):
            product = constant(weights)
            for factor in factors[factors != UNUSED]:
                product = product_of(product, standardised[factor])
            products.append(product)
        return sum_of(products)

    def c_code(self, c: CSource) -> str:
        c.define(_C)
        products, order = self.factors.shape
        weights = c_of_site(c, self.weights)
        return self.c_at_each_site(
            c, "add_products", self.mean, 1 / self.scale, products, order, self.factors, weights
        )

    def check(self) -> None:
        inside = (self.factors >= UNUSED) & (self.factors < len(self.mean))
        require(inside.all(), "the factors of a product")


@kernel
def _add_products(
    history: Floats,
    times: Ints,
    channels: Ints,
    sources: Ints,
    mean: Floats,
    inverse_scale: Floats,
    factors: Ints,
    weights: Floats,
    out: Floats,
    outputs: Ints,
) -> None:
    """Add the weighted products to `out`. Each tap of z is read at its time, channel and source."""
    z = np.empty((len(mean), LANES))
    products = np.empty((len(factors), LANES))
    for site in range(out.shape[1]):
        group = site if len(weights) > 1 else 0
        for i in range(0, out.shape[2], LANES):
            for tap in range(len(mean)):
                value = load(history, (times[tap], channels[tap], sources[site, tap], i))
                store(z, (tap, 0), (value - splat(mean[tap])) * splat(inverse_scale[tap]))
            for p in range(len(factors)):
                value = splat(1.0)
                for k in range(factors.shape[1]):
                    if factors[p, k] != UNUSED:
                        value = value * load(z, (factors[p, k], 0))
                store(products, (p, 0), value)
            for o in range(len(outputs)):
                total = load(out, (outputs[o], site, i))
                for p in range(len(factors)):
                    total = fma(splat(weights[group, o, p]), load(products, (p, 0)), total)
                store(out, (outputs[o], site, i), total)
