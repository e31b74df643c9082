"""A sparse polynomial: a few products of the entries of z, picked from all those of low degree.

    y = a + b · z + Σ c_i z_j z_k …

They are added one at a time (Chen, Billings and Luo, Int. J. Control 50 (1989) 1873). An early pick
often only stands in for several true ones, so picks are then exchanged while that lowers the error.
They are never clamped, so if the system has that form, they hold beyond the data. Products with
the waves of a cycle give coefficients that follow it.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement, product
from typing import Any

import numpy as np

from missingdyn._util.arrays import Floats, Ints, thinned
from missingdyn._util.c_source import CSource
from missingdyn._util.jit import LANES, fma, jit, load, splat, store
from missingdyn._util.netcdf import part, require, stored
from missingdyn.closure.bases import (
    DELAYS,
    Basis,
    Features,
    Form,
    Polynomial,
    Request,
    SearchState,
    Style,
    Term,
    affine,
    beside,
    c_of_site,
    constant,
    product_of,
    sum_of,
)
from missingdyn.closure.bases.hermite import term_count
from missingdyn.closure.bases.pod import Pod
from missingdyn.closure.delay_vector import Embedding
from missingdyn.closure.regression import Problem, Sums
from missingdyn.data.record import Record, cycle_harmonics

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

_COLLINEAR = 1e-11  # a feature with less of its variance left is explained by the others
_ROUNDING = 1e-14  # of the variance of a target
_WORTH_AN_EXCHANGE = 0.01  # of the squared error; a smaller gain may well be chance

_DELAYS = (1, 2, 4, 7)
_SIZES = (3, 6, 12, 24, 40)
_LARGEST_SIZE = 100  # it takes a second or two to pick so many
_HIGHEST_DEGREE = 3  # of most equations of physics; a higher one extrapolates wildly
_MOST_PRODUCTS = 900  # among which the few are picked
_ROWS = 20_000  # on which they are picked; the sums then take half a second
_SAMPLES_PER_PRODUCT = 20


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


@jit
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


@dataclass(frozen=True)
class Products:
    """Features that are products of standardised z. Each row of `factors` lists one's entries."""

    plain: Pod
    factors: Ints

    @classmethod
    def of(cls, plain: Pod, products: Iterable[Sequence[int]]) -> "Products":
        """Each product lists entries of z. Entries that none of them uses are dropped."""
        rows = [[tap for tap in row if tap != UNUSED] for row in products]
        used = np.unique(np.concatenate(rows))
        factors = np.full((len(rows), max(map(len, rows))), UNUSED)
        for factor, row in zip(factors, rows, strict=True):
            factor[: len(row)] = np.searchsorted(used, row)
        return cls(Pod(plain.embedding.only(used), plain.mean[used], plain.scale[used]), factors)

    @classmethod
    def up_to(cls, degree: int, embedding: Embedding, record: Record) -> "Products":
        """All products of two to `degree` entries."""
        taps = range(len(embedding))
        orders = range(2, degree + 1)
        rows = [row for order in orders for row in combinations_with_replacement(taps, order)]
        return cls.of(Pod.of(embedding, record), rows)

    @classmethod
    def seasonal(cls, embedding: Embedding, record: Record, periods: Sequence[float]) -> "Products":
        """Each entry of z times the cosine and the sine of each period."""
        waves = wave_embedding(record, periods, most_harmonics=1)
        rows = product(range(len(embedding)), range(len(embedding), len(embedding + waves)))
        return cls.of(Pod.of(embedding + waves, record), rows)

    @property
    def embedding(self) -> Embedding:
        return self.plain.embedding

    @property
    def size(self) -> int:
        return len(self.factors)

    def features(self, z: Floats) -> Floats:
        table = np.vstack([self.plain.features(z), np.ones(z.shape[1])])  # UNUSED reads the ones
        out = table[self.factors[:, 0]]
        for column in self.factors.T[1:]:
            out *= table[column]
        return out

    def term(self, coefficients: Floats, outputs: Ints) -> ProductTerm:
        weights = np.ascontiguousarray(coefficients)[None]
        plain = self.plain
        return ProductTerm(self.embedding, outputs, plain.mean, plain.scale, self.factors, weights)


def wave_embedding(
    record: Record, periods: Sequence[float], most_harmonics: float = np.inf
) -> Embedding:
    """The record's channels for some of its periods."""
    pairs = np.reshape(record.cycle_channels, (-1, 2))
    harmonics = zip(cycle_harmonics(record.periods, record.dt), pairs, strict=True)
    wanted = [pair for (period, k), pair in harmonics if period in periods and k <= most_harmonics]
    return Embedding.around(record, np.ravel(wanted), [0])


def best_subsets(sums: Sums, kept: int, targets: int, most: int) -> list[list[int]]:
    """A subset of each size up to `most`, for a regression that has the first `kept` features.

    Each lists places among the other features.
    """
    covariance = sums.covariance()
    least_variances = _COLLINEAR * np.diag(covariance)
    for feature in range(kept):
        variance = covariance[feature, feature]
        if variance > least_variances[feature]:
            covariance -= np.outer(covariance[feature], covariance[feature] / variance)
    covariance = covariance[kept:, kept:]
    least_variances = least_variances[kept:-targets]

    subsets: list[list[int]] = []
    fit = _SubsetFit(covariance, least_variances, [])
    while len(subsets) < most and fit.error > _ROUNDING * targets:
        larger = fit.with_best_addition()
        if larger is None:
            break
        fit = larger
        while better := fit.with_best_exchange():
            fit = better
        subsets.append(fit.picked)
    return subsets


class _SubsetFit:
    """The regression on the `picked` features, and what it leaves of the others and the targets.

    `covariance` is that of all features, and then of the targets.

    Attributes:
        variances: (feature,), of what is left of each.
        with_targets: (target, feature): the covariance of what is left of both.
        error: The variance that is left of the targets, summed.
    """

    def __init__(self, covariance: Floats, least_variances: Floats, picked: list[int]) -> None:
        from scipy.linalg import solve_triangular

        self.covariance = covariance
        self.least_variances = least_variances
        self.picked = picked
        size = len(least_variances)
        root = np.linalg.cholesky(covariance[np.ix_(picked, picked)])
        # It turns the picks into uncorrelated directions of variance 1.
        self._whitening = solve_triangular(root, np.eye(len(picked)), lower=True)
        self._along = solve_triangular(root, covariance[picked], lower=True)
        left = np.diag(covariance) - (self._along**2).sum(axis=0)
        explained = self._along[:, size:].T @ self._along[:, :size]
        self.variances = left[:size]
        self.with_targets = covariance[size:, :size] - explained
        self.error = float(left[size:].sum())

    def with_best_addition(self) -> "_SubsetFit | None":
        """None if every other feature only repeats the picks."""
        gains = self._gains(self.with_targets, self.variances)
        if gains.max() <= 0:
            return None
        return self._of([*self.picked, int(gains.argmax())])

    def with_best_exchange(self) -> "_SubsetFit | None":
        """None unless another feature in the place of one pick is clearly better."""
        size = len(self.variances)
        # Without a pick, the fit loses the one direction that no other pick has a part in.
        own_directions = self._whitening / np.linalg.norm(self._whitening, axis=0)
        freed = own_directions.T @ self._along
        of_features = freed[:, :size]  # (pick, feature)
        of_targets = freed[:, size:]  # (pick, target)
        with_targets = self.with_targets + of_targets[:, :, None] * of_features[:, None, :]
        gains = self._gains(with_targets, self.variances + of_features**2)
        gains -= (of_targets**2).sum(axis=1, keepdims=True)
        place, feature = np.unravel_index(gains.argmax(), gains.shape)
        picked = list(self.picked)
        picked[place] = int(feature)
        # The gain is worked out anew, since rounding can promise one that is not there.
        other = self._of(picked)
        if other and max(other.error, _ROUNDING) < (1 - _WORTH_AN_EXCHANGE) * self.error:
            return other
        return None

    def _gains(self, with_targets: Floats, variances: Floats) -> Floats:
        """How much each feature would take off the error. A repeat of the picks takes nothing."""
        divisors = np.where(variances > self.least_variances, variances, np.inf)
        return (with_targets**2).sum(axis=-2) / divisors

    def _of(self, picked: list[int]) -> "_SubsetFit | None":
        try:
            return _SubsetFit(self.covariance, self.least_variances, picked)
        except np.linalg.LinAlgError:  # they are collinear, to rounding
            return None


class ProductsBasis(Basis):
    """y = a + b · z + Σ c_i z_j z_k …, for a few chosen products."""

    name = "products"
    options = ("degree", "centres")
    accumulates = extrapolates = True
    clipped = False

    def features(self, request: Request) -> list[Features]:
        return [Pod.of(request.embedding, request.record), *self.beside_linear(request)]

    def beside_linear(self, request: Request) -> list[Features]:
        most = max(_SIZES[-1], request.centres or 0)  # one selection serves every smaller size
        key = self.name, request.embedding.taps.tobytes(), request.degree, most
        if key not in request.memo:
            request.memo[key] = _library_and_subsets(request, most)
        library, subsets = request.memo[key]
        if not subsets:
            return []
        picked = subsets[: request.centres][-1]
        return [Products.of(library.plain, library.factors[picked])]

    def first_forms(self, search: SearchState) -> list[Form]:
        """A few and many, of each of some delay vectors."""
        shapes = [Form(self, delays) for delays in _DELAYS]
        if search.record.sites > 1:
            shapes = [Form(self, neighbours=count, style=Style.X) for count in (1, 2)]
            shapes.append(Form(self, 2, neighbours=1))
        return [replace(shape, size=size) for shape in shapes for size in (12, _SIZES[-1])]

    def changes(self, form: Form, search: SearchState) -> list[dict[str, Any]]:
        changes: list[dict[str, Any]] = [{"size": size} for size in beside(_SIZES, form.size)]
        if search.record.sites > 1:
            changes += [{"neighbours": count} for count in beside(range(1, 5), form.neighbours)]
        return changes + [{"delays": each} for each in beside(DELAYS[:7], form.delays)]

    def enlargements(self, form: Form, search: SearchState) -> list[dict[str, Any]]:
        """Not with inputs: they can take x beyond the data, where so many products run wild."""
        if form.size != _SIZES[-1] or search.record.n_inputs:
            return []
        if search.record.sites > 1:  # a narrow stencil has too few products to pick from
            return [{"size": _LARGEST_SIZE, "neighbours": form.neighbours + 1}]
        return [{"size": _LARGEST_SIZE}]

    def describe(self, form: Form) -> str:
        return f"up to {form.size} products {self.reach_of(form)}"


def _library_and_subsets(request: Request, most: int) -> tuple[Products | None, list[list[int]]]:
    """All products of as high a degree as is affordable, and the best one, two, three and so on."""
    z = request.embedding
    record = request.record
    offered = range(2, (request.degree or _HIGHEST_DEGREE) + 1)
    degrees = [degree for degree in offered if term_count(len(z), degree, True) <= _MOST_PRODUCTS]
    if not degrees:
        return None, []
    # The regression will have the user's features too, so no product should stand in for one.
    features = Embedding.around(record, record.feature_channels, [z.lags.min()], z.distances.max())
    linear = Pod.of(z + features, record)
    library = Products.up_to(degrees[-1], z, record)
    sites = record.geometry.edge_classes(max(1, z.distances.max()))[0]
    problem = Problem(record, [linear, library], np.arange(record.ny), sites)
    sums = problem.sums(thinned(request.spans, 1 + _ROWS // len(sites)))
    most = min(most, sums.count // _SAMPLES_PER_PRODUCT)
    return library, best_subsets(sums, linear.size, record.ny, most)
