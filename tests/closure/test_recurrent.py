import numpy as np
import pandas as pd
import pytest

import missingdyn as md
from missingdyn.closure.bases import recurrent_training
from missingdyn.closure.bases.recurrent import Pass


def test_the_gradient_is_that_of_finite_differences(rng):
    weights, readout = rng.standard_normal((15, 8)) / 2, rng.standard_normal((2, 8))
    read, target = rng.standard_normal((2, 2, 12, 8))
    kept, state = rng.random((12, 8)) > 0.1, rng.standard_normal((5, 8))

    def loss():
        return ((Pass(weights, read, kept, state).outputs(readout) - target) ** 2).sum() / 2

    one = Pass(weights, read, kept, state)
    gradients = one.gradients(readout, one.outputs(readout) - target)
    for array, gradient in zip((weights, readout), gradients, strict=True):
        for index in np.ndindex(array.shape):
            array[index] += 1e-6
            above = loss()
            array[index] -= 2e-6
            assert (above - loss()) / 2e-6 == pytest.approx(gradient[index], abs=1e-5)
            array[index] += 1e-6


def snowy_river(days, seed):
    """Rain is stored while it freezes, and runs off as it thaws."""
    rng, snow, flow, rows = np.random.default_rng(seed), 0.0, 0.0, []
    for day in range(days):
        rain, heat = rng.exponential(), np.sin(day / 9) + rng.standard_normal() / 2
        melt = (snow + rain) * 0.3 * min(max(heat, 0), 2)
        snow, flow = snow + rain - melt, 0.6 * flow + 0.4 * melt
        rows.append((day, rain, heat, flow))
    return pd.DataFrame(rows, columns=["day", "rain", "heat", "flow"])


@pytest.fixture(scope="module")
def model():
    data = snowy_river(1500, 0)
    data.loc[700:720, "flow"] = np.nan
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(recurrent_training, "_STEPS", (80_000, 80_000))
        options = {"basis": "recurrent", "hidden": 8, "m": 1, "n": 0, "noise": "white"}
        return md.fit(data, "flow", inputs=["rain", "heat"], bounds={"flow": (0, None)}, **options)


@pytest.mark.slow
def test_it_learns_a_store_that_no_short_memory_holds(model):
    later = snowy_river(1000, 1)
    linear = md.fit(snowy_river(1500, 0), "flow", inputs=["rain", "heat"], m=9, n=0, basis="pod")
    ours, theirs = (md.verify(each, later)["nse"].item() for each in (model, linear))
    assert 1 - ours < (1 - theirs) / 5
    assert "recurrent networks of 8 units" in model.summary
    scales = md.plot(model).axes[1].lines[0].get_ydata()
    assert len(scales) == 8 and scales[-1] > 5


def test_the_state_spins_up_through_gaps_in_x_and_a_short_history_is_named(model):
    later = snowy_river(400, 1)
    past, future = later[:390], later[["day", "rain", "heat"]]
    expected = md.forecast(model, past, 5, future=future)["flow"]
    gappy = past.assign(flow=past["flow"].where(past["day"] >= 390 - model.history))
    np.testing.assert_allclose(md.forecast(model, gappy, 5, future=future)["flow"], expected)
    with pytest.warns(UserWarning, match=f"to spin up, and a start has only {model.history}"):
        md.forecast(model, past[-model.history :], 5, future=future)


@pytest.mark.slow
def test_the_scores_of_a_long_run_are_their_formulas(model):
    scores = md.verify(model, snowy_river(600, 2)).isel(variable=0)
    run, truth, low, high = (scores[name].values for name in ("run", "record", "low", "high"))
    np.testing.assert_array_equal(truth, snowy_river(600, 2)["flow"][-len(truth) :])
    parts = np.corrcoef(run, truth)[0, 1], run.std() / truth.std(), run.mean() / truth.mean()
    assert scores["nse"] == pytest.approx(1 - ((run - truth) ** 2).mean() / truth.var())
    assert scores["kge"] == pytest.approx(1 - np.sqrt(sum((part - 1) ** 2 for part in parts)))
    assert scores["coverage"] == pytest.approx(((low <= truth) & (truth <= high)).mean())
    assert low.min() >= 0


def test_the_same_seed_gives_the_same_network(hasty):
    data, options = snowy_river(300, 0), {"inputs": "rain", "basis": "recurrent", "m": 0, "n": 0}
    a, b, c = (md.expectation(md.fit(data, "flow", seed=s, **options), data) for s in (1, 1, 2))
    assert a.equals(b) and not a.equals(c)
