"""Public files as their owners publish them. They are not part of the repository."""

import os
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import missingdyn as md

FOLDER = Path(os.environ.get("MISSINGDYN_TEST_DATA", Path(__file__).parents[3] / "shared" / "data"))
pytestmark = pytest.mark.skipif(
    not FOLDER.is_dir(), reason="set MISSINGDYN_TEST_DATA to a folder with the real files"
)


@pytest.mark.parametrize(
    ("file", "names"),
    [
        ("XRO_indices_oras5.nc", "Nino34,WWV"),
        ("SLP_DarwinTahitiAnom.nc", "DSLP,TSLP"),
        ("CO-OPS_9415020_wl.csv", "Verified (ft)"),
        ("vonKarman_a.dat", "2,3,10"),
    ],
)
def test_fit_forecast_and_verify(cli, file, names, hasty):
    cli("fit", FOLDER / file, "--x", names, "-o", "model.nc")
    cli("forecast", "model.nc", FOLDER / file, "--steps", 12, "--members", 5, "-o", "out.nc")
    assert np.isfinite(xr.load_dataset("out.nc").to_dataarray()).all()
    whole = md.read(FOLDER / file)
    early = whole.isel(time=slice(int(0.7 * whole.sizes["time"])))
    md.save(md.fit(early, names.split(",")), "early.nc")
    cli("verify", "early.nc", FOLDER / file, "--steps", 6, "-o", "v")
    rmse = xr.load_dataset("v/scores.nc")["rmse"].isel(variable=0, lead=-1).to_series()
    assert rmse["closure"] < min(rmse["persistence"], rmse["climatology"])


def test_nino34_correlates_at_six_months():
    data = md.read(FOLDER / "XRO_indices_oras5.nc")
    model = md.fit(data.sel(time=slice("1979", "2009")))
    forecast = md.forecast(model, data, 6, every=1)["Nino34"].sel(start=slice("2010", "2023"))
    truth = data["Nino34"].shift(time=-6).sel(time=forecast["start"])
    assert np.corrcoef(forecast.sel(lead=6, member=0), truth)[0, 1] >= 0.74
