"""Records with seasons, with drivers and with measurement noise."""

import os
import warnings
from math import comb
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import missingdyn as md
from benchmarks.skill import network
from benchmarks.skill.tuning import Axis, tuned
from missingdyn.study.systems import l96

ABSENT = [{"skipped": "set MISSINGDYN_TEST_DATA to a folder with the public files"}]
_LEADS, _FOLDS = (3, 6, 9, 12), 5
_GIVEN_OUTPUTS, _SPIN_UP = 50, 500
_MOST_PRODUCTS = 8000  # from which fastcan picks; they take 4 GB on the longest record
_TUNING_SAMPLES = 10_000  # fastcan's refit on the whole of a long record takes minutes
_EVALUATIONS = 200  # a refit that runs away would otherwise go on for thousands


def file_of(name: str) -> Path:
    return Path(os.environ.get("MISSINGDYN_TEST_DATA", "."), name)


def _our_nino(train: list[xr.Dataset], data: xr.Dataset) -> np.ndarray:
    """(start, lead), with NaN where a start lacks history."""
    forecast = md.forecast(md.fit(train), data, max(_LEADS), every=1)["Nino34"].isel(member=0)
    return forecast.reindex(start=data["time"].values).values


def _xro_nino(train: list[xr.Dataset], data: xr.Dataset) -> np.ndarray:
    from XRO import XRO

    # XRO takes one record. The parts are whole years, so its seasons stay in step.
    joined = xr.concat(train, "time")
    joined = joined.assign_coords(time=data["time"].values[: joined.sizes["time"]])
    model = XRO(ncycle=12, ac_order=2)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fit = model.fit_matrix(joined, maskb=["IOD"], maskNT=["T2", "TH"])
        found = model.reforecast(fit, data, n_month=max(_LEADS), ncopy=1, noise_type="zero")
    return found["Nino34"].squeeze().transpose("init", "lead").values


def _correlations(forecast: np.ndarray, truth: np.ndarray, starts: np.ndarray) -> dict[str, str]:
    """With 95 % intervals, from a bootstrap of blocks of two years."""
    row, rng = {}, np.random.default_rng(0)
    for lead in _LEADS:
        usable = starts[starts + lead < len(truth)]
        blocks = np.array_split(usable, len(usable) // 24)
        picks = rng.integers(len(blocks), size=(1000, len(blocks)))
        samples = [usable, *(np.concatenate([blocks[k] for k in pick]) for pick in picks)]
        value, *draws = (np.corrcoef(forecast[s, lead], truth[s + lead])[0, 1] for s in samples)
        low, high = np.quantile(draws, [0.025, 0.975])
        row[f"{lead} months"] = f"{value:.3f} [{low:.2f}, {high:.2f}]"
    return row


def nino() -> list[dict[str, Any]]:
    """Niño 3.4 from ten climate indices: correlation"""
    if not file_of("XRO_indices_oras5.nc").exists():
        return ABSENT
    data = xr.load_dataset(file_of("XRO_indices_oras5.nc")).astype(float)
    truth, years = data["Nino34"].values, data["time"].dt.year.values
    split, folds = {}, {}
    for name, method in (("missingdyn", _our_nino), ("XRO", _xro_nino)):
        split[name] = method([data.isel(time=years < 2010)], data)
        folds[name] = np.empty_like(split[name])
        for fold in np.array_split(np.unique(years), _FOLDS):
            parts = [
                data.isel(time=own) for own in (years < fold[0], years > fold[-1]) if own.any()
            ]
            folds[name][np.isin(years, fold)] = method(parts, data)[np.isin(years, fold)]
    tests = (
        ("2010 on", split, np.flatnonzero(years >= 2010)),
        ("five folds", folds, np.flatnonzero(np.isfinite(folds["missingdyn"][:, 1]))),
    )
    return [
        {"test": test, "method": name} | _correlations(forecast, truth, starts)
        for test, forecasts, starts in tests
        for name, forecast in forecasts.items()
    ]


def _our_runs(train: pd.DataFrame, tests: list[pd.DataFrame]) -> list[np.ndarray]:
    bounds = {"y": train.attrs["bounds"]} if train.attrs else None
    model, runs = md.fit(train, "y", inputs="u", dt=1, bounds=bounds), []
    for test in tests:
        # A memory longer than the given outputs is filled with the first sample.
        rows = np.arange(min(0, _GIVEN_OUTPUTS - model.history), len(test))
        given = test.iloc[rows.clip(0)].reset_index(drop=True)
        given.loc[rows >= _GIVEN_OUTPUTS, "y"] = np.nan
        runs.append(md.forecast(model, given, len(test) - _GIVEN_OUTPUTS)["y"].values[0, 0, 1:])
    return runs


def _fastcan_runs(train: pd.DataFrame, tests: list[pd.DataFrame]) -> list[np.ndarray]:
    """Its size, and whether to refit on many steps, are chosen on the last third of `train`."""
    from fastcan.narx import make_narx

    def fitted(data: pd.DataFrame, terms: int, lags: int, degree: int, multi_step: bool) -> Any:
        u, y = data[["u"]].to_numpy(), data["y"].to_numpy()
        size = {"n_terms_to_select": terms, "max_delay": lags, "poly_degree": degree}
        model = make_narx(u, y, verbose=0, **size)
        if multi_step:
            return model.fit(u, y, coef_init="one_step_ahead", max_nfev=_EVALUATIONS)
        return model.fit(u, y)

    def free_run(model: Any, test: pd.DataFrame) -> np.ndarray:
        first = _GIVEN_OUTPUTS - model.max_delay_
        u, y = test[["u"]].to_numpy()[first:], test["y"].to_numpy()[first:_GIVEN_OUTPUTS]
        return model.predict(u, y_init=y).ravel()[len(y) :]

    def score(**setting: Any) -> float:
        cut = 2 * len(train) // 3
        model = fitted(train[:cut][:_TUNING_SAMPLES], **setting)
        miss = free_run(model, train[cut:]) - train["y"].to_numpy()[cut + _GIVEN_OUTPUTS :]
        return -np.nan_to_num((miss**2).mean(), nan=np.inf)

    def possible(terms: int, lags: int, degree: int, **_: bool) -> bool:
        return terms < comb(2 * lags + 1 + degree, degree) <= _MOST_PRODUCTS

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        best = tuned(
            score,
            possible,
            terms=Axis((3, 6, 10, 20, 40, 80, 160), (6, 10, 20, 40)),
            lags=Axis((1, 2, 3, 6, 10, 16, 24, 40), (3, 6, 10)),
            degree=Axis((1, 2, 3, 4, 5, 7), (2, 3)),
            multi_step=Axis((False, True), (False, True)),
        )
        print("fastcan:", best)
        model = fitted(train, **best.setting)
        return [free_run(model, test) for test in tests]


def _network_runs(train: pd.DataFrame, tests: list[pd.DataFrame]) -> list[np.ndarray]:
    """It cannot use the given outputs, so it spins up on the first input before each test."""
    inputs = [np.pad(test["u"].to_numpy(), (_SPIN_UP, 0), "edge") for test in tests]
    u, y = train[["u"]].to_numpy(), train["y"].to_numpy()
    run, best = network.free_run(u, y, np.concatenate(inputs)[:, None])
    print("recurrent network:", best)
    runs = np.split(run, np.cumsum([len(each) for each in inputs])[:-1])
    return [each[_SPIN_UP + _GIVEN_OUTPUTS :] for each in runs]


def driven(peers: bool = True) -> list[dict[str, Any]]:
    """Driven systems: RMSE of a free run that is given the input and the first 50 outputs"""
    if not (file_of("silverbox.csv").exists() and file_of("cascaded_tanks.csv").exists()):
        return ABSENT
    tanks, box = pd.read_csv(file_of("cascaded_tanks.csv")), pd.read_csv(file_of("silverbox.csv"))
    box = 1000 * box[["V1", "V2"]].set_axis(["u", "y"], axis=1)
    fit, test = (tanks[[f"u{k}", f"y{k}"]].set_axis(["u", "y"], axis=1) for k in ("Est", "Val"))
    fit.attrs["bounds"] = (0, 10)  # the lower tank overflows at 10 V
    of_box = {
        "Silverbox multisine (mV)": box[105712:127400],
        "Silverbox arrow (mV)": box[100:40575],
    }
    methods = {"missingdyn": _our_runs}
    if peers:
        methods |= {"fastcan": _fastcan_runs, "recurrent network": _network_runs}
    rows: dict[str, dict[str, Any]] = {}
    for train, tests in ((fit, {"tanks (V)": test}), (box[40650:105712], of_box)):
        for method, runs in methods.items():
            for name, run in zip(tests, runs(train, list(tests.values())), strict=True):
                miss = run - tests[name]["y"].to_numpy()[_GIVEN_OUTPUTS:]
                rows.setdefault(name, {"test": name})[method] = np.sqrt((miss**2).mean())
    return list(rows.values())


def slow_drift(x: np.ndarray) -> np.ndarray:
    return np.roll(x, 1, -1) * (np.roll(x, -1, -1) - np.roll(x, 2, -1)) - x + 10


def noisy_lorenz_96() -> list[dict[str, Any]]:
    """Lorenz-96 measured with noise of 0.35: RMSE of the mean of 20 members against the truth"""
    rng = np.random.default_rng(0)
    truth = l96.Lorenz96(eps=0.5).simulate(1300, 0.05, 20, rng).record.x[0].T
    seen = xr.Dataset({"X": (("time", "site"), truth + 0.35 * rng.standard_normal(truth.shape))})
    train, test, rows = seen.isel(time=slice(20_000)), seen.isel(time=slice(20_000, -40)), []
    for option in (None, "auto"):
        model = md.fit(train, dynamics=slow_drift, periodic=True, dt=0.05, observation_noise=option)
        x = md.forecast(model, test, 40, every=20, members=20)["X"][3:]
        starts = 20_000 + np.round(x["start"].values / 0.05).astype(int)
        squares = (x.mean("member").values - truth[starts[:, None] + np.arange(41)]) ** 2
        rmse, noise = np.sqrt(squares.mean(axis=(0, 2))), model.observation_noise
        spread = np.sqrt(x.var("member", ddof=1).mean(["start", "site"]).values * 21 / 20)
        rows.append(
            {"observation_noise": str(option), "estimate": "" if noise is None else noise.iloc[0]}
            | {f"lead {lead / 20:g}": rmse[lead] for lead in (0, 10, 20, 40)}
            | {f"spread / error at {lead // 20}": spread[lead] / rmse[lead] for lead in (0, 20)}
        )
    return rows
