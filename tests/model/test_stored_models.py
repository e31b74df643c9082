"""tests/stored holds a model of each released format, and its forecasts. Never rewrite them."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import missingdyn as md
from missingdyn.study import generate_data
from tests.examples import lorenz_drift, oscillation
from tests.stored import format_2, format_3, format_4

STORED = Path(__file__).parents[1] / "stored"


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


DYNAMICS = {
    "automatic": None,
    "narma": None,
    "listed-lags": lambda x: -x,
    **dict.fromkeys(("per-site", "ring", "recovered"), lorenz_drift),
}


@pytest.mark.parametrize("kind", DYNAMICS)
@pytest.mark.slow
def test_each_kind_of_format_1_gives_its_forecasts_before_and_after_saving(kind, tmp_path):
    folder, dynamics = STORED / "format-1", DYNAMICS[kind]
    data, name = ("sites.nc", "X") if dynamics is lorenz_drift else ("oscillation.nc", "u")
    expected = json.loads((folder / "forecasts.json").read_text())[kind]
    md.save(md.load(folder / f"{kind}.nc"), tmp_path / "again.nc")
    for path in (folder / f"{kind}.nc", tmp_path / "again.nc"):
        result = md.forecast(md.load(path), folder / data, 4, members=2, dynamics=dynamics)
        np.testing.assert_allclose(result[name].values.ravel(), expected, 1e-9)


@pytest.mark.parametrize("basis", ["auto", "kernel", "diffusion", "hermite", "polynomial", "narma"])
@pytest.mark.slow
def test_a_model_survives_saving_whole(tmp_path, basis):
    data = oscillation()
    model = md.fit(data, m=1, n=0, basis=basis)
    md.save(model, tmp_path / "model.nc")
    loaded = md.load(tmp_path / "model.nc")
    assert (loaded.x, loaded.dt, loaded.summary) == (model.x, model.dt, model.summary)
    assert loaded.selection.to_csv() == model.selection.to_csv()
    xr.testing.assert_identical(*(md.forecast(m, data, 9, members=3) for m in (model, loaded)))


@pytest.mark.parametrize("version", [1, 2, 3])
def test_a_model_of_a_curved_drift_opens_and_asks_for_a_new_fit(version, tmp_path):
    md.save(md.load(STORED / f"format-{version}" / "averaged.nc"), tmp_path / "again.nc")
    model, kind = md.load(tmp_path / "again.nc"), format_2.kinds()["averaged"]
    assert np.isfinite(md.expectation(model, kind.data, np.square)).all()
    with pytest.raises(md.InputError, match="Fit it again"):
        format_2.forecast(model, kind)


def expected_of_format_2(name):
    return json.loads((format_2.FOLDER / "forecasts.json").read_text())[name]


@pytest.mark.parametrize("name", [name for name in format_2.kinds() if name != "averaged"])
@pytest.mark.slow
def test_each_kind_of_format_2_gives_its_forecasts_before_and_after_saving(name, tmp_path):
    md.save(md.load(format_2.FOLDER / f"{name}.nc"), tmp_path / "again.nc")
    for path in (format_2.FOLDER / f"{name}.nc", tmp_path / "again.nc"):
        found = format_2.forecast(md.load(path), format_2.kinds()[name])
        np.testing.assert_allclose(found, expected_of_format_2(name), 1e-8)


def test_a_model_of_format_2_that_its_own_release_could_not_load_opens():
    model, data = md.load(format_2.FOLDER / "trend-with-y.nc"), format_2.timed(np.arange(200.0))
    found = format_2.forecast(model, format_2.Kind(data, {}))
    np.testing.assert_allclose(found, expected_of_format_2("trend-with-y"), 1e-8)


def test_a_trajectory_of_format_2_keeps_its_clock_and_its_trend():
    record, _, origin = generate_data.read(format_2.FOLDER / "trajectory.nc")
    assert (str(origin.clock.step), origin.clock.origin) == ("1 month", 12 * 20 + 4)
    whole = origin.preparation.restored(record.x[:, 0], record.clock)
    np.testing.assert_allclose(whole[0], format_2.kinds()["months"].data["u"][:140])


def test_a_restart_file_of_format_2_goes_on_as_it_did():
    model, expected = md.load(format_2.FOLDER / "months.nc"), expected_of_format_2("restart")
    term = md.online(model, format_2.kinds()["months"].data, members=2)
    term.restore(format_2.FOLDER / "restart.nc")
    later = format_2.steps_of(term, np.array(expected["x"]), format_2.STEPS)
    np.testing.assert_allclose(later, expected["later"], 1e-8)


def expected_of_format_3(name):
    return json.loads((format_3.FOLDER / "forecasts.json").read_text())[name]


@pytest.mark.filterwarnings("ignore:.*(spin up|daylight saving)")
@pytest.mark.parametrize("name", [name for name in format_3.kinds() if name != "averaged"])
@pytest.mark.slow
def test_each_kind_of_format_3_gives_its_forecasts_before_and_after_saving(name, tmp_path):
    stored, again = format_3.FOLDER / f"{name}.nc", tmp_path / f"{name}.nc"
    md.save(format_3.load(stored), again)
    for path in (stored, again):
        found = format_2.forecast(format_3.load(path), format_3.kinds()[name])
        np.testing.assert_allclose(found, expected_of_format_3(name), 1e-7)


def test_a_pickle_of_format_3_opens_with_its_dynamics():
    model = pickle.loads((format_3.FOLDER / "model.pickle").read_bytes())
    data = format_3.kinds()[format_3.PICKLED].data
    found = format_2.forecast(model, format_2.Kind(data, {}))
    np.testing.assert_allclose(found, expected_of_format_3(format_3.PICKLED), 1e-8)


@pytest.mark.filterwarnings("ignore:.*spin up")
@pytest.mark.parametrize("name", format_3.RESTARTED)
def test_a_restart_file_of_format_3_goes_on_as_it_did(name):
    model = md.load(format_3.FOLDER / f"{name}.nc")
    expected = expected_of_format_3(f"restart-{name}")
    term = md.online(model, format_3.kinds()[name].data, members=2)
    term.restore(format_3.FOLDER / f"restart-{name}.nc")
    later = format_2.steps_of(term, np.array(expected["x"]), format_2.STEPS)
    np.testing.assert_allclose(later, expected["later"], 1e-8)


def allowed_for(model):
    """Format 4 solved equations by fixed steps, whose error was far below the noise."""
    return 0.03 * model.observation_noise.min() if isinstance(model, md.EquationModel) else 1e-9


def expected_of_format_4(name):
    return json.loads((format_4.FOLDER / "forecasts.json").read_text())[name]


@pytest.mark.parametrize("name", format_4.kinds())
def test_each_kind_of_format_4_opens_whole_before_and_after_saving(name, tmp_path):
    stored, again = format_4.FOLDER / f"{name}.nc", tmp_path / "again.nc"
    md.save(md.load(stored), again)
    expected = expected_of_format_4(name)
    for model in map(md.load, (stored, again)):
        found = format_4.forecast(model, format_4.kinds()[name])
        np.testing.assert_allclose(found, expected["forecast"], 1e-6, allowed_for(model))
        assert model.history == expected["history"]
        assert model.parameters.to_dict() == expected["parameters"]
        assert model.equations.keys() == expected["equations"].keys()


@pytest.mark.parametrize("name", format_4.PICKLED)
def test_a_pickle_of_format_4_opens_with_its_dynamics(name):
    model = pickle.loads((format_4.FOLDER / f"{name}.pickle").read_bytes())
    found = format_4.forecast(model, format_2.Kind(format_4.kinds()[name].data, {}))
    np.testing.assert_allclose(
        found, expected_of_format_4(name)["forecast"], 1e-6, allowed_for(model)
    )


def test_a_recipe_of_format_4_gives_its_closure_again():
    kind = format_4.kinds()[format_4.WITH_RECIPE]
    model = md.fit(kind.data, recipe=json.loads((format_4.FOLDER / "recipe.json").read_text()))
    expected = expected_of_format_4(format_4.WITH_RECIPE)["forecast"]
    np.testing.assert_allclose(format_4.forecast(model, kind), expected, 1e-6, 1e-9)


def test_a_restart_file_of_format_4_goes_on_as_it_did():
    kind, expected = format_4.kinds()[format_4.RESTARTED], expected_of_format_4("restart")
    model = md.load(format_4.FOLDER / f"{format_4.RESTARTED}.nc")
    term = md.online(model, kind.data, members=2, **kind.functions)
    term.restore(format_4.FOLDER / "restart.nc")
    later = format_2.steps_of(term, np.array(expected["x"]), format_2.STEPS)
    np.testing.assert_allclose(later, expected["later"], 1e-8)


@pytest.mark.parametrize(
    ("name", "fingerprint"),
    [("fenced", 3460906225), ("bounds", 1525109172), ("hermite", 2054387867)],
)
def test_an_export_still_takes_the_restart_files_of_an_earlier_one(name, fingerprint, tmp_path):
    md.export(format_3.load(format_3.FOLDER / f"{name}.nc"), tmp_path)
    assert f"FINGERPRINT {fingerprint}.0" in (tmp_path / "closure_tables.h").read_text()
