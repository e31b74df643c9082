"""Kernel ridge regression with a bump on every sample, for a record that is short enough.

A curved attractor of several dimensions needs that many. With as many centres as samples, one
Cholesky factorisation of the kernel's matrix is much cheaper than gathering features.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from missingdyn.closures.bases.kernel import WIDTHS, KernelBasis, scaled_sample
from missingdyn.closures.bases.protocol import DELAYS, Form, Request, SearchState, beside
from missingdyn.closures.terms import Term
from missingdyn.closures.terms.gaussian import GaussianTerm, bumps
from missingdyn.support.arrays import Floats, Ints, times_in

_MOST_CENTRES = 5000  # the matrix then takes 200 MB, and a second to factorise
_LEAST_PENALTY = 1e-11  # on the diagonal; with less, rounding makes the matrix indefinite
_USUAL_WIDTH = 0.6


class DenseBasis(KernelBasis):
    """y = Σ c_i exp(-|z - z_i|² / 2 width²), where z_i runs over the training samples."""

    ridge = 1e-16
    options = ("width",)
    direct = is_slow = is_variant = True
    first_turn = 6

    def fitted_terms(
        self, request: Request, target: Callable[[Ints], Floats], ridge: float
    ) -> list[Term]:
        """Solve (K + n ridge I) c = y, where K has the bumps of the n samples at one another."""
        from scipy.linalg import lapack

        record = request.record
        embedding = request.embedding
        if not len(embedding):  # only the mean of y is left, and every regression has that
            return []
        scaling, offset, _ = scaled_sample(request, _MOST_CENTRES)
        times = times_in(request.spans, max(1, _MOST_CENTRES // len(request.sites)))
        points = scaling @ embedding.at(record, times, request.sites) + offset[:, None]
        centres = np.ascontiguousarray(points.T)
        y = target(times)[:, request.sites].reshape(record.ny, -1)
        penalty = max(ridge * len(centres), _LEAST_PENALTY)
        failed = True
        while failed:
            matrix = bumps(centres, points).T  # in Fortran order, so that LAPACK copies nothing
            matrix[np.diag_indices(len(centres))] += penalty
            _, weights, failed = lapack.dposv(matrix, y.T, lower=True, overwrite_a=True)
            penalty *= 100
        outputs = np.arange(record.ny)
        weights = weights.T.copy()[None]
        return [GaussianTerm(embedding, outputs, scaling, offset, centres, weights)]

    def size(self, request: Request) -> int:
        return min(_MOST_CENTRES, request.samples)

    def first_forms(self, search: SearchState) -> list[Form]:
        """The tuned kernel, also with the narrower bumps or the longer memory that it affords."""
        if self in search.asked:
            return [Form(self, k * search.delays, width=_USUAL_WIDTH) for k in (1, 2)]
        record = search.record
        is_short = search.samples <= 2 * _MOST_CENTRES
        # Sites, inputs, features and cycles make z too long for its distances to say much.
        is_bare = record.sites == 1 and record.cycle_channels.stop == record.nx + record.ny
        if not (search.plain and search.tuned and is_short and is_bare):
            return []
        same = replace(search.tuned, basis=self, size=None)
        narrower = replace(same, width=min(same.width or _USUAL_WIDTH, _USUAL_WIDTH))
        return [same, narrower, Form(self, 2 * search.delays, width=_USUAL_WIDTH)]

    def changes(self, form: Form, search: SearchState) -> list[dict[str, Any]]:
        """Each try is slow, so it looks only towards more detail."""
        narrower = [{"width": w} for w in beside(WIDTHS, form.width) if w < (form.width or 0)]
        return [*({"delays": d} for d in beside(DELAYS, form.delays) if d > form.delays), *narrower]
