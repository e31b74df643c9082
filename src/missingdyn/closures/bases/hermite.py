"""Products of Hermite polynomials, orthonormal under the Gaussian that matches the data."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from missingdyn.closures.bases.pod import pod_modes
from missingdyn.closures.bases.protocol import (
    Basis,
    Features,
    Form,
    Request,
    SearchState,
    Style,
    beside,
)
from missingdyn.closures.embedding import Embedding
from missingdyn.closures.terms.polynomial import (
    HermiteTerm,
    Stems,
    hermite_table,
    stems_of,
    term_count,
)
from missingdyn.data.record import CONSTANT
from missingdyn.support.arrays import Floats, Ints
from missingdyn.support.errors import listed, spelled
from missingdyn.support.lags import ladder
from missingdyn.support.limits import check_terms

_DEFAULT_DEGREE = 5  # Wilks's
_MOST_DEFAULT_TERMS = 500  # fitted in about a second
SAMPLES_PER_TERM = 20  # the error of the fit is then a twentieth of the residual's variance
_COLLINEAR = 1e-10  # a direction of z with a smaller share of the variance is left out
_DEGREES = (2, 3, 4, 5, 7, 10, 15, 22, 30)
_MOST_TERMS = 230  # of one form in the search: degree 2 in 20 variables, or degree 4 in 6
_CLAMP = 2.5  # standard deviations; further out, few samples hold a polynomial in place


class HermiteBasis(Basis):
    """y = Σ c[j, k, …] He_j(w₁) He_k(w₂) …, where w is z whitened and clamped.

    See Jiang and Harlim, arXiv:1905.08082, section 2.
    """

    name = "hermite"
    options = ("degree", "total_degree")
    guarded = accumulates = True
    fenced = False

    def features(self, request: Request) -> list[Features]:
        return [polynomials(request, request.degree or affordable_degree(request))]

    def beside_linear(self, request: Request) -> list[Features]:
        """Of as many leading POD modes of z as keep it small."""
        z = request.embedding
        degree = request.degree or _DEFAULT_DEGREE
        most = min(_MOST_TERMS, request.samples // SAMPLES_PER_TERM)
        modes = len(z)
        while modes > 1 and term_count(modes, degree, True) > most:
            modes -= 1
        # A low degree of the present may be the system's true form, so it is left whole.
        reach = None if degree <= 3 and z.depth <= 1 else _CLAMP
        return [replace(Hermite.of(z, request.sample(), degree, True, reach, modes), curved=True)]

    def first_forms(self, search: SearchState) -> list[Form]:
        """Of the present, and of a short and a longer part of the time for which it has skill."""
        forms = [Form(self, style=Style.X, degree=degree) for degree in (3, 5)]
        forms += [Form(self, 2, style=Style.Y, degree=degree) for degree in (2, 5)]
        forms += [
            Form(self, 2 + search.horizon // 12, degree=5),
            Form(self, 3 + search.horizon // 4, degree=4),
        ]
        if search.record.sites > 1:
            forms.append(Form(self, neighbours=1, style=Style.X, degree=3))
            forms.append(Form(self, 2 + search.horizon // 12, neighbours=1, degree=2))
        return forms

    def changes(self, form: Form, search: SearchState) -> list[dict[str, Any]]:
        longest = self.lags(form)[-1]
        degrees = [{"degree": degree} for degree in beside(_DEGREES, form.degree)]
        return degrees + [{"delays": lag + 1} for lag in beside(ladder(2 * longest + 2), longest)]

    def lags(self, form: Form) -> list[int]:
        return ladder(form.delays - 1)

    def describe(self, form: Form) -> str:
        return f"degree {form.degree} {self.reach_of(form)}"


def affordable_degree(request: Request) -> int:
    """The highest degree, from 2 up to the default, at which the basis stays small."""
    most = min(_MOST_DEFAULT_TERMS, request.samples // SAMPLES_PER_TERM)
    degrees = range(2, _DEFAULT_DEGREE + 1)
    small = [d for d in degrees if term_count(len(request.embedding), d, True) <= most]
    return max(small, default=2)


def polynomials(request: Request, degree: int, reach: float | None = None) -> "Hermite":
    variables = len(request.embedding)
    if request.total_degree is None:
        total = variables > 2
    else:
        total = request.total_degree
    check_terms(
        term_count(variables, degree, total),
        f"It has degree {degree} in {variables} variables: lower {listed('degree', 'm', 'n')}, "
        f"or give {spelled('basis', 'pod')}.",
    )
    return Hermite.of(request.embedding, request.sample(), degree, total, reach)


@dataclass(frozen=True)
class Hermite:
    """Polynomials in whitened z, which is clamped to `box` because they explode outside the data.

    `total` limits the summed degree of a term; otherwise each variable goes up to `degree`.
    `curved` leaves out the terms of degree 0 and 1, for a basis that is joined to a linear one:
    they would differ from its terms only where z is clamped, and get wild coefficients.
    """

    embedding: Embedding
    degree: int
    total: bool
    whitening: Floats
    offset: Floats
    box: Floats
    curved: bool = False

    @classmethod
    def of(
        cls,
        embedding: Embedding,
        z: Floats,
        degree: int,
        total: bool,
        reach: float | None = None,
        rank: int | None = None,
    ) -> "Hermite":
        """Adapt to samples z, (tap, sample).

        The clamp is the samples' range, cut to `reach` standard deviations; an infinite reach
        lifts it. With `rank`, the variables are that many leading POD modes of z.
        """
        mean = z.mean(axis=1)
        scale = z.std(axis=1)
        scale[scale <= CONSTANT * np.abs(mean)] = np.inf
        standard = (z - mean[:, None]) / scale[:, None]
        correlation = standard @ standard.T / z.shape[1]
        variances, directions = pod_modes(correlation, _COLLINEAR, rank)
        if len(variances) == len(z):
            # Triangular whitening keeps the first variable as an axis of its own.
            rotation = np.linalg.inv(np.linalg.cholesky(correlation))
        elif len(variances):
            rotation = (directions / np.sqrt(variances)).T
        else:
            rotation = np.zeros((1, len(z)))  # z is constant
        whitened = rotation @ standard
        box = np.stack([whitened.min(axis=1), whitened.max(axis=1)], axis=1)
        if reach is not None:
            if np.isfinite(reach):
                box[:] = box.clip(-reach, reach)
            else:
                box[:] = (-reach, reach)
        whitening = np.ascontiguousarray(rotation / scale)
        return cls(embedding, degree, total, whitening, -whitening @ mean, box)

    @property
    def size(self) -> int:
        return int(self._slots[1].sum())

    @property
    def is_square(self) -> bool:
        """Whether this is the whole tensor product of two variables."""
        return len(self.whitening) == 2 and not self.total

    @cached_property
    def _slots(self) -> tuple[Stems, np.ndarray]:
        """The stems, and which degrees of the last axis each is used with."""
        stems = stems_of(len(self.whitening), self.degree, self.total)
        degrees = np.arange(self.degree + 1)
        length = stems.length[:, None]
        stem_degree = self.degree + 1 - length
        least = 2 - stem_degree if self.curved else 0
        return stems, (degrees >= least) & (degrees < length)

    def whiten(self, z: Floats) -> Floats:
        return np.clip(self.whitening @ z + self.offset[:, None], self.box[:, :1], self.box[:, 1:])

    def features(self, z: Floats) -> Floats:
        """(feature, sample): each stem, times each polynomial of the last axis that it takes."""
        table = hermite_table(self.whiten(z), self.degree)
        stems, used = self._slots
        products = np.ones((len(used), z.shape[1]))
        out = np.empty((self.size, z.shape[1]))
        first = 0
        for stem, (parent, axis, degree, length) in enumerate(zip(*stems, strict=True)):
            np.multiply(products[parent], table[degree, axis], out=products[stem])
            last = table[length - np.count_nonzero(used[stem]) : length, -1]
            np.multiply(products[stem], last, out=out[first : first + len(last)])
            first += len(last)
        return out

    def term(self, coefficients: Floats, outputs: Ints) -> HermiteTerm:
        used = self._slots[1]
        dense = np.zeros((1, len(outputs), *used.shape))
        dense[0][:, used] = coefficients
        return HermiteTerm(
            self.embedding,
            self.total,
            outputs,
            self.whitening[None],
            self.offset[None],
            self.box[None],
            dense,
        )
