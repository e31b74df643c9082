"""A few products of the entries of z, picked from all those of low degree.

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
from missingdyn.closures.embedding import Embedding
from missingdyn.closures.estimator import Problem
from missingdyn.closures.subsets import best_subsets
from missingdyn.closures.terms.polynomial import term_count
from missingdyn.support.arrays import thinned

_DELAYS = (1, 2, 4, 7)
_SIZES = (3, 6, 12, 24, 40)
_LARGEST_SIZE = 100  # it takes a second or two to pick so many
_HIGHEST_DEGREE = 3  # of most equations of physics; a higher one extrapolates wildly
_MOST_PRODUCTS = 900  # among which the few are picked
_ROWS = 20_000  # on which they are picked; the sums then take half a second
_SAMPLES_PER_PRODUCT = 20


class SparseBasis(Basis):
    """y = a + b · z + Σ c_i z_j z_k …, for a few chosen products."""

    name = "products"
    options = ("degree", "centres")
    accumulates = extrapolates = True
    fenced = False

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
        if form.size != _SIZES[-1]:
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
