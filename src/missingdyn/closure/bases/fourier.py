"""The Fourier basis: on a periodic grid the waves are the POD modes, so C_ZZ is block diagonal.

    ŷ(k) = C_YZ(k) (C_ZZ(k) + λ I)⁻¹ ẑ(k),   for each wavenumber k

This is equation 17 of Jiang and Harlim (arXiv:1905.08082), wave by wave. In space it is a
convolution.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from math import prod
from typing import Any, Self

import numpy as np

from missingdyn._util.arrays import TINY, Floats, Ints, chunks, times_in
from missingdyn._util.c_source import CSource
from missingdyn._util.errors import InputError, check_values, listed, spelled
from missingdyn._util.netcdf import part, require, stored
from missingdyn.closure.bases import (
    Basis,
    Features,
    Form,
    Request,
    SearchState,
    Style,
    Term,
    beside,
)
from missingdyn.closure.bases.pod import LinearTerm
from missingdyn.closure.delay_vector import Embedding
from missingdyn.data.record import Grid, Record

Complexes = Any
_FLOOR = 1e-6  # of the mean power, so that a cut stays tame at scales which the data lack

_C_TRANSFORM = """
/* The Fourier transform of n complex numbers that lie `stride` apart, by Cooley and Tukey's method.
 * `roots` has the `whole` roots of unity. A prime n takes n * n steps. */
static void transform(double *out, const double *in, int n, int stride, const double *roots,
                      int whole, double *work) {
    int p = 2, m;
    if (n == 1) {
        out[0] = in[0], out[1] = in[1];
        return;
    }
    while (n % p) p++;
    m = n / p;
    for (int r = 0; r < p; r++)
        transform(out + 2 * r * m, in + 2 * r * stride, m, stride * p, roots, whole, work);
    for (int k = 0; k < m; k++) {
        for (int r = 0; r < p; r++) memcpy(work + 2 * r, out + 2 * (r * m + k), 2 * sizeof *work);
        for (int q = k; q < n; q += m) {
            double re = work[0], im = work[1];
            for (int r = 1, turn = q; r < p; r++, turn = (turn + q) % n) {
                const double *w = roots + 2 * turn * (whole / n);
                re += w[0] * work[2 * r] - w[1] * work[2 * r + 1];
                im += w[0] * work[2 * r + 1] + w[1] * work[2 * r];
            }
            out[2 * q] = re, out[2 * q + 1] = im;
        }
    }
}

/* In place. Each row of `axes` is a periodic axis's size, its stride and its place in `roots`. */
static void transform_field(double *field, int count, const int *axes, const double *roots,
                            double *work) {
    for (const int *axis = axes; axis < axes + 3 * count; axis += 3) {
        const int n = axis[0], stride = axis[1];
        for (int line = 0; line < SITES / n; line++) {
            double *first = field + 2 * (line / stride * stride * n + line % stride);
            transform(work, first, n, stride, roots + axis[2], n, work + 2 * n);
            for (int k = 0; k < n; k++)
                memcpy(first + 2 * k * stride, work + 2 * k, 2 * sizeof *work);
        }
    }
}

/* The weights are conjugated and divided by the size, so that the same transform leads back. */
static void convolve(double *out, const double *in, int outputs, const int *targets, int inputs,
                     const double *weights, int count, const int *axes, const double *roots,
                     double *work) {
    double *modes = work, *sum = modes + 2 * inputs * SITES, *spare = sum + 2 * SITES;
    for (int i = 0; i < inputs * SITES; i++) modes[2 * i] = in[i], modes[2 * i + 1] = 0.0;
    for (int k = 0; k < inputs; k++)
        transform_field(modes + 2 * k * SITES, count, axes, roots, spare);
    for (int o = 0; o < outputs; o++) {
        memset(sum, 0, 2 * SITES * sizeof *sum);
        for (int i = 0; i < inputs * SITES; i++) {
            const double *w = weights + 2 * (o * inputs * SITES + i), *z = modes + 2 * i;
            sum[2 * (i % SITES)] += w[0] * z[0] + w[1] * z[1];
            sum[2 * (i % SITES) + 1] += w[1] * z[0] - w[0] * z[1];
        }
        transform_field(sum, count, axes, roots, spare);
        for (int site = 0; site < SITES; site++) out[targets[o] * SITES + site] += sum[2 * site];
    }
}
"""
_C_STENCIL = """
/* Each site reads the `count` sites of its row of `sources`, with the weights of its row. */
static void apply_stencil(double *out, const double *in, int outputs, const int *targets,
                          int inputs, int count, const int *sources, const int *rows,
                          const double *weights) {
    for (int site = 0; site < SITES; site++) {
        const double *w = weights + rows[site] * outputs * inputs * count;
        const int *near = sources + site * count;
        for (int o = 0; o < outputs; o++)
            for (int k = 0; k < inputs; k++)
                for (int j = 0; j < count; j++)
                    out[targets[o] * SITES + site] += *w++ * in[k * SITES + near[j]];
    }
}
"""

_DELAYS = (1, 2, 3, 4, 6, 8)
# The times that are used: for each field, at all sites.
_TIMES_PER_FIELD = 200
_SAMPLES = 2_000_000
_VALUES_AT_ONCE = 2**21


def to_modes(values: Floats, grid: Grid) -> Complexes:
    """From (..., site) to (..., mode). A mode is a wavenumber at a place on any bounded axes."""
    from scipy import fft

    return fft.rfftn(grid.as_field(values), axes=_axes(grid)).reshape(*values.shape[:-1], -1)


def from_modes(modes: Complexes, grid: Grid) -> Floats:
    from scipy import fft

    axes = _axes(grid)
    shape = list(grid.shape)
    shape[axes[-1]] = shape[axes[-1]] // 2 + 1
    sizes = [grid.shape[axis] for axis in axes]
    fields = fft.irfftn(modes.reshape(*modes.shape[:-1], *shape), sizes, axes)
    return np.asarray(fields).reshape(*modes.shape[:-1], -1)


def cross_spectra(modes: Complexes) -> Complexes:
    """(mode, row, row), summed over the samples of (row, sample, mode)."""
    by_mode = np.ascontiguousarray(modes.transpose(2, 0, 1))
    return by_mode @ by_mode.conj().swapaxes(1, 2)


def _axes(grid: Grid) -> list[int]:
    """The periodic ones, counted from the end."""
    return [axis - len(grid.shape) for axis, periodic in enumerate(grid.periodic) if periodic]


@part("convolution")
@dataclass(frozen=True)
class Convolution:
    """`kernel` is the response to a unit value at place 0 of the periodic axes.

    With a `reach`, it is zero beyond so many sites along each of them.
    """

    grid: Grid = stored("grid")
    kernel: Floats = stored("kernel", "output", "input", "site")
    reach: int | None = stored("reach", default=None)

    @classmethod
    def of(cls, weights: Complexes, grid: Grid) -> "Convolution":
        """From a matrix for each mode, (mode, output, input)."""
        return cls(grid, from_modes(np.moveaxis(weights, 0, -1), grid))

    @cached_property
    def _weights(self) -> Complexes:
        return to_modes(self.kernel, self.grid)

    def __call__(self, values: Floats) -> Floats:
        """(output, site, member), from (input, site, member)."""
        modes = to_modes(values.swapaxes(1, 2), self.grid)
        mixed = (self._weights[:, :, None] * modes).sum(axis=1)
        return from_modes(mixed, self.grid).swapaxes(1, 2)

    def variance(self) -> Floats:
        """Of each output at each site, (output, site), if the inputs are white with variance 1."""
        squares = self.grid.as_field((self.kernel**2).sum(axis=1))
        totals = squares.sum(axis=tuple(_axes(self.grid)), keepdims=True)
        return np.broadcast_to(totals, squares.shape).reshape(len(squares), -1)

    def cut(self, reach: int, typical: Floats | None = None) -> "Convolution":
        """The nearest one within that reach, for inputs like `typical`, (input, site, sample).

        Without any, the inputs are white, and each output keeps its variance.
        """
        kernel = np.zeros_like(self.kernel)
        offsets, places = self._stencil(reach)
        if typical is None:
            kernel[..., places] = self.kernel[..., places]
            kept = replace(self, kernel=kernel).variance() + TINY
            return Convolution(self.grid, kernel * np.sqrt(self.variance() / kept)[:, None], reach)
        power = (np.abs(to_modes(typical.swapaxes(1, 2), self.grid)) ** 2).mean(axis=1)
        power += _FLOOR * power.mean(axis=1, keepdims=True) + TINY
        # The normal equations, from each input's autocovariance.
        covariance = from_modes(power, self.grid)
        wanted = from_modes(self._weights * power, self.grid)
        apart = self._places_of((offsets[:, None] - offsets).reshape(-1, offsets.shape[1]))
        for row, own in enumerate(places):
            matrices = covariance[:, apart[row]].reshape(-1, len(own), len(own))
            kernel[..., own] = np.linalg.solve(matrices, wanted[..., own, None])[..., 0]
        return Convolution(self.grid, kernel, reach)

    def c_code(self, c: CSource, out: str, targets: Ints, values: str) -> str:
        """Add its outputs to some channels of `out`. It overwrites the scratch space."""
        outputs, inputs, sites = self.kernel.shape
        arguments = out, values, outputs, targets, inputs
        if self.reach is not None:
            c.define(_C_STENCIL)
            offsets, places = self._stencil(self.reach)
            weights = np.moveaxis(self.kernel[..., places], 2, 0)
            sources = self.grid.sources(-offsets).T
            return c.call("apply_stencil", *arguments, len(offsets), sources, self._rows, weights)
        c.define(_C_TRANSFORM)
        shape = self.grid.shape
        axes = _axes(self.grid)
        sizes = [shape[axis] for axis in axes]
        by_mode = np.fft.fftn(self.grid.as_field(self.kernel), axes=axes).conj() / prod(sizes)
        roots = np.concatenate([np.exp(-2j * np.pi * np.arange(n) / n) for n in sizes])
        strides = [prod(shape[axis:][1:]) for axis in axes]
        table = np.column_stack([sizes, strides, 2 * np.cumsum([0, *sizes[:-1]])])
        work = c.scratch(2 * (inputs + 1) * sites + 4 * max(sizes))
        as_pairs = [np.stack([each.real, each.imag], axis=-1) for each in (by_mode, roots)]
        return c.call("convolve", *arguments, as_pairs[0], len(axes), table, as_pairs[1], work)

    def check(self, outputs: int, inputs: int, grid: Grid) -> None:
        require(self.grid == grid and grid.has_waves, "the grid of a convolution")
        require(self.kernel.shape == (outputs, inputs, grid.sites), "a convolution's shape")
        require(self.reach is None, "a convolution that was cut")  # only an export is

    @cached_property
    def _rows(self) -> Ints:
        """For each site, the number of its place along the bounded axes."""
        places = self.grid.places * np.logical_not(self.grid.periodic)[:, None]
        return np.unique(places, axis=1, return_inverse=True)[1].ravel()

    def _stencil(self, reach: int) -> tuple[Ints, Ints]:
        """The offsets within reach, and the place of each in the kernel for each row."""
        sides = [range(-reach, reach + 1) if wraps else [0] for wraps in self.grid.periodic]
        offsets = np.array(list(product(*sides)))
        return offsets, self._places_of(offsets)

    def _places_of(self, offsets: Ints) -> Ints:
        origins = np.unique(self._rows, return_index=True)[1]
        moved = self.grid.places[:, origins, None] + offsets.T[:, None]
        return np.asarray(np.ravel_multi_index(tuple(moved), self.grid.shape, mode="wrap"))


@part("fourier term")
@dataclass(frozen=True)
class FourierTerm(Term):
    """Each tap is one field: a channel at a lag."""

    curved = needs_vectors = False
    spectral = True

    embedding: Embedding = stored("embedding")
    outputs: Ints = stored("outputs", "output", whole=True)
    convolution: Convolution = stored("convolution")

    @property
    def description(self) -> str:
        return "a regression for each wavenumber"

    def fields(self, history: Floats, now: int) -> Floats:
        return history[(now - self.embedding.lags) % len(history), self.embedding.channels]

    def add_to(self, out: Floats, history: Floats, now: int) -> None:
        out[self.outputs] += self.convolution(self.fields(history, now))

    def cut(self, reach: int, history: Floats, now: int) -> Self:
        typical = self.fields(history, now)
        return replace(self, convolution=self.convolution.cut(reach, typical))

    def c_code(self, c: CSource) -> str:
        fields = c.own(len(self.embedding) * c.sites)
        copies = []
        for k, (channel, lag) in enumerate(self.embedding.taps[:, :2]):
            source = f"slot(s, time - {lag}) + {channel} * SITES"
            copies.append(f"memcpy({fields} + {k} * SITES, {source}, SITES * sizeof *s);")
        return "\n".join([*copies, self.convolution.c_code(c, "out", self.outputs, fields)])

    def check(self) -> None:
        grid = self.embedding.grid
        require(grid is not None and not np.any(self.embedding.distances), "the fields of a term")
        assert grid is not None
        self.convolution.check(len(self.outputs), len(self.embedding), grid)


class FourierBasis(Basis):
    """ŷ(k) = A(k) ẑ(k), for each wavenumber k.

    See Jiang and Harlim, arXiv:1905.08082, section 2, with the waves as the POD basis.
    """

    name = "fourier"
    options = ("degree",)  # of a local polynomial beside it
    direct = combines = True
    clipped = False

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
