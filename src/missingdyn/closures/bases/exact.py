"""One polynomial of high degree, unclamped. On exact data and solved by QR, it gains digits."""

from dataclasses import replace
from typing import Any

import numpy as np

from missingdyn.closures.bases.hermite import Hermite
from missingdyn.closures.bases.protocol import DELAYS, Basis, Features, Form, Request, SearchState
from missingdyn.closures.terms.polynomial import term_count

_UNCLAMPED_DEGREES = (2, 3, 4, 5, 6, 8, 10, 12, 14, 16, 20)
_MOST_UNCLAMPED_TERMS = 900
_EXACT_SAMPLES_PER_TERM = 3  # exact data need few samples
_SAMPLES_TO_ADAPT = 20_000


class ExactBasis(Basis):
    """y = Σ c[j, k, …] He_j(w₁) He_k(w₂) …, where w is z whitened.

    See Jiang and Harlim, arXiv:1905.08082, section 2.
    """

    name = "hermite"
    ridge = 0.0
    options = ("degree",)
    is_variant = True

    def features(self, request: Request) -> list[Features]:
        z = request.embedding
        samples = z.few(request.record, request.spans, request.sites, _SAMPLES_TO_ADAPT)
        return [replace(Hermite.of(z, samples, request.degree or 2, True, np.inf), curved=True)]

    def first_forms(self, search: SearchState) -> list[Form]:
        """The highest degree that each of a few lengths of z affords."""
        is_wanted = search.exact or self in search.asked
        counts = [d for d in DELAYS if is_wanted and d <= search.delays and _degrees(search, d)]
        return [Form(self, delays, degree=_degrees(search, delays)[-1]) for delays in counts[-3:]]

    def changes(self, form: Form, search: SearchState) -> list[dict[str, Any]]:
        lower = [degree for degree in _degrees(search, form.delays) if degree < (form.degree or 0)]
        return [{"degree": degree} for degree in lower[-2:]]

    def describe(self, form: Form) -> str:
        return f"unclamped degree {form.degree} {self.reach_of(form)}"


def _degrees(search: SearchState, delays: int) -> list[int]:
    most = min(_MOST_UNCLAMPED_TERMS, search.samples // _EXACT_SAMPLES_PER_TERM)
    return [
        degree
        for degree in _UNCLAMPED_DEGREES
        if term_count(search.length(delays), degree, True) <= most
    ]
