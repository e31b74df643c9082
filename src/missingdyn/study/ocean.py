"""Subgrid parameterisation of an ocean model, after Ross et al., JAMES 15 (2023) e2022MS003258.

    ∂q/∂t + J(ψ, q) + the mean flow's terms = drag + the subgrid forcing

Two quasi-geostrophic layers lie on a periodic square, with the parameters of pyqg's eddy regime.
The state is the potential vorticity q of each layer, (..., layer, y, x), in SI units. The baselines
are Smagorinsky's closure and backscatter, which take a row of coefficients for each member.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import islice, product
from typing import Any

import numpy as np
import xarray as xr
from scipy import fft

import missingdyn as md
from missingdyn._util import netcdf
from missingdyn._util.arrays import TINY, Floats, stream
from missingdyn._util.errors import PathLike
from missingdyn._util.netcdf import described
from missingdyn._util.parallel import log, track
from missingdyn.dynamics.integrate import rk4
from missingdyn.model.file import save
from missingdyn.scores.draw import Curve, Field, Figure, Panel

HOUR = 3600.0
YEAR = 365 * 86400.0
LENGTH = 1e6
DEPTHS = np.array([0.2, 0.8])  # as shares of the whole
_DEFORMATION_RADIUS = 15e3
_BETA = 1.5e-11
_DRAG = 5.787e-7
_UPPER_FLOW = 0.025
# The first is a wavenumber times the spacing.
_FILTER_FROM = 0.65 * np.pi  # a wavenumber times the spacing
_FILTER_STRENGTH = 23.6
_COARSE_STEP = 6 * HOUR
Modes = Any

STEP = 12 * HOUR
LEARNT = "learnt"
UNCLOSED = "none"
FLOOR = "the truth's first half"
_SPIN_UP_SIZE = 64  # eddies take years to grow, which a small grid does quickly
_FIRST_NOISE = 1e-6  # of q
_KEPT_EVERY = 10  # steps of a free run; its eddies last much longer
_SETTLING = 2 / 15  # the share of a free run that is not scored
Job = Mapping[str, Any]

_STYLES = {
    "truth": ("truth", "fine model"),
    "none": ("wilks", "no closure"),
    "smagorinsky": ("markov", "Smagorinsky"),
    "backscatter": ("memory", "backscatter"),
    "learnt": ("auto", "learnt closure"),
}
_UNIT = 1e-5  # of q on the colour bar, in 1/s
_DECADES = 3  # of energy that are shown below the peak


class Ocean:
    """The spectral solver of both layers, on a grid of one size."""

    def __init__(self, size: int, precision: type = np.float64) -> None:
        self.size = size
        self.spacing = LENGTH / size
        whole = np.result_type(precision, np.complex64)
        kx = 2 * np.pi * fft.rfftfreq(size, self.spacing)
        ky = 2 * np.pi * fft.fftfreq(size, self.spacing)[:, None]
        self.d_dx = (1j * kx).astype(whole)
        self.d_dy = (1j * ky).astype(whole)
        self.squares = (kx**2 + ky**2).astype(precision)
        beyond = np.maximum(np.sqrt(kx**2 + ky**2) * self.spacing - _FILTER_FROM, 0.0)
        self.filter = np.exp(-_FILTER_STRENGTH * beyond**4).astype(precision)
        upper, lower = DEPTHS[::-1] / _DEFORMATION_RADIUS**2  # the coupling of each to the other
        squares = kx**2 + ky**2
        determinant = np.where(squares > 0, squares * (squares + upper + lower), np.inf)
        rows = [[squares + lower, upper + 0 * squares], [lower + 0 * squares, squares + upper]]
        self._inverse = (-np.array(rows) / determinant).astype(precision)
        gradients = _BETA + _UPPER_FLOW * np.array([upper, -lower])[:, None, None]
        drag = np.array([0.0, _DRAG])[:, None, None] * squares
        self._on_psi = (drag - 1j * kx * gradients).astype(whole)
        self._flow: Floats = np.array([_UPPER_FLOW, 0.0], precision)[:, None, None]

    def modes(self, field: Floats) -> Modes:
        return fft.rfft2(field)

    def field(self, modes: Modes) -> Floats:
        return np.asarray(fft.irfft2(modes, (self.size, self.size)))

    def stream_function(self, q: Modes) -> Modes:
        return self._inverse[:, 0] * q[..., :1, :, :] + self._inverse[:, 1] * q[..., 1:, :, :]

    def rate(self, q: Modes) -> Modes:
        psi = self.stream_function(q)
        vorticity = self.field(q)
        u = self._flow - self.field(self.d_dy * psi)
        v = self.field(self.d_dx * psi)
        fluxes = self.d_dx * self.modes(u * vorticity) + self.d_dy * self.modes(v * vorticity)
        return self._on_psi * psi - fluxes

    def stepped(self, q: Modes, dt: float, extra: Callable[[Modes], Modes] | None = None) -> Modes:
        """Filtered RK4 steps of up to six hours. An `extra` rate is held over each."""
        count = int(np.ceil(dt / _COARSE_STEP))
        for _ in range(count):
            held = extra(q) if extra else 0.0
            q = self.filter * rk4(lambda at, held=held: self.rate(at) + held, q, dt / count)  # type: ignore[misc]
        return q

    def step(self, x: Floats, dt: float) -> Floats:
        """The known dynamics, for flattened states."""
        q = self.modes(x.reshape(*x.shape[:-1], 2, self.size, self.size))
        return self.field(self.stepped(q, dt)).reshape(x.shape)

    def hours(self, q: Modes) -> Iterator[Modes]:
        """The state after each hour, by the filtered three-step rule of Bashforth and Adams."""
        q = q.astype(self._on_psi.dtype)
        last = before = self.rate(q)
        while True:
            now = self.rate(q)
            q = self.filter * (q + HOUR / 12 * (23 * now - 16 * last + 5 * before))
            last, before = now, last
            yield q

    def resized(self, q: Modes) -> Modes:
        """From a grid of another size: the waves that both grids resolve are kept."""
        half = min(self.size, q.shape[-2]) // 2
        out = np.zeros((*q.shape[:-2], self.size, self.size // 2 + 1), q.dtype)
        cell_ratio = (self.size / q.shape[-2]) ** 2  # an FFT's values grow with the number of cells
        positive_waves = slice(half)
        negative_waves = slice(1 - half, None)
        for rows in (positive_waves, negative_waves):
            out[..., rows, :half] = q[..., rows, :half] * cell_ratio
        return out

    def energy_spectrum(self, q: Modes) -> Floats:
        """The kinetic energy in each shell of wavenumbers, (..., layer, shell)."""
        energy = self.squares * np.abs(self.stream_function(q)) ** 2 / self.size**4
        energy[..., 0] /= 2  # each other column also stands for its mirror image
        shell = np.round(np.sqrt(self.squares) * LENGTH / (2 * np.pi)).astype(int).ravel()
        return energy.reshape(*energy.shape[:-2], -1) @ np.eye(shell.max() + 1)[shell]


Baseline = Callable[[Ocean, Modes, Floats], Modes]


def smagorinsky(ocean: Ocean, q: Modes, constants: Floats) -> Modes:
    """A viscosity that grows with the strain (Smagorinsky, Mon. Weather Rev. 91 (1963) 99)."""
    tension, shear, viscosity = _strain(ocean, ocean.stream_function(q), constants[:, 0])
    along, across = (ocean.modes(2 * viscosity * each) for each in (tension, shear))
    return (ocean.d_dx**2 - ocean.d_dy**2) * across - 2 * ocean.d_dx * ocean.d_dy * along


def backscatter(ocean: Ocean, q: Modes, constants: Floats) -> Modes:
    """A biharmonic viscosity, of whose energy a negative one gives back a share.

    Jansen and Held, Ocean Model. 80 (2014) 36.
    """
    psi = ocean.stream_function(q)
    viscosity = _strain(ocean, psi, constants[:, 0])[2]
    curvature = ocean.squares**2 * psi
    damping = ocean.squares * ocean.modes(ocean.spacing**2 * viscosity * ocean.field(curvature))
    weighted = DEPTHS[:, None, None] * ocean.field(psi)
    lost, per_unit = (
        (weighted * ocean.field(each)).sum(axis=(1, 2, 3)) for each in (damping, curvature)
    )
    return damping - (constants[:, 1] * lost / (per_unit + TINY))[:, None, None, None] * curvature


def _strain(ocean: Ocean, psi: Modes, constant: Floats) -> tuple[Floats, Floats, Floats]:
    """Its two components, and Smagorinsky's viscosity."""
    tension = ocean.field(-ocean.d_dx * ocean.d_dy * psi)
    shear = ocean.field((ocean.d_dx**2 - ocean.d_dy**2) * psi / 2)
    length = constant[:, None, None, None] * ocean.spacing
    return tension, shear, 2 * length**2 * np.hypot(tension, shear)


BASELINES: dict[str, Baseline] = {"smagorinsky": smagorinsky, "backscatter": backscatter}


def generate(job: Job, output: PathLike) -> None:
    """The fine run. Of its waves, those of the grid `kept` are stored."""
    small, fine, kept = (
        Ocean(size, np.float32) for size in (_SPIN_UP_SIZE, job["fine"], job["kept"])
    )
    noise = stream(job["seed"], "ocean").standard_normal((2, small.size, small.size))
    on_fine_grid = min(job["spinup"], 1.0)
    q = _after(small, small.modes(_FIRST_NOISE * noise), job["spinup"] - on_fine_grid)
    hours = fine.hours(_after(fine, fine.resized(q), on_fine_grid))
    states = []
    for _ in track(range(round(job["years"] * YEAR / STEP)), "the fine run"):
        *_, q = islice(hours, round(STEP / HOUR))
        states.append(kept.field(kept.resized(q)))
    netcdf.write(_states(np.array(states), STEP), output, "ocean", job)


def fit(job: Job, truth: PathLike, output: PathLike, cores: int = 1) -> None:
    """On the first half. A baseline gets the coefficients that give the truest spectrum."""
    ocean = Ocean(job["grid"])
    name = job["closure"]
    record = halves(truth, ocean)[0]
    if name == LEARNT:
        options = job["settings"] | {"periodic": True, "dt": STEP, "cores": cores}
        model = md.fit_closure(record, dynamics=ocean.step, seed=job["seed"], **options)
        log.info("%s\n%s", model.summary, model.selection.to_string())
        save(model, output, job)
        return
    offered = np.array(list(product(*job["constants"])))
    errors = np.zeros(1)
    if name in BASELINES:
        runs = _baseline_runs(ocean, name, offered, record, job["tuning_years"])
        target = spectrum_of(ocean, record)
        errors = np.array(
            [spectrum_error(_spectrum(ocean, _settled(run)), target, ocean) for run in runs]
        )
        log.info(
            "%s",
            "\n".join(f"{row}: {error:.3g}" for row, error in zip(offered, errors, strict=True)),
        )
    best = offered[np.nan_to_num(errors, nan=np.inf).argmin()]
    netcdf.write(xr.Dataset({"constants": ("constant", best)}), output, "constants", job)


def run(job: Job, truth: PathLike, closure: PathLike, output: PathLike) -> None:
    """Freely, from the end of the first half."""
    ocean = Ocean(job["grid"])
    name = job["closure"]
    record = halves(truth, ocean)[0]
    if name == LEARNT:
        model = md.load(closure, dynamics=ocean.step)
        history = record.isel(time=slice(-model.history, None))
        steps = round(job["years"] * YEAR / STEP)
        result = md.forecast(model, history, steps, noise=True, seed=job["seed"])
        states = _values(result.isel(start=0, member=0, lead=slice(None, None, _KEPT_EVERY)))
    else:
        constants = netcdf.read(closure, "constants")["constants"].values
        (states,) = _baseline_runs(ocean, name, constants[None], record, job["years"])
    netcdf.write(_states(states.astype(np.float32), _KEPT_EVERY * STEP), output, "ocean", job)


def diagnose(job: Job, truth: PathLike, runs: Sequence[PathLike], output: PathLike) -> None:
    """Against the second half, which no closure has seen."""
    ocean = Ocean(job["grid"])
    first, second = map(_values, halves(truth, ocean))
    found = [second, first, *(_settled(_values(netcdf.read(path, "ocean"))) for path in runs)]
    spectra = np.array([_spectrum(ocean, states) for states in found])
    energy = spectra.sum(axis=2) @ DEPTHS
    errors = [spectrum_error(each, spectra[0], ocean) for each in spectra]
    scores = {
        "energy": described("closure", energy / energy[0], "kinetic energy over the truth's"),
        "error": described(
            "closure", errors, "L1 error of the spectrum, as a share of the truth's"
        ),
        "spectrum": described(
            ("closure", "layer", "wavenumber"), spectra, "kinetic energy", "m2 s-2"
        ),
        "snapshot": described(("closure", "y", "x"), [s[-1, 0] for s in found], "upper q", "s-1"),
    }
    labels = {"closure": ["truth", FLOOR, *job["closures"]], "layer": ["upper", "lower"]}
    netcdf.write(xr.Dataset(scores, labels, {"grid": ocean.size}), output, "diagnostics", job)


def halves(truth: PathLike, ocean: Ocean) -> tuple[xr.Dataset, xr.Dataset]:
    """Truncated to the ocean's grid, and filtered as it filters."""
    stored = _values(netcdf.read(truth, "ocean"))
    states = np.array([ocean.field(ocean.filter * ocean.resized(ocean.modes(q))) for q in stored])
    whole = _states(states, STEP)
    middle = len(states) // 2
    return whole.isel(time=slice(middle)), whole.isel(time=slice(middle, None))


def spectrum_of(ocean: Ocean, states: xr.Dataset) -> Floats:
    """The mean kinetic energy, (layer, shell)."""
    return _spectrum(ocean, _values(states))


def _after(ocean: Ocean, q: Modes, years: float) -> Modes:
    return next(islice(ocean.hours(q), round(years * YEAR / HOUR), None))


def _states(states: Floats, step: float) -> xr.Dataset:
    layers = {
        name: described(
            ("time", "y", "x"), states[:, k], f"potential vorticity, {name} layer", "s-1"
        )
        for k, name in enumerate(("upper", "lower"))
    }
    return xr.Dataset(layers, {"time": step * np.arange(len(states))})


def _values(dataset: xr.Dataset) -> Floats:
    return np.stack([dataset["upper"].values, dataset["lower"].values], axis=1)


def _settled(states: Floats) -> Floats:
    return states[int(_SETTLING * len(states)) :]


@np.errstate(all="ignore")
def _baseline_runs(
    ocean: Ocean, name: str, constants: Floats, record: xr.Dataset, years: float
) -> Floats:
    """(member, time, layer, y, x), with one member for each row of coefficients."""

    def of_the_rival(q: Modes) -> Modes:
        return BASELINES[name](ocean, q, constants)

    extra = of_the_rival if name in BASELINES else None
    q = ocean.modes(_values(record.isel(time=[-1]))).repeat(len(constants), axis=0)
    states = []
    for _ in track(range(round(years * YEAR / STEP / _KEPT_EVERY)), name):
        q = ocean.stepped(q, _KEPT_EVERY * STEP, extra)
        states.append(ocean.field(q))
    return np.stack(states, axis=1)


@np.errstate(all="ignore")
def _spectrum(ocean: Ocean, states: Floats) -> Floats:
    """The mean over time, (layer, shell); NaN if the run diverged."""
    return np.asarray(ocean.energy_spectrum(ocean.modes(states)).mean(axis=0))


def spectrum_error(spectrum: Floats, truth: Floats, ocean: Ocean) -> float:
    """Up to the wavenumber at which the filter begins, as the mean of the layers."""
    resolved = slice(ocean.size // 3 + 1)
    gaps = np.abs(spectrum - truth)[:, resolved].sum(axis=1)
    return float((gaps / truth[:, resolved].sum(axis=1)).mean())


def turbulence_figure(scores: xr.Dataset) -> Figure:
    """A snapshot of each closure, the spectra of both layers, and bars of error and energy."""
    size = int(scores.attrs["grid"])
    end = float(np.quantile(np.abs(scores["snapshot"].sel(closure="truth")), 0.99))
    panels: list[Field | Panel] = []
    for name, (_, label) in _STYLES.items():
        values = scores["snapshot"].sel(closure=name).values
        title = label if np.isfinite(values).all() else f"{label}: diverged"
        quantity = "upper q (10⁻⁵/s)" if name == "learnt" else None
        panels.append(Field(title, "", "", values / _UNIT, (-end / _UNIT, end / _UNIT), quantity))
    others = list(_STYLES)[1:]
    styles = list(_STYLES.values())[1:]
    errors = scores["error"].sel(closure=others).values
    bars = [Curve(*style, [""], [error]) for style, error in zip(styles, errors, strict=True)]
    floor = float(scores["error"][1])
    panels.append(
        Panel("Error of the spectrum", "", "share (line: chance)", bars, "bars", level=floor)
    )
    for layer in scores["layer"].values:
        own = scores["spectrum"].sel(layer=layer, wavenumber=slice(1, size // 2))
        curves = [
            Curve(*style, own["wavenumber"].values, own.sel(closure=name).values)
            for name, style in _STYLES.items()
        ]
        top = 2 * float(own.sel(closure="truth").max())
        panel = Panel(
            f"The {layer} layer",
            "waves across the domain",
            "kinetic energy (m²/s²)",
            curves,
            log="xy",
            limits={"y": (top / 10**_DECADES, top)},
        )
        panels.append(panel)
    energy = scores["energy"].sel(closure=others).values
    bars = [Curve(*style, [""], [share]) for style, share in zip(styles, energy, strict=True)]
    panels.append(
        Panel(
            f"Energy at {size} × {size}", "", "share of the fine model's", bars, "bars", level=1.0
        )
    )
    return Figure(panels, 3, 2.0)
