"""Constants, terms and hidden states come back as they were put in."""

import numpy as np
import pandas as pd
import pytest
import sympy
from scipy.linalg import expm
from scipy.optimize import curve_fit

import missingdyn as md
from tests.equations.systems import (
    SPRING,
    hidden_model,
    rates,
    run_of,
    spring,
    spring_model,
    swings,
)


def is_near(model, name, true, errors=3.5):
    value, error = model.parameters.loc[name]
    return abs(value - true) < errors * error < 0.2 * abs(true)


@pytest.mark.parametrize("fitted", [spring_model, hidden_model])
def test_the_constant_and_the_true_term_alone_are_found(fitted):
    model = fitted()
    assert is_near(model, "k", 4.0)
    assert model.coefficients["term"].tolist() == ["v*Abs(v)"]
    assert model.coefficients["coefficient"].item() == pytest.approx(-0.3, abs=0.01)
    assert model.observation_noise["q"] == pytest.approx(0.02, rel=0.2)
    assert "Warning" not in model.summary


def test_a_value_and_its_error_are_those_of_the_exact_solution(rng):
    times = np.sort(rng.uniform(0, 3, 40))
    x = 2 * np.exp(-0.8 * times) - 1 + 0.03 * rng.standard_normal(40)
    (_, k), covariance = curve_fit(lambda t, a, k: a * np.exp(-k * t) - 1, times, x)
    options = {"dynamics": lambda x, k: -k * (x + 1), "parameters": {"k": 5}, "unknown": {}}
    value, error = md.fit({"time": times, "x": x}, **options).parameters.loc["k"]
    assert value == pytest.approx(k, abs=0.05 * error)
    assert error == pytest.approx(np.sqrt(covariance[1, 1]), rel=0.03)


def test_intervals_cover_the_truth_as_often_as_they_claim():
    def drift(x, k, c):
        return rates(x[..., 1], -k * x[..., 0] - c * x[..., 1])

    misses = []
    for seed in range(25):
        run = run_of(lambda t, x: drift(x, 4, 0.3), [1, 0], np.arange(30) / 5, "qv", 0.05, seed)
        found = md.fit(run, dynamics=drift, parameters={"k": 3, "c": 1}, unknown={}).parameters
        misses += ((found["value"] - [4, 0.3]) / found["error"]).tolist()
    assert 0.75 < np.std(misses) < 1.3


def test_variables_may_be_measured_at_their_own_uneven_times(rng):
    runs = swings(times=np.append(0, np.sort(rng.uniform(0, 8, 150))))
    for run in runs:
        run.loc[0::2, "q"] = run.loc[1::2, "v"] = np.nan
    model = md.fit([runs[0][:90], runs[1].sample(frac=1, random_state=0)], **SPRING)
    assert is_near(model, "k", 4.0)
    assert model.coefficients["term"].tolist() == ["v*Abs(v)"]


def test_dates_count_in_their_own_unit_and_go_on_over_weekends():
    days = pd.bdate_range("2024-01-01", periods=25)
    data = pd.DataFrame({"x": np.exp(-0.1 * (days - days[0]).days)}, days)
    model = md.fit(data, dynamics=lambda x, k: -k * x, parameters={"k": 1}, unknown={})
    assert model.parameters.loc["k", "value"] == pytest.approx(0.1, rel=1e-4)
    assert "days" in model.summary


def test_chaos_is_fitted_from_one_coordinate():
    def lorenz(x, s, r, b):
        p, q, z = np.moveaxis(x, -1, 0)
        return rates(s * (q - p), p * (r - z) - q, p * q - b * z)

    run = run_of(lambda t, x: lorenz(x, 10, 28, 8 / 3), [-6, -8, 22], np.arange(700) / 40, "p", 0.3)
    options = {"parameters": {"s": 7, "r": 22, "b": 2}, "unobserved": {"q": 0, "z": 20}}
    model = md.fit(run, dynamics=lorenz, unknown={}, **options)
    assert all(is_near(model, *each) for each in {"s": 10, "r": 28, "b": 8 / 3}.items())


def test_a_stiff_system_is_fitted_through_its_own_step():
    def step(x, dt, slow):
        return x @ expm(dt * np.array([[-1e5, 1e5], [0, -slow]])).T

    path = [np.array([0.0, 1.0])]
    for length in (lengths := np.tile([0.1, 0.3], 15)):
        path.append(step(path[-1], length, 0.7))
    data = {
        "time": np.append(0, lengths.cumsum()),
        "a": np.array(path)[:, 0],
        "b": np.array(path)[:, 1],
    }
    model = md.fit(data, dynamics=step, parameters={"slow": 2}, unknown={})
    assert model.parameters.loc["slow", "value"] == pytest.approx(0.7, rel=1e-5)
    assert md.forecast(model, data, 5, members=3)["b"].shape == (1, 3, 6)


@pytest.mark.parametrize("proportional", [False, True])
def test_the_kind_of_noise_is_found(proportional, rng):
    x = np.exp(0.02 * np.arange(200))
    noisy = x + 0.05 * rng.standard_normal(200) * (x if proportional else 1)
    model = md.fit(
        {"x": noisy}, dt=1, dynamics=lambda x, r: r * x, parameters={"r": 0.1}, unknown={}
    )
    assert ("% of the level" in model.summary) == proportional
    assert is_near(model, "r", 0.02)


def enzyme(**options):
    def removal(s):
        return 2 * s / (0.5 + s)

    runs = [run_of(lambda t, s: -removal(s), [s], np.arange(50) / 10, "S", 0.01) for s in (3, 8)]
    model = md.fit(runs, dynamics=lambda x, y: -y, unknown={"uptake": ["S"]}, **options)
    found = sympy.lambdify(sympy.Symbol("S"), sympy.sympify(model.equations["uptake"]))
    levels = np.linspace(0.2, 7, 20)
    np.testing.assert_allclose(found(levels), removal(levels), atol=0.06)
    np.testing.assert_allclose(found(levels), -model.rate(0, levels[None])[0], 1e-9)
    return model


@pytest.mark.slow
def test_a_law_that_no_short_formula_fits_becomes_a_curve_that_sympy_reads():
    assert "uptake is a smooth curve in S" in enzyme().summary


def test_a_term_of_the_users_own_is_taken_if_it_fits():
    model = enzyme(terms={"uptake": ["S^2", "S / (0.5 + S)"]})
    assert model.coefficients["term"].tolist() == ["S/(0.5 + S)"]


def test_a_formula_needs_no_drift():
    terms = md.fit(swings(0.005), basis="formula").coefficients.groupby("output")["term"].agg(list)
    assert terms.to_dict() == {"q_missing": ["v"], "v_missing": ["q", "v*Abs(v)"]}


def test_kicks_leave_the_drift_unbiased_and_widen_the_ensemble(rng):
    x = [0.0]
    for kick in np.sqrt((1 - np.exp(-0.4)) / 2) * rng.standard_normal(3000):
        x.append(np.exp(-0.2) * x[-1] + kick)
    options = {"dynamics": lambda x, k: -k * x, "parameters": {"k": 3}, "unknown": {}}
    model = md.fit({"x": x}, dt=0.2, **options)
    assert model.parameters.loc["k", "value"] == pytest.approx(1, abs=0.2)
    assert "residuals are not noise" in model.summary
    spread = md.forecast(model, {"x": x}, 30, members=400)["x"][0, :, -1].std()
    assert spread == pytest.approx(np.sqrt(0.5), rel=0.15)


@pytest.mark.parametrize(
    ("options", "warning"),
    [
        (
            {"dynamics": lambda x, y, s, m: spring(x, y, s / m), "parameters": {"s": 3, "m": 1}},
            "cannot tell s and m apart",
        ),
        ({"unknown": {"drag": ["q", "v"]}}, "k cannot be told apart from the unknown term drag"),
        ({"parameters": {"k": (2, 0, 3.9)}}, "ends on the bound k = 3.9"),
        ({"unknown": {"drag": []}, "budget": 1e-6}, "stopped early"),
    ],
)
def test_the_summary_says_what_is_in_doubt(options, warning):
    uneven = swings(times=np.linspace(0, 3, 80) ** 2)  # so that no closure is looked for
    assert warning in md.fit(uneven, **SPRING | options).summary


def test_the_units_of_the_data_do_not_matter():
    runs = [run * [1e3, 1e-6, 1e-9] for run in swings()]
    model = md.fit(runs, **SPRING | {"parameters": {"k": 2e-6}})
    np.testing.assert_allclose(1e6 * model.parameters, spring_model().parameters, 1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"parameters": {"k": 2, "mass": 1}}, "takes no argument 'mass'"),
        ({"parameters": {}}, "'k' that nothing supplies"),
        ({"parameters": {"k": (2, 3, 4)}}, "parameters must be"),
        ({"dynamics": lambda x, y, k: np.exp(k * 1e3 + x * y**2)}, r"blow up.*k = 2"),
        ({"dynamics": lambda x, y, k: spring(x, 0 * y, k)}, "does not use the unknown term 'drag'"),
        ({"unknown": None}, "takes y"),
        ({"unknown": {"drag": ["speed"]}}, "cannot read 'speed'"),
        ({"unobserved": {"v": 0}}, "'v' is measured"),
        ({"terms": {"drag": ["__import__('os')"]}}, "is no formula of v"),
        ({"terms": {"lift": ["v"]}}, "'lift', which is no unknown term"),
        ({"dynamics": lambda x, dt, k: x}, "step cannot take them"),
        ({"trend": True}, "trend= cannot go with"),
        ({"angles": {"q": 360}}, "angles= cannot go with"),
        ({"bounds": {"q": (-9, 9)}}, "bounds= cannot go with"),
        ({"observation_noise": "sd"}, "'sd', which is none of"),
        ({"observation_noise": {"Q": 0.1}}, "'Q', which does not exist"),
        ({"observation_noise": [0.1, 0]}, "a size above 0"),
        ({"initial": {"Q": 1}}, "'Q', which does not exist"),
        ({"initial": {"q": "angle"}}, "no parameter, and no column"),
        ({"initial_time": 0}, "needs initial="),
        ({"initial": {"q": 1}, "initial_time": 1}, "measurements before"),
        ({"initial": {"q": 1}, "initial_time": "noon"}, "a time like those"),
        ({"hold": ["q"]}, "Name it in inputs="),
        ({"process_noise": ["w"]}, "'w', which does not exist"),
        ({"dynamics": lambda x, k: k * x, "unknown": {"Q": ["q"], "V": []}}, "name each term"),
        ({"dynamics": lambda x, dt: x, "parameters": {"dt": 1}, "unknown": {}}, "another name"),
        ({"terms": {"drag": ["log(v)"]}}, "NaN or infinite"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(md.InputError, match=message):
        md.fit(swings(), **SPRING | options)


def test_more_unknowns_than_measurements_are_refused():
    with pytest.raises(md.InputError, match="4 measurements, which is too few"):
        md.fit(swings()[0][:2], **SPRING)
