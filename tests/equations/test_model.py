"""A model in continuous time is run, scored, stored and exported as any other is."""

import pickle
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.integrate import solve_ivp
from scipy.signal import lfilter

import missingdyn as md
from tests.equations.systems import (
    SPRING,
    hidden_model,
    rates,
    run_of,
    spring,
    spring_model,
    swings,
    true_spring,
)
from tests.processes import call, quick

LATER = run_of(true_spring, [0.3, 5], np.arange(60) / 10, "qv")
SOURCE = """import numpy as np
def drift(x, y, k):
    return np.stack([x[..., 1], y[..., 0] - k * x[..., 0]], axis=-1)
"""


def path_of(forecast):
    return forecast[["q", "v"]].to_array().values[:, 0, 0]


@pytest.mark.parametrize("state", [{"q": [0.3], "v": [5.0]}, {"q": 0.3, "v": 5.0}, LATER[:1]])
def test_a_forecast_from_one_state_is_what_solve_ivp_makes_of_the_rate(state):
    model, times = spring_model(), [0.013, 0.5, 3.77]
    expected = solve_ivp(model.rate, (0, 4), [0.3, 5], t_eval=times, rtol=1e-10, atol=1e-10).y
    found = md.forecast(model, state, at=times)
    np.testing.assert_array_equal(found["valid_time"][0], [0, *times])
    np.testing.assert_allclose(path_of(found)[:, 1:], expected, atol=1e-3)


def test_steps_go_on_at_the_step_of_the_history():
    found = md.forecast(spring_model(), LATER[:30:3], 10)
    np.testing.assert_allclose(found["valid_time"][0], LATER["time"][27::3])
    np.testing.assert_allclose(path_of(found).T, LATER[["q", "v"]][27::3], atol=0.03)


def test_a_hidden_state_is_estimated_from_the_history_and_returned():
    found = md.forecast(hidden_model(), LATER[["time", "q"]][:20], 40)
    np.testing.assert_allclose(path_of(found).T, LATER[["q", "v"]][19:], atol=0.06)


def test_no_start_sees_a_later_row():
    model, run = hidden_model(), swings(seed=5, names="q")[0][:30]
    every = md.forecast(model, run, 3, every=10)
    np.testing.assert_allclose(every["v"][2], md.forecast(model, run[:21], 3)["v"][0])


def test_members_spread_as_the_constant_and_the_start_are_uncertain(rng):
    times = np.arange(20) / 10
    data = {"time": times, "x": 2 * times - 1 + 0.1 * rng.standard_normal(20)}
    options = {"dynamics": lambda x, b: b + 0 * x, "parameters": {"b": 1}, "unknown": {}}
    members = md.forecast(md.fit(data, **options), data, at=[6], members=3000)["x"][0, :, 1]
    line, covariance = np.polyfit(times, data["x"], 1, cov=True)
    assert members.mean() == pytest.approx(np.polyval(line, 6), abs=0.02)
    assert members.std() == pytest.approx(np.sqrt([6, 1] @ covariance @ [6, 1]), rel=0.1)


def test_inputs_come_from_later_rows_or_a_future_and_may_run_out():
    times = np.arange(80) / 10
    run = run_of(lambda t, x: t - 2 * x, [1], times, "x").assign(u=times)
    options = {"dynamics": lambda x, u, k: u - k * x, "parameters": {"k": 1}, "unknown": {}}
    model = md.fit(run[:40], "x", inputs="u", **options)
    found = md.forecast(model, run[:40], at=[7.9], future=run[["time", "u"]][40:])
    assert found["x"][0, 0, 1] == pytest.approx(run["x"].iloc[-1], rel=1e-5)
    assert model.rate(0, [1.0], [5.0]) == pytest.approx([3.0], rel=1e-5)
    with pytest.raises(md.InputError, match="outruns its inputs"):
        md.forecast(model, run[:40], 1)


def test_several_series_keep_their_labels_and_their_dates():
    dated = LATER.assign(time=pd.Timestamp("2020") + pd.to_timedelta(LATER.index * 100, "ms"))
    model = md.fit(
        [run.assign(time=dated["time"]) for run in swings(times=LATER["time"].values)], **SPRING
    )
    table = pd.concat([dated[:5].assign(id="b"), dated[:9].assign(id="a")])
    found = md.forecast(model, table, at=["2020-01-01 00:00:03"])
    assert found["series"].values.tolist() == ["b", "a"]
    np.testing.assert_allclose(found["q"][:, 0, 0, 1], LATER["q"][30], atol=0.04)


@pytest.mark.parametrize("leads", [{}, {"steps": 1, "at": [9]}, {"at": [1]}, {"at": [9, 8]}])
def test_leads_that_make_no_sense_are_refused(leads):
    with pytest.raises(md.InputError, match="at="):
        md.forecast(spring_model(), LATER, **leads)


def test_it_is_verified_beside_simple_forecasts():
    later = swings(seed=3)
    rmse = md.verify(spring_model(), later[0][:25], 8)["rmse"].sel(variable="q", lead=8).to_series()
    assert rmse["closure"] < 0.04 < 0.3 < rmse["persistence"]
    whole = md.verify(spring_model(), later)
    assert (whole["nse"] > 0.99).all()
    assert 0.75 < whole["coverage"].mean() < 1
    with pytest.raises(md.InputError, match="fitted to all of these"):
        md.verify(spring_model(), swings(), members=1)


def test_it_lasts_in_a_file_and_in_a_pickle(tmp_path):
    model = hidden_model()
    md.save(model, tmp_path / "model.nc")
    expected = md.forecast(model, LATER[:9], 5, members=2)
    for again in (
        md.load(tmp_path / "model.nc", dynamics=spring),
        pickle.loads(pickle.dumps(model)),
    ):
        assert again.equations == model.equations
        assert again.parameters.equals(model.parameters)
        xr.testing.assert_equal(md.forecast(again, LATER[:9], 5, members=2), expected)
    with pytest.raises(md.InputError, match="dynamics differ"):
        md.forecast(model, LATER, 1, dynamics=lambda x, y, k: spring(x, y, 1.01 * k))


@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
@pytest.mark.parametrize(
    "law", [lambda s: s * s, lambda s: s / (0.2 + s)], ids=["formula", "curve"]
)
def test_its_terms_are_exported(law, tmp_path):
    run = run_of(lambda t, s: -law(s), [3], np.arange(60) / 10, "s", 0.002)
    md.export(md.fit(run, dynamics=lambda x, y: -y, unknown={"loss": "s"}), tmp_path)
    call(["make", "-C", tmp_path, "check" if shutil.which("gfortran") else "check-c"])


def test_the_picture_shows_each_state_and_each_term():
    labels = [axes.get_ylabel() for axes in md.plot(hidden_model()).axes]
    assert labels == ["q", "q, in standard errors", "v", "drag"]


def test_what_needs_a_held_term_points_to_the_rate():
    for function in (md.online, md.density, md.expectation):
        with pytest.raises(md.InputError, match=r"model\.rate"):
            function(spring_model(), LATER)


@pytest.mark.parametrize("persistence", [0.0, 0.98])
@pytest.mark.slow
def test_memory_is_kept_only_where_it_pays(persistence, rng, hasty):
    """A force that swings is what memory can learn. White kicks are not."""
    force = lfilter([0.1], [1, -1.8 * persistence, persistence**2], rng.standard_normal(900))
    data = {"x": lfilter([1], [1, -0.8], force)}
    model = md.fit(data, dt=1, dynamics=lambda x, k: -k * x, parameters={"k": 1})
    assert (model.history > 1) == bool(persistence)
    assert model.parameters.index.tolist() == ["k"]
    if persistence:
        term = md.online(model, data)
        y = term(term.start)
        closed = solve_ivp(lambda t, x: model.rate(t, x) + y, (0, 1), term.start, rtol=1e-9).y[
            0, -1
        ]
        assert md.forecast(model, data, 1)["x"][0, 0, 1] == pytest.approx(closed, rel=1e-3)


@pytest.mark.slow
def test_the_default_fit_finds_a_formula_and_hands_over_no_other_model(tmp_path, hasty):
    def drift(x):
        return rates(x[..., 1], -4 * x[..., 0])

    model = md.fit(swings(0.01, times=np.arange(120) / 10), dynamics=drift)
    assert model.coefficients["term"].tolist() == ["v*Abs(v)"]
    assert model.selection.query("outcome == 'chosen'")["candidate"].item().startswith("a formula")
    assert set(md.simulate(model, LATER, 2).data_vars) == {"q", "v", "q_missing", "v_missing"}
    with pytest.raises(md.InputError, match=r"model\.rate"):
        md.online(model, LATER)
    md.export(model, tmp_path)
    assert "closure_unknown" in (tmp_path / "closure.h").read_text()
    assert "no memory" not in md.verify(model, LATER, 2)["forecaster"]
    again = md.fit(swings(0.01, times=np.arange(120) / 10), dynamics=drift, recipe=model.recipe)
    assert again.equations == model.equations


@pytest.mark.slow
def test_the_commands_and_the_workflow_give_the_same_constant(cli, tmp_path):
    Path("known.py").write_text(SOURCE)
    runs = [*swings(names="q"), LATER[["time", "q"]]]
    for number, run in enumerate(runs):
        run.to_csv(f"run{number}.csv", index=False)
    known = "--dynamics", "known.py"
    options = "--parameters", "k=2:0:", "--unknown", "drag=v", "--unobserved", "v=0"
    said = cli("fit", "run0.csv", "run1.csv", "--x", "q", *known, *options, "-o", "model.nc")
    assert hidden_model().summary.split("\n")[0] in said
    cli("forecast", "model.nc", "run2.csv", *known, "--at", "6.5,7", "-o", "out.csv")
    assert pd.read_csv("out.csv")["valid_time"].tolist() == [5.9, 6.5, 7]
    cli("verify", "model.nc", "run2.csv", *known, "--steps", 50, "-o", "scores")
    cli("plot", "model.nc", "-o", "model.png")
    data = {"files": "../run?.csv", "x": "q", "dynamics": "../known.py", "test_share": 0.4}
    data |= {
        "parameters": {"k": ["2e0", 0, None]},
        "unknown": {"drag": ["v"]},
        "unobserved": {"v": 0},
    }
    quick(tmp_path / "study", "summaries", settings={"systems": {"mine": {"data": data}}})
    folder = tmp_path / "study/results/equations/mine"
    pd.testing.assert_frame_equal(
        md.load(folder / "model.nc").parameters, hidden_model().parameters
    )
    assert xr.load_dataset(folder / "scores.nc")["nse"].item() > 0.95
