import numpy as np
import pytest

import missingdyn as md
from missingdyn.stepping.dynamics import rk4
from missingdyn.study.systems import l96
from tests.examples import dataset_of, driven, lorenz, lorenz_drift

OPTIONS = {
    "recovered": {"m": 1, "n": 2, "basis": "hermite", "degree": 2, "neighbours": 1},
    "midpoint": {"y": "B", "m": 0, "n": 0, "basis": "hermite", "stepper": "midpoint"},
    "interpolated": {
        "y": "B",
        "m": 2,
        "n": 2,
        "basis": "pod",
        "first_lag": 1,
        "stepper": "interpolated",
    },
}


@pytest.mark.parametrize("members", [1, 3])
@pytest.mark.parametrize("kind", OPTIONS)
def test_a_loop_of_ones_own_is_the_forecast_even_with_a_restart(kind, members, tmp_path):
    data = dataset_of(l96.Model(eps=0.5), lorenz(20))
    model = md.fit(data, "X", dynamics=lorenz_drift, periodic=True, **OPTIONS[kind])
    term = md.online(model, data, members=members, seed=4)
    x = term.start
    for step in range(40):
        if step == 17:
            term.save(tmp_path / "restart.nc")
            term = md.online(model, data, members=members, seed=4)
            term.restore(tmp_path / "restart.nc")
        y = term(x)
        x = rk4(lambda at, y=y: lorenz_drift(at) + y, x, term.dt / term.substeps, term.substeps)
    expected = md.forecast(model, data, 40, members=members, seed=4)["X"].isel(start=0, lead=-1)
    np.testing.assert_allclose(x, expected.squeeze(), atol=1e-8)


def test_it_takes_inputs_and_follows_cycles_and_a_trend():
    data = driven()
    data["x"] += data["time"] / 100
    model = md.fit(data, inputs="u", period=12, trend=True, m=1, n=0, basis="pod")
    past = data.isel(time=slice(1000))
    term, x = md.online(model, past), past["x"].values[-1:]
    with pytest.raises(md.InputError, match="no inputs for step 1"):
        term(x)
    for u in data["u"].values[1000:1020]:
        x = x + term(x, [u])
    assert x[0] == pytest.approx(
        md.forecast(model, past, 20, future=data[["u"]])["x"].values[0, 0, -1]
    )
