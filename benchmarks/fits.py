"""Automatic fits and reading, on one core"""

from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
import xarray as xr
from scipy.signal import lfilter

import missingdyn as md
from benchmarks.measure import Work, isolated, show
from benchmarks.skill import chaos, equations, pde, records
from missingdyn.study.systems import l96

_SHARE = 1.0  # of the samples that each name states; less only to try the benchmark itself


def _samples(stated: int) -> int:
    return round(_SHARE * stated)


def one_variable(samples: int) -> Work:
    data = {"x": chaos.lorenz_63_path(_samples(samples))[:, 0]}
    return lambda: md.fit(data, dt=0.05).summary


def lorenz_96() -> Work:
    rng = np.random.default_rng(0)
    x, b = l96.Lorenz96(eps=0.5).simulate(_SHARE * 1000, 0.01, 20, rng).record.values
    data = xr.Dataset({"X": (("site", "time"), x), "B": (("site", "time"), b)})
    options = {"dynamics": records.slow_drift, "periodic": True, "dt": 0.01}
    return lambda: md.fit(data, "X", "B", **options).summary


def five_modes() -> Work:
    path = pde.five_mode_path(_samples(50_000), 0)
    return lambda: equations.fit_five_modes(path).summary


def many_series(samples: int) -> Work:
    rng = np.random.default_rng(0)
    oscillations = lfilter([1], [1, -1.6, 0.8], rng.standard_normal((40, _samples(samples))))
    data = xr.Dataset({"x": (("series", "time"), rng.standard_normal((40, 40)) @ oscillations)})
    return lambda: md.fit(data, dt=1).summary


def waves(times: int, side: int = 100) -> xr.Dataset:
    """Three travelling waves and noise, around an island."""
    rng, angles = np.random.default_rng(0), np.linspace(0, 2 * np.pi, side)
    time, row, column = np.arange(times)[:, None, None], angles[:, None], angles
    field = 0.5 * rng.standard_normal((times, side, side))
    for k, j, frequency in ((1, 2, 0.21), (3, 1, 0.37), (2, 2, 0.11)):
        field += np.sin(k * row + j * column - frequency * time)
    field[:, np.hypot(row - 2, column - 3) < 1] = np.nan
    coordinates = {"time": np.arange(times), "lat": np.linspace(-60, 60, side)}
    return xr.Dataset({"sst": (("time", "lat", "lon"), field)}, coordinates)


def field(verified: bool) -> Work:
    data = waves(_samples(2300))
    md.fit(waves(200, 10))  # compiles
    if verified:
        return lambda: _field_scores(data)
    return lambda: md.fit(data.isel(time=slice(_samples(2000)))).summary


def _field_scores(data: xr.Dataset) -> str:
    model = md.fit(data.isel(time=slice(_samples(2000))))
    rmse = md.verify(model, data.isel(time=slice(_samples(2000), None)), 10)["rmse"].isel(
        variable=0, lead=-1
    )
    return ", ".join(f"{name} {value:.3g}" for name, value in rmse.to_series().items())


def reading(path: Path, ours: bool, is_dated: bool) -> Work:
    if ours:
        return lambda: len(md.read(path))
    return lambda: len(pd.read_csv(path, parse_dates=["time"] if is_dated else None))


def table_reading(folder: Path, rows: int, columns: int, is_dated: bool) -> dict[str, object]:
    """`read_csv` gets the plain file. We also get it with a title, a footer and an empty line."""
    times = pd.date_range("2001", periods=rows, freq="min") if is_dated else np.arange(rows) / 10
    values = np.random.default_rng(0).standard_normal((rows, columns))
    text = pd.DataFrame(values, pd.Index(times, name="time")).add_prefix("v").to_csv()
    (folder / "plain.csv").write_text(text)
    (folder / "framed.csv").write_text(f"Buoy 7, north\n\n{text}End of data\n\n")
    row: dict[str, object] = {"rows": rows, "columns": columns, "dates": is_dated}
    cases = {"read_csv (s)": ("plain", False), "read (s)": ("plain", True)}
    for label, (name, ours) in (cases | {"with a title (s)": ("framed", True)}).items():
        row[label] = isolated(reading, folder / f"{name}.csv", ours, is_dated, repeats=2).best
    return row


def main() -> None:
    fits = {
        "5,000 samples of one variable": (one_variable, 5000),
        "50,000 samples of one variable": (one_variable, 50_000),
        "Lorenz-96, 100,000 samples of 18 sites": (lorenz_96,),
        "five modes, 50,000 samples": (five_modes,),
        "40 series of 9,000 samples": (many_series, 9000),
        "40 series of 90,000 samples": (many_series, 90_000),
        "100 × 100 cells at 2,000 times": (field, False),
        "the same, with verify": (field, True),
    }
    isolated(one_variable, 5000, repeats=0)  # so that no fit pays for compiling
    timings = {name: isolated(*work, repeats=0) for name, work in fits.items()}
    show([{"fit": name, "seconds": t.best, "MB": t.megabytes} for name, t in timings.items()])
    print(f"The field's RMSE at lead 10: {list(timings.values())[-1].answer}.\n")
    shapes = [(_samples(1_000_000), 3), (_samples(2000), _samples(2000))]
    with TemporaryDirectory() as folder:
        show([table_reading(Path(folder), *s, dated) for s in shapes for dated in (False, True)])
