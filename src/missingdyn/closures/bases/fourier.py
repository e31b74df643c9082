"""A ridge regression for each wavenumber. On a periodic grid, the waves are the POD modes."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from missingdyn.closures.bases.protocol import (
    Basis,
    Features,
    Form,
    Request,
    SearchState,
    Style,
    beside,
)
from missingdyn.closures.convolution import Convolution, cross_spectra, to_modes
from missingdyn.closures.embedding import Embedding
from missingdyn.closures.terms import Term
from missingdyn.closures.terms.fourier import FourierTerm
from missingdyn.closures.terms.linear import LinearTerm
from missingdyn.data.record import Record
from missingdyn.support.arrays import TINY, Floats, Ints, chunks, times_in
from missingdyn.support.errors import InputError, listed, spelled
from missingdyn.support.limits import check_values

_DELAYS = (1, 2, 3, 4, 6, 8)
# The times that are used: for each field, at all sites.
_TIMES_PER_FIELD = 200
_SAMPLES = 2_000_000
_VALUES_AT_ONCE = 2**21


class FourierBasis(Basis):
    """ŷ(k) = A(k) ẑ(k), for each wavenumber k.

    See Jiang and Harlim, arXiv:1905.08082, section 2, with the waves as the POD basis.
    """

    name = "fourier"
    options = ("degree",)  # of a local polynomial beside it
    direct = combines = True
    fenced = False

    def obstacle(self, record: Record) -> str | None:
        grid = record.geometry
        if record.sites == 1 or not grid.has_waves:
            return (
                f"{spelled('basis', self.name)} needs a grid with a periodic axis and no masked "
                f"cell. Give {spelled('periodic', True)} or {spelled('grid')}, or another basis."
            )
        if record.rules.conserved and not grid.wraps:
            return (
                f"On a bounded axis, {spelled('conserve')} needs a flux, which "
                f"{spelled('basis', self.name)} does not give. Leave out one of them."
            )
        return None

    def features(self, request: Request) -> list[Features]:
        return []

    def fitted_terms(
        self, request: Request, target: Callable[[Ints], Floats], ridge: float
    ) -> list[Term]:
        """An intercept, and A(k) = C_yz(k) (C_zz(k) + ridge I)^-1 for each wavenumber k."""
        record = request.record
        grid = request.record.geometry
        z = replace(request.embedding.only(request.embedding.distances == 0), grid=grid)
        size = len(z)
        outputs = np.arange(record.ny)
        check_values(
            record.sites * (size + record.ny) ** 2, "The fit", f"Lower {listed('m', 'n')}."
        )
        times = times_in(request.spans, max(_TIMES_PER_FIELD * size, _SAMPLES // record.sites))
        if len(times) <= size:
            raise InputError(
                f"The record is too short: it gives {len(times)} windows for {size} terms of each "
                f"wavenumber. Lower {listed('m', 'n')}, or give more data."
            )
        means, covariance = _moments(record, z, target, times)
        convolution = Convolution.of(_solved(covariance, size, ridge), grid)
        offset = (means[size:] - convolution(means[:size]))[..., 0].T
        offset = offset[:1] if grid.wraps else offset
        nothing = np.empty((len(offset), record.ny, 0))
        intercept = LinearTerm(Embedding.of([], []), outputs, nothing, offset.copy())
        return [intercept, FourierTerm(z, outputs, convolution)]

    def first_forms(self, search: SearchState) -> list[Form]:
        if self.obstacle(search.record):
            return []
        return [Form(self), Form(self, 2, style=Style.Y)]

    def changes(self, form: Form, search: SearchState) -> list[dict[str, Any]]:
        return [{"delays": delays} for delays in beside(_DELAYS, form.delays)]

    def describe(self, form: Form) -> str:
        return "a regression for each wavenumber"


def _moments(
    record: Record, z: Embedding, target: Callable[[Ints], Floats], times: Ints
) -> tuple[Floats, np.ndarray]:
    """Of the fields of z and then of y: means (field, site, 1), and covariances by wavenumber."""
    grid = record.geometry
    # Sums of values near zero lose fewer digits.
    centre = np.append(record.statistics[0][z.channels], np.zeros(record.ny))[:, None, None]
    times_at_once = 1 + _VALUES_AT_ONCE // (record.sites * len(centre))
    products = 0.0
    totals = 0.0
    for first, stop in chunks([(0, len(times))], times_at_once):
        some = times[first:stop]
        fields = record.values[z.channels[:, None], :, some - z.lags[:, None]]
        fields = np.concatenate([fields, target(some).swapaxes(1, 2)]) - centre
        products += cross_spectra(to_modes(fields, grid)) / len(times)
        totals += fields.sum(axis=1, keepdims=True) / len(times)
    # A mean along the periodic axes is the intercept, and leaves the other wavenumbers alone.
    along = tuple(k - len(grid.shape) for k, periodic in enumerate(grid.periodic) if periodic)
    means = grid.as_field(np.asarray(totals))
    means = np.broadcast_to(means.mean(axis=along, keepdims=True), means.shape)
    means = means.reshape(len(centre), 1, -1)
    covariance = products - cross_spectra(to_modes(means, grid))
    return (means + centre).swapaxes(1, 2), covariance


def _solved(covariance: np.ndarray, size: int, ridge: float) -> np.ndarray:
    """(mode, output, field), from the covariance of the fields and then the outputs.

    The ridge is relative to a field's mean power, so scales that the data lack get no weight.
    """
    of_fields = covariance[:, :size, :size]
    with_outputs = covariance[:, :size, size:]
    scale = np.sqrt(np.einsum("mkk->k", of_fields).real.clip(0) / len(covariance)) + TINY**0.25
    matrices = of_fields / np.outer(scale, scale) + ridge * np.eye(size)
    weights = np.linalg.pinv(matrices, hermitian=True) @ (with_outputs / scale[:, None])
    return weights.conj().swapaxes(1, 2) / scale
