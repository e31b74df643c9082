"""The fine run, the fit of each closure, its free run, and their scores."""

from collections.abc import Mapping, Sequence
from itertools import islice, product
from typing import Any

import numpy as np
import xarray as xr

from missingdyn.data.options import RecordOptions
from missingdyn.data.series import series_of
from missingdyn.files.options import ReadOptions
from missingdyn.files.reading import datasets_of
from missingdyn.learning.settings import Settings
from missingdyn.models import forecasting, model_file, training
from missingdyn.models.applying import case_for
from missingdyn.stepping.known import Known
from missingdyn.study.turbulence.ocean import DEPTHS, HOUR, YEAR, Modes, Ocean
from missingdyn.study.turbulence.rivals import RIVALS
from missingdyn.support import storage
from missingdyn.support.arrays import Floats
from missingdyn.support.progress import log, track
from missingdyn.support.seeds import stream
from missingdyn.support.storage import PathLike, described

STEP = 12 * HOUR
LEARNT = "learnt"
UNCLOSED = "none"
FLOOR = "the truth's first half"
_SPIN_UP_SIZE = 64  # eddies take years to grow, which a small grid does quickly
_FIRST_NOISE = 1e-6  # of q
_KEPT_EVERY = 10  # steps of a free run; its eddies last much longer
_SETTLING = 2 / 15  # the share of a free run that is not scored
Job = Mapping[str, Any]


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
    storage.write(_states(np.array(states), STEP), output, "ocean", job)


def fit(job: Job, truth: PathLike, output: PathLike, cores: int = 1) -> None:
    """On the first half. A rival gets the constants whose free run has the truest spectrum."""
    ocean = Ocean(job["grid"])
    name = job["closure"]
    record = halves(truth, ocean)[0]
    if name == LEARNT:
        options = RecordOptions(periodic=True, dt=STEP)
        series = series_of(datasets_of(record, ReadOptions()), None, (), options)
        settings = Settings(**job["settings"], cores=cores)
        model = training.trained(
            series, Known(step=ocean.step), options, settings, job["seed"]
        ).model
        log.info("%s\n%s", model.summary, model.selection.to_string())
        model_file.save(model, output, job)
        return
    offered = np.array(list(product(*job["constants"])))
    errors = np.zeros(1)
    if name in RIVALS:
        runs = _rival_runs(ocean, name, offered, record, job["tuning_years"])
        target = spectrum_of(ocean, record)
        errors = np.array(
            [spectrum_error(_spectrum(ocean, _settled(run)), target, ocean) for run in runs]
        )
        log.info(
            "%s",
            "\n".join(f"{row}: {error:.3g}" for row, error in zip(offered, errors, strict=True)),
        )
    best = offered[np.nan_to_num(errors, nan=np.inf).argmin()]
    storage.write(xr.Dataset({"constants": ("constant", best)}), output, "constants", job)


def run(job: Job, truth: PathLike, closure: PathLike, output: PathLike) -> None:
    """Freely, from the end of the first half."""
    ocean = Ocean(job["grid"])
    name = job["closure"]
    record = halves(truth, ocean)[0]
    if name == LEARNT:
        model = model_file.load(closure)
        case = case_for(
            model, record.isel(time=slice(-model.history, None)), Known(step=ocean.step)
        )
        steps = round(job["years"] * YEAR / STEP)
        result = forecasting.forecast(case, case.last_start(), steps, 1, True, job["seed"])
        states = _values(result.isel(start=0, member=0, lead=slice(None, None, _KEPT_EVERY)))
    else:
        constants = storage.read(closure, "constants")["constants"].values
        (states,) = _rival_runs(ocean, name, constants[None], record, job["years"])
    storage.write(_states(states.astype(np.float32), _KEPT_EVERY * STEP), output, "ocean", job)


def diagnose(job: Job, truth: PathLike, runs: Sequence[PathLike], output: PathLike) -> None:
    """Against the second half, which no closure has seen."""
    ocean = Ocean(job["grid"])
    first, second = map(_values, halves(truth, ocean))
    found = [second, first, *(_settled(_values(storage.read(path, "ocean"))) for path in runs)]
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
    storage.write(xr.Dataset(scores, labels, {"grid": ocean.size}), output, "diagnostics", job)


def halves(truth: PathLike, ocean: Ocean) -> tuple[xr.Dataset, xr.Dataset]:
    """Truncated to the ocean's grid, and filtered as it filters."""
    stored = _values(storage.read(truth, "ocean"))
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
def _rival_runs(
    ocean: Ocean, name: str, constants: Floats, record: xr.Dataset, years: float
) -> Floats:
    """(member, time, layer, y, x), with one member for each row of constants."""

    def of_the_rival(q: Modes) -> Modes:
        return RIVALS[name](ocean, q, constants)

    extra = of_the_rival if name in RIVALS else None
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
