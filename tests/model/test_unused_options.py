import numpy as np
import pytest

import missingdyn as md
from tests.examples import oscillation

FIXED = {"m": 1, "n": 0, "basis": "pod"}
IN_VAIN = {
    "width": {"width": 0.5},
    "centres": {"centres": 20, "basis": "hermite"},
    "degree": {"degree": 3},
    "total_degree": {"total_degree": False, "basis": "narma"},
    "input_lags": {"input_lags": 3},
    "pooled": {"pooled": False},
    "sparse": {"sparse": True, "m": [0, 1], "n": []},
    "first_lag": {"first_lag": 1, "m": [0, 1]},
    "noise_steps": {"noise_steps": 3, "noise": "white"},
    "noisy": {"noisy": [0], "noise": "none"},
    "time_zone": {"time_zone": "Asia/Tokyo"},
    "sheet": {"sheet": 2},
    "diffusion": {"dynamics": (lambda x: -x, lambda x: 1.0)},
    "args": {"dynamics": (lambda x: -x, (0.5,))},
    "step": {"dynamics": {"drift": lambda x: -x, "step": lambda x, dt: x}},
}


@pytest.mark.parametrize("name", IN_VAIN)
def test_an_option_without_effect_is_named_and_has_none(name):
    data, options = oscillation(100), FIXED | IN_VAIN[name]
    with pytest.warns(UserWarning) as warned:
        model = md.fit(data, **options)
    assert [str(each.message).split()[0] for each in warned] == [name]
    options = {key: value for key, value in options.items() if key != name}
    if "dynamics" in options:
        options["dynamics"] = lambda x: -x
    expected = md.simulate(md.fit(data, **options), data, 3)["u"]
    np.testing.assert_array_equal(md.simulate(model, data, 3)["u"], expected)


def test_a_forecast_names_its_own():
    data = oscillation(100)
    model = md.fit(data, noise="none", **FIXED)
    for name, value in {"noise": True, "features": np.tanh}.items():
        with pytest.warns(UserWarning, match=f"{name} has no effect"):
            md.forecast(model, data, 2, **{name: value})
