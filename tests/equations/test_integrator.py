"""Stiffness, jumps and poor first guesses, each against an exact solution."""

import numpy as np
import pytest
from scipy.linalg import expm

import missingdyn as md
from tests.equations.systems import rates


def test_a_stiff_drift_is_fitted_and_forecast_as_it_is():
    def drift(x, slow):
        return rates(1e6 * (x[..., 1] - x[..., 0]), -slow * x[..., 1])

    times = np.arange(12) / 4
    path = np.array([expm(t * np.array([[-1e6, 1e6], [0, -0.7]])) @ [0, 1] for t in times])
    data = {"t": times, "a": path[:, 0], "b": path[:, 1]}
    model = md.fit_equations(data, dynamics=drift, parameters={"slow": 2})
    assert model.parameters.loc["slow", "value"] == pytest.approx(0.7, rel=1e-4)
    found = md.forecast(model, {"t": [0], "a": [0], "b": [1]}, at=times[1:])
    np.testing.assert_allclose(found["a"].values.ravel(), path[:, 0], atol=1e-4)


@pytest.mark.parametrize("epoch", [0, 1.7e9])
def test_a_dead_time_is_estimated(epoch, rng):
    def drift(x, t, dead):
        return ((t > dead) - x) / 20

    times = np.arange(60.0)
    x = 1 - np.exp(-(times - 16.6).clip(0) / 20) + 0.002 * rng.standard_normal(60)
    data = {"t": epoch + times, "x": x}
    model = md.fit_equations(data, dynamics=drift, parameters={"dead": epoch + 10})
    value, error = model.parameters.loc["dead"]
    assert abs(value - epoch - 16.6) < 3 * error < 0.1


def test_a_pulse_between_two_samples_is_not_stepped_over():
    def drift(x, t, k):
        return 100.0 * ((t - 1.3) % 6 < 0.05) - k * x

    def exact(times):
        ends = times[:, None] - np.arange(1.35, 30, 6)
        return 500 * (1 - np.exp(-0.01)) * (np.exp(-0.2 * ends) * (ends > 0)).sum(axis=1)

    times = np.arange(0, 12.0, 2)
    model = md.fit_equations({"t": times, "x": exact(times)}, dynamics=drift, parameters={"k": 0.3})
    assert model.parameters.loc["k", "value"] == pytest.approx(0.2, rel=1e-4)
    found = md.forecast(model, {"t": times, "x": exact(times)}, 5)["x"].values.ravel()
    np.testing.assert_allclose(found, exact(10 + times), rtol=1e-3)


@pytest.mark.parametrize("guess", [0, 1e-12, 0.1])
def test_no_first_guess_sets_a_scale(guess):
    times = 3600.0 * np.arange(20)
    data = {"t": times, "x": 2 * np.exp(-1.4e-5 * times)}
    model = md.fit_equations(data, dynamics=lambda x, k: -k * x, parameters={"k": (guess, 0, None)})
    assert model.parameters.loc["k", "value"] == pytest.approx(1.4e-5, rel=1e-4)


def test_a_forecast_goes_where_the_state_moves_faster_than_in_the_fit():
    def drift(x, top):
        return -top * x / (0.05 + x)

    levels = np.linspace(10, 4, 13)
    times = 10 - levels + 0.05 * np.log(10 / levels)
    model = md.fit_equations({"t": times, "x": levels}, dynamics=drift, parameters={"top": 2})
    for starts in ([{"t": [0.0], "x": [10.0]}], 2 * [{"t": [0.0], "x": [10.0]}]):
        found = md.forecast(model, starts, at=[9.9 + 0.05 * np.log(100), 20])["x"].values
        np.testing.assert_allclose(found.ravel()[-2:], [0.1, 0], atol=1e-4)


def test_a_solution_that_sticks_to_a_switch_fails_with_the_cause():
    times = np.arange(5.0)
    law = {"dynamics": lambda x, f: -f * np.sign(x), "parameters": {"f": 0.5}}
    model = md.fit_equations({"t": times, "x": 9 - times}, **law)
    with pytest.raises(md.InputError, match="cannot reach its tolerance"):
        md.forecast(model, {"t": [0.0], "x": [1.3]}, at=[3])
