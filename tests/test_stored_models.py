"""tests/stored holds a model of each released format, and its forecasts. Never rewrite them."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import missingdyn as md
from tests.examples import oscillation

STORED = Path(__file__).with_name("stored")


@pytest.mark.parametrize("version", [1])
def test_a_released_model_still_gives_its_forecasts(version):
    model, data = md.load(STORED / f"model-{version}.nc"), STORED / "data.csv"
    expected = pd.read_csv(STORED / f"forecast-{version}.csv")
    np.testing.assert_allclose(
        md.forecast(model, data, 10)["u"].values.ravel(), expected["u"], 1e-8
    )
    squares = md.expectation(model, data, np.square).values[-11:, 0]
    np.testing.assert_allclose(squares, expected["mean_square"], 1e-8)
    assert "chosen" in model.selection["outcome"].values


@pytest.mark.parametrize("basis", ["auto", "hermite", "polynomial", "narma"])
def test_a_model_survives_saving_whole(tmp_path, basis):
    data = oscillation()
    model = md.fit(data, m=1, n=0, basis=basis)
    md.save(model, tmp_path / "model.nc")
    loaded = md.load(tmp_path / "model.nc")
    assert (loaded.x, loaded.dt, loaded.summary) == (model.x, model.dt, model.summary)
    assert loaded.selection.to_csv() == model.selection.to_csv()
    xr.testing.assert_identical(*(md.forecast(m, data, 9, members=3) for m in (model, loaded)))
