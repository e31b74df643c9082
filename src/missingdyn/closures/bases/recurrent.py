"""Terms that read the estimate g of a recurrent network, which `learning/networks.py` trains."""

from collections.abc import Callable
from typing import Any

import numpy as np

from missingdyn.closures.bases.pod import Pod
from missingdyn.closures.bases.protocol import Basis, Features, Form, Request, SearchState, beside
from missingdyn.closures.embedding import Embedding
from missingdyn.closures.least_squares import Sums
from missingdyn.closures.terms import Term
from missingdyn.closures.terms.linear import LinearTerm
from missingdyn.data.record import Record
from missingdyn.support.arrays import Floats, Ints, times_in
from missingdyn.support.errors import spelled

_DELAYS = (1, 2, 3, 5, 9)
_SAMPLES = 100_000


def estimates_x(record: Record) -> bool:
    """Whether the network is to give the next x from the inputs alone, or else y from x too."""
    return record.moved_by == "y" and record.n_inputs > 0 and not record.rules.angles


class RecurrentBasis(Basis):
    """It trusts the network, and corrects it by its latest misses, so a long run follows it.

    y = g + Σ a_k (y − g)(t − k).

    See Harlim, Jiang, Liang and Yang, arXiv:1910.05861.
    """

    name = "recurrent"
    ridge = 1e-8
    options = ("hidden",)
    tunable = direct = reads_network = True
    fenced = False

    def obstacle(self, record: Record) -> str | None:
        if record.rules.conserved and not record.geometry.wraps:
            return (
                f"On a grid with edges, {spelled('conserve')} needs a flux, which a recurrent "
                "network does not give. Leave out one of them."
            )
        return None

    def features(self, request: Request) -> list[Features]:
        z = request.embedding
        estimate = Embedding.around(
            request.record, request.record.learnt_channels, np.unique([0, *z.lags])
        )
        return [Pod.of(estimate, request.record)]

    def fitted_terms(
        self, request: Request, target: Callable[[Ints], Floats], ridge: float
    ) -> list[Term]:
        """One linear term: the estimate in full, plus a fitted share of each recent miss."""
        record = request.record
        count = request.record.ny
        lags = range(min(request.embedding.depth, _DELAYS[-1]))
        of_x = estimates_x(record)
        # Each miss is a value, less the estimate that was made of it.
        if of_x:
            values = Embedding.around(record, range(record.nx), lags)
        else:
            values = Embedding.around(record, record.y_channels, [k + 1 for k in lags])
        estimates = Embedding.around(record, record.learnt_channels, [k + 1 for k in lags])
        # The estimate of y itself is g, or else (g − x) / dt.
        trusted = Embedding.around(record, record.learnt_channels, [0])
        weights = np.eye(count)
        if of_x:
            trusted += Embedding.around(record, range(count), [0])
            weights = np.hstack([weights, -weights]) / record.dt
        times = times_in(request.spans, 1 + _SAMPLES // record.sites)

        def at(z: Embedding) -> Floats:
            if len(z):
                return z.at(record, times, request.sites)
            return np.empty((0, left.shape[1]))

        left = target(times).reshape(count, -1)
        left = left - weights @ at(trusted)
        misses = at(values) - at(estimates)
        scale = np.maximum(misses.std(axis=1), np.finfo(float).tiny)
        shares, offset = Sums.of(np.vstack([misses / scale[:, None], left])).solve(count, ridge)
        weights = np.hstack([weights, shares / scale, -shares / scale])
        z = trusted + values + estimates
        return [LinearTerm(z, np.arange(count), weights[None], offset[None])]

    def size(self, request: Request) -> int:
        return request.record.ny * (1 + request.embedding.depth)

    def first_forms(self, search: SearchState) -> list[Form]:
        if search.record.learnt_channels:
            return [Form(self, delays) for delays in (2, 3)]
        return []

    def changes(self, form: Form, search: SearchState) -> list[dict[str, Any]]:
        return [{"delays": delays} for delays in beside(_DELAYS, form.delays)]

    def describe(self, form: Form) -> str:
        return f"a recurrent network, corrected by its last {form.delays - 1} misses"


class BesideLagsBasis(RecurrentBasis):
    """The estimate is one more input, which the regression may trust as far as it likes.

    y = a + b · z + Σ c_k g(t − k).
    """

    direct = False
    accumulates = True

    def describe(self, form: Form) -> str:
        return f"a recurrent network within lag {form.delays - 1}"
