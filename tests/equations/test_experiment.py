"""Known starts, held inputs and the likelihood, each against an exact solution."""

import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.optimize import curve_fit, minimize
from scipy.stats import multivariate_normal, norm

import missingdyn as md
from tests.equations.systems import rates, run_of

TIMES = np.array([0.25, 0.5, 1, 2, 3.5, 5, 7, 9, 12, 24])
DECAY = {"dynamics": lambda x, k: -k * x, "parameters": {"k": 1}}


def absorbed(x, ka, ke, volume):
    return rates(ka * x[..., 1] / volume - ke * x[..., 0], -ka * x[..., 1])


def bateman(data, ka, ke, volume):
    time, dose = data
    return dose * ka / volume / (ka - ke) * (np.exp(-ke * time) - np.exp(-ka * time))


DRUG = {
    "dynamics": absorbed,
    "parameters": {"ka": 1, "ke": 0.1, "volume": 0.3},
    "unobserved": {"gut": 4},
    "observation_noise": "constant",
}
DOSED = {"initial": {"c": 0, "gut": "dose"}, "initial_time": 0}


@pytest.fixture(scope="module")
def subjects():
    table = pd.DataFrame({"subject": np.repeat(["Ann", "Bo", "Cy"], 10), "time": np.tile(TIMES, 3)})
    table["dose"] = np.repeat([3.0, 4, 6], 10)
    clean = bateman((table["time"], table["dose"]), 1.5, 0.08, 0.5)
    return table.assign(c=clean + 0.2 * np.random.default_rng(0).standard_normal(30))


@pytest.fixture(scope="module")
def drug(subjects):
    return md.fit_equations(subjects, **DRUG, **DOSED)


def test_known_starts_give_the_fit_of_the_exact_solution(subjects, drug):
    data = subjects[["time", "dose"]].to_numpy().T
    values, covariance = curve_fit(bateman, data, subjects["c"], [1, 0.1, 0.3])
    np.testing.assert_allclose(drug.parameters["value"], values, rtol=2e-3)
    np.testing.assert_allclose(drug.covariance, covariance, rtol=0.03)
    left = subjects["c"] - bateman(data, *values)
    likelihood = norm.logpdf(left, scale=np.sqrt(np.mean(left**2))).sum()
    aic, bic = (4 * price - 2 * likelihood for price in (2, np.log(30)))
    expected = {"log_likelihood": likelihood, "aic": aic, "bic": bic, "measurements": 30}
    assert drug.statistics == pytest.approx(expected, abs=0.1)


def test_without_them_a_gain_is_undetermined(subjects):
    model = md.fit_equations(subjects, "c", **DRUG)
    assert "volume is undetermined" in model.summary
    assert "only together with the start of gut" in model.summary
    ahead = md.forecast(model, subjects[:8], at=[12], members=50)["c"][0, :, 1]
    assert ahead.std() < 0.3


def test_a_new_subject_is_forecast_from_the_dose(drug, tmp_path):
    md.save(drug, tmp_path / "model.nc")
    model = md.load(tmp_path / "model.nc", dynamics=absorbed)
    values = model.parameters["value"]
    first = {"time": [0.25], "dose": [9.0], "c": [bateman((0.25, 9), *values)]}
    found = md.forecast(model, first, at=TIMES[1:])["c"].values.ravel()
    np.testing.assert_allclose(found, bateman((TIMES, 9), *values), rtol=1e-3)
    assert model.statistics == drug.statistics


def test_a_history_that_contradicts_the_known_start_is_believed():
    run = {"t": TIMES, "x": 2 * np.exp(-0.2 * TIMES)}
    model = md.fit_equations(run, initial={"x": 2}, initial_time=0, **DECAY)
    found = md.forecast(model, {"t": [1.0], "x": [5.0]}, at=[2])["x"].values.ravel()
    np.testing.assert_allclose(found, [5, 5 * np.exp(-0.2)], rtol=1e-4)


def test_runs_share_a_start_that_is_a_parameter_at_a_date():
    days = [np.array([1, 2, 4, 7.0]), np.array([3, 5, 6, 9.0])]
    zero = pd.Timestamp("2024-03-01")
    runs = [{"date": zero + pd.to_timedelta(t, "D"), "x": 7 * np.exp(-0.3 * t)} for t in days]
    options = DECAY | {"parameters": {"k": 1, "seed": 2}, "initial": {"x": "seed"}}
    model = md.fit_equations(runs, initial_time="2024-03-01", **options)
    np.testing.assert_allclose(model.parameters["value"], [0.3, 7], rtol=1e-4)


def test_one_case_among_millions_is_not_lost_in_the_gaps():
    def spread(x, beta):
        return beta * x * (1 - x / 6e7)

    times = np.arange(30.0, 60)
    clean = 6e7 / (1 + (6e7 - 1) * np.exp(-0.4 * times))
    data = {"t": times, "x": clean + 1e6 * np.random.default_rng(0).standard_normal(30)}
    known = {"initial": {"x": 1}, "initial_time": 0, "observation_noise": 1e6}
    model = md.fit_equations(data, dynamics=spread, parameters={"beta": 0.3}, **known)
    value, error = model.parameters.loc["beta"]
    assert abs(value - 0.4) < 3 * error < 0.002


def test_a_held_input_gives_a_dose_in_the_fit_and_the_forecast():
    times = np.array([0, 0.1, 1, 2, 4, 6, 6.1, 7, 9])
    first, second = (20 * (1 - np.exp(-0.05)) * np.exp(-0.5 * (times - s)) for s in (0.1, 6.1))
    level = first * (times > 0) + second * (times > 6)
    table = pd.DataFrame({"t": times, "x": level, "rate": 10.0 * np.isin(times, [0, 6])})
    law = {"dynamics": lambda x, u, k: u - k * x, "parameters": {"k": 1}}
    model = md.fit_equations(table, inputs="rate", hold="rate", initial={"x": 0}, **law)
    assert model.parameters.loc["k", "value"] == pytest.approx(0.5, rel=1e-4)
    found = md.forecast(model, table[:4], at=[7, 9], future=table[["t", "rate"]])
    np.testing.assert_allclose(found["x"].values.ravel()[1:], level[-2:], rtol=1e-3)


def test_replicates_count_one_by_one_with_their_own_errors(rng):
    times = np.repeat([0.0, 1, 3], 4)
    errors = rng.uniform(0.02, 0.2, 12)
    x = 2 * np.exp(-0.5 * times) + errors * rng.standard_normal(12)
    exact = curve_fit(lambda t, k, a: a * np.exp(-k * t), times, x, [1, 1], errors, True)
    model = md.fit_equations({"t": times, "x": x, "sd": errors}, observation_noise="sd", **DECAY)
    expected = [exact[0][0], np.sqrt(exact[1][0, 0])]
    np.testing.assert_allclose(model.parameters.loc["k"], expected, rtol=0.01)
    assert model.statistics["measurements"] == 12


@pytest.mark.parametrize("kind", ["poisson", "proportional"])
def test_a_named_noise_weighs_as_its_law_says(kind, rng):
    times = np.arange(20.0)
    x = rng.poisson(900 * np.exp(-0.2 * times)) * 1.0
    values = [0.2, 900]
    for _ in range(5):
        errors = (values[1] * np.exp(-values[0] * times)) ** (0.5 if kind == "poisson" else 1)
        values, covariance = curve_fit(lambda t, k, a: a * np.exp(-k * t), times, x, values, errors)
    model = md.fit_equations({"t": times, "x": x}, observation_noise={"x": kind}, **DECAY)
    value, error = model.parameters.loc["k"]
    assert value == pytest.approx(values[0], abs=0.1 * error)
    assert error == pytest.approx(np.sqrt(covariance[0, 0]), rel=0.05)


def test_process_noise_has_the_likelihood_of_an_ornstein_uhlenbeck_process(rng):
    times = np.cumsum(rng.uniform(0.1, 0.5, 150))

    def law(k, process, measurement):
        """From a known start of 3 at time 0."""
        apart, together = np.abs(times[:, None] - times), times[:, None] + times
        covariance = process**2 / (2 * k) * (np.exp(-k * apart) - np.exp(-k * together))
        return multivariate_normal(
            3 * np.exp(-k * times), covariance + measurement**2 * np.eye(150)
        )

    x = law(0.8, 0.5, 0.2).rvs(random_state=rng)
    best = minimize(lambda p: -law(*np.exp(p)).logpdf(x), np.log([0.8, 0.5, 0.2]))
    told = {"initial": {"x": 3}, "initial_time": 0, "observation_noise": "constant"}
    model = md.fit_equations({"t": times, "x": x}, process_noise=["x"], **told, **DECAY)
    value, error = model.parameters.loc["k"]
    assert value == pytest.approx(np.exp(best.x[0]), abs=0.2 * error)
    assert model.statistics["log_likelihood"] == pytest.approx(-best.fun, abs=0.2)
    assert "Warning" not in model.summary


def test_process_noise_is_not_taken_for_a_term():
    def found(seed):
        rng = np.random.default_rng(seed)
        x = [2.0]
        for kick in 0.01 * rng.standard_normal(59):
            x.append(np.exp(-0.07) * x[-1] + kick)
        data = {"t": np.arange(60) / 10, "x": x + 0.01 * rng.standard_normal(60)}
        return md.fit_equations(data, dynamics=lambda x: -0.7 * x, unknown={"x": ["x"]}).equations

    assert sum(found(seed) != {"x": "0"} for seed in range(6)) <= 1


def test_a_stored_model_holds_no_measurement_and_is_drawn_with_data(subjects, drug, tmp_path):
    md.save(drug, tmp_path / "model.nc")
    for array in xr.load_dataset(tmp_path / "model.nc").values():
        assert array.dtype.kind != "f" or not np.isin(subjects["c"], array).any()
    copy = pickle.loads(pickle.dumps(drug))
    with pytest.raises(md.InputError, match="holds no measurements"):
        md.plot(copy)
    figure = md.plot(copy, subjects)
    assert [text.get_text() for text in figure.legends[0].get_texts()] == ["Ann", "Bo", "Cy"]
    times, level = figure.axes[0].lines[0].get_data()
    assert times[0] == 0 < 100 < len(times)
    np.testing.assert_allclose(level, bateman((times, 3), *drug.parameters["value"]), atol=0.01)


def test_an_alias_is_refused():
    def spring(x, k):
        return rates(x[..., 1], -k * x[..., 0])

    run = run_of(lambda t, x: spring(x, 2), [1, 0], np.arange(40) / 2, "q", 0.01)
    options = {"dynamics": spring, "unobserved": {"v": 0}}
    with pytest.raises(md.InputError, match="alias"):
        md.fit_equations(run, parameters={"k": 124}, **options)


def test_the_command_takes_the_same_options(cli, subjects, drug, tmp_path):
    subjects.to_csv(tmp_path / "a.csv", index=False)
    law = "import numpy as np\ndef drift(x, ka, ke, volume):\n    c, gut = x.T\n"
    (tmp_path / "law.py").write_text(law + "    return np.array([ka*gut/volume - ke*c, -ka*gut]).T")
    known = "--initial c=0,gut=dose --initial-time 0 --observation-noise c=constant"
    open_parts = "--parameters ka=1,ke=0.1,volume=0.3 --unobserved gut=4 --process-noise="
    cli(*f"fit a.csv --x c --dynamics law.py {known} {open_parts} -o m.nc".split())
    np.testing.assert_allclose(md.load(tmp_path / "m.nc").parameters, drug.parameters, rtol=1e-3)
    cli("plot", "m.nc", "a.csv", "--dynamics", "law.py", "-o", "m.png")
    assert (tmp_path / "m.png").exists()
