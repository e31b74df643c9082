"""A few products of the entries of z, picked one by one from all those of low degree.

They are never clamped, so if the system has that form, they hold beyond the data.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from missingdyn.closures.bases.pod import Pod
from missingdyn.closures.bases.products import Products
from missingdyn.closures.bases.protocol import (
    DELAYS,
    Basis,
    Features,
    Form,
    Request,
    SearchState,
    Style,
    beside,
)
from missingdyn.closures.estimator import Problem
from missingdyn.closures.least_squares import Sums
from missingdyn.closures.terms.polynomial import term_count
from missingdyn.support.arrays import thinned

_DELAYS = (1, 2, 4, 7)
_SIZES = (3, 6, 12, 24, 40)
_HIGHEST_DEGREE = 3  # of most equations of physics; a higher one extrapolates wildly
_MOST_PRODUCTS = 900  # among which the few are picked
_ROWS = 20_000  # on which they are picked; the sums then take half a second
_SAMPLES_PER_PRODUCT = 20
_COLLINEAR = 1e-11  # a product with less of its variance left is explained by the others
_ROUNDING = 1e-14  # of the variance of y


class SparseBasis(Basis):
    """y = a + b · z + Σ c_i z_j z_k …, for a few chosen products.

    See Chen, Billings and Luo, Int. J. Control 50 (1989) 1873.
    """

    name = "products"
    options = ("degree", "centres")
    accumulates = extrapolates = True
    fenced = False

    def features(self, request: Request) -> list[Features]:
        return [Pod.of(request.embedding, request.record), *self.beside_linear(request)]

    def beside_linear(self, request: Request) -> list[Features]:
        key = self.name, request.embedding.taps.tobytes(), request.degree
        if key not in request.memo:
            request.memo[key] = _ranked(request)
        library, order = request.memo[key]
        if order:
            return [Products.of(library.plain, library.factors[order[: request.centres]])]
        return []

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

    def describe(self, form: Form) -> str:
        return f"up to {form.size} products {self.reach_of(form)}"


def _ranked(request: Request) -> tuple[Products | None, list[int]]:
    """All products of as high a degree as is affordable, and the most useful ones in order."""
    z = request.embedding
    record = request.record
    offered = range(2, (request.degree or _HIGHEST_DEGREE) + 1)
    degrees = [degree for degree in offered if term_count(len(z), degree, True) <= _MOST_PRODUCTS]
    if not degrees:
        return None, []
    linear = Pod.of(z, record)
    library = Products.up_to(degrees[-1], z, record)
    sites = record.geometry.edge_classes(max(1, z.distances.max()))[0]
    problem = Problem(record, [linear, library], np.arange(record.ny), sites)
    sums = problem.sums(thinned(request.spans, 1 + _ROWS // len(sites)))
    most = min(_SIZES[-1], sums.count // _SAMPLES_PER_PRODUCT)
    return library, forward_selection(sums, linear.size, record.ny, most)


def forward_selection(sums: Sums, kept: int, targets: int, most: int) -> list[int]:
    """Orthogonal least squares: after the first `kept` features, add the most useful at each turn.

    Returns their places among the others.
    """
    rest = sums.covariance()
    size = len(sums.first) - targets
    least = _COLLINEAR * np.diag(rest)[:size]

    def remove(feature: int) -> None:
        if rest[feature, feature] > least[feature]:
            rest[...] -= np.outer(rest[feature], rest[feature] / rest[feature, feature])

    for feature in range(kept):
        remove(feature)
    order: list[int] = []
    while len(order) < most and np.trace(rest[size:, size:]) > _ROUNDING * targets:
        variances = np.diag(rest)[:size]
        gains = (rest[size:, :size] ** 2).sum(axis=0) / np.where(
            variances > least, variances, np.inf
        )
        if gains.max() <= 0:
            break
        remove(int(gains.argmax()))
        order.append(int(gains.argmax()) - kept)
    return order
