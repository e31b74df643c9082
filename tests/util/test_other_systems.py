"""What the package assumes of Numba, of the operating system and of the CF conventions."""

from types import SimpleNamespace

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from missingdyn._util import jit
from missingdyn.study import provenance
from tests.examples import oscillation

pytestmark = pytest.mark.slow


def test_a_cached_kernel_follows_a_constant_from_another_file(tmp_path, monkeypatch):
    monkeypatch.setattr(jit, "cache_directory", lambda: str(tmp_path / "cache"))
    path = tmp_path / "scaling.py"
    path.write_text("def scaled(x): return FACTOR * x")
    for factor in (2, 3):
        names = {"FACTOR": factor, "__name__": __name__}
        exec(compile(path.read_text(), path, "exec"), names)
        assert jit.jit(names["scaled"])(5) == 5 * factor
    assert len(list(tmp_path.rglob("*.nbi"))) == 2


@pytest.mark.parametrize(("platform", "peak"), [("linux", 300 * 2**10), ("darwin", 300 * 2**20)])
def test_peak_memory_is_in_megabytes(platform, peak, monkeypatch):
    usage = SimpleNamespace(RUSAGE_SELF=0, getrusage=lambda _: SimpleNamespace(ru_maxrss=peak))
    monkeypatch.setattr(provenance, "resource", usage)
    monkeypatch.setattr(provenance, "sys", SimpleNamespace(platform=platform))
    assert provenance.peak_memory() == 300


def types_beyond_cf(path):
    """Section 2.2 of CF-1.8 allows string, char, byte, short, int, float and double."""
    with netCDF4.Dataset(path) as file:
        owners = [file, *file.variables.values()]
        types = [np.dtype(variable.dtype) for variable in file.variables.values()]
        types += [np.asarray(o.getncattr(name)).dtype for o in owners for name in o.ncattrs()]
    return {str(each) for each in types if each.kind == "u" or each == np.int64}


@pytest.mark.parametrize(
    "times",
    [
        10**10 + np.arange(400),
        pd.date_range("2020-01-01 00:00:00.123456", periods=400, freq="1001ms"),
        xr.date_range("2001", periods=400, calendar="360_day", use_cftime=True),
    ],
)
def test_files_that_claim_cf_use_its_types_and_lose_nothing(times, cli):
    oscillation().assign_coords(time=times).to_netcdf("data.nc")
    cli("fit", "data.nc", "--x", "u,v", "-m", 1, "-n", 0, "--basis", "pod", "-o", "model.nc")
    cli("forecast", "model.nc", "data.nc", "--steps", 3, "--every", 7, "-o", "forecast.nc")
    oscillation(seed=1).assign_coords(time=times).to_netcdf("other.nc")
    cli("verify", "model.nc", "other.nc", "--steps", 3, "-o", ".")
    for name in ("forecast.nc", "scores.nc"):
        assert xr.load_dataset(name).attrs["Conventions"] == "CF-1.8"
        assert not types_beyond_cf(name)
    assert "Conventions" not in xr.load_dataset("model.nc").attrs
    written = xr.load_dataset("forecast.nc")
    np.testing.assert_array_equal(written["start"], times[1::7])
    np.testing.assert_array_equal(written["valid_time"][:-1, 3], times[4::7][:56])
