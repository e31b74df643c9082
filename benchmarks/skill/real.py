"""A river, a hysteretic spring and a molecule."""

import time
import warnings
from typing import Any

import h5py
import numpy as np
import pandas as pd

import missingdyn as md
from benchmarks.skill import network
from benchmarks.skill.records import ABSENT, file_of

WEATHER = ["PRCP", "TAIR", "PET"]
_GIVEN_DISPLACEMENTS = 1000
_CORES, _CORE_RADIUS = (2.7, -0.3), 0.5  # of ψ, in radians


def timed_fit(*arguments: Any, **options: Any) -> tuple[md.Model, float]:
    began = time.perf_counter()
    return md.fit(*arguments, **options), time.perf_counter() - began


def river_record() -> tuple[pd.DataFrame, int]:
    """The whole record, and how many of its days are for training."""
    table = pd.read_csv(file_of("01031500_05_model_output.txt"), sep=r"\s+")
    table.index = pd.to_datetime({"year": table["YR"], "month": table["MNTH"], "day": table["DY"]})
    return table, int((table.index <= "1995-09-30").sum())


def efficiency(run: np.ndarray, truth: np.ndarray) -> float:
    return float(1 - np.nanmean((run - truth) ** 2) / np.nanvar(truth))


def river(peers: bool = True) -> list[dict[str, Any]]:
    """A river in Maine: 19 years of flow from the weather alone, after 15 of training"""
    if not file_of("01031500_05_model_output.txt").exists():
        return ABSENT
    table, cut = river_record()
    data, truth = table[["OBS_RUN", *WEATHER]], table["OBS_RUN"].to_numpy()[cut:]
    model, seconds = timed_fit(data[:cut], "OBS_RUN", inputs=WEATHER, bounds={"OBS_RUN": (0, None)})
    run, members = (
        md.forecast(model, data[:cut], len(truth), members=count, future=data[WEATHER])["OBS_RUN"]
        for count in (1, 100)
    )
    low, high = np.quantile(members.values[0, :, 1:], [0.05, 0.95], axis=0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        next_day = md.forecast(model, data, 1, every=1)["OBS_RUN"].values[-len(truth) :, 0, 1]
    rows = [
        {
            "method": "missingdyn",
            "NSE": efficiency(run.values[0, 0, 1:], truth),
            "least flow": float(members.min()),
            "days in the 90 % band": np.mean((low <= truth) & (truth <= high)),
            "RMSE at one day": np.sqrt(np.mean((next_day - truth) ** 2)),
            "fit (s)": seconds,
        },
        {"method": "the file's own model", "NSE": efficiency(table["MOD_RUN"][cut:], truth)},
    ]
    if peers:
        weather = data[WEATHER].to_numpy()
        flow, best = network.free_run(weather[:cut], data["OBS_RUN"].to_numpy()[:cut], weather)
        rows.append({"method": f"network, {best}", "NSE": efficiency(flow[cut:].clip(0), truth)})
    return rows


def hysteresis(peers: bool = True) -> list[dict[str, Any]]:
    """Bouc-Wen: RMSE of a free run, in 1e-5 m"""
    if not file_of("boucwen_train.h5").exists():
        return ABSENT

    def table(name: str) -> pd.DataFrame:
        with h5py.File(file_of(name)) as file:
            return pd.DataFrame({key: file[f"multisine/{key}"][:, 0] for key in "uy"})

    train, test = table("boucwen_train.h5"), table("boucwen_test.h5")
    model, seconds = timed_fit(train, "y", inputs="u", dt=1)
    given, rest = test[:_GIVEN_DISPLACEMENTS], test[_GIVEN_DISPLACEMENTS:]
    run = md.forecast(model, given, len(rest), future=rest[["u"]])["y"].values[0, 0, 1:]

    def error(run: np.ndarray) -> float:
        return float(1e5 * np.sqrt(np.mean((run - rest["y"]) ** 2)))

    rows = [{"method": "missingdyn", "RMSE": error(run), "fit (s)": seconds}]
    if peers:
        u, test_u = train[["u"]].to_numpy(), test[["u"]].to_numpy()
        run, best = network.free_run(u, train["y"].to_numpy(), test_u)
        rows.append({"method": f"network, {best}", "RMSE": error(run[len(given) :])})
    return rows


def crossings(paths: np.ndarray) -> float:
    """Passages between the two cores in 1,000 steps, from (run, time)."""
    count = 0
    for path in paths:
        inside = [np.abs(np.angle(np.exp(1j * (path - core)))) < _CORE_RADIUS for core in _CORES]
        count += np.count_nonzero(np.diff(inside[0][inside[0] | inside[1]]))
    return 1000 * count / paths.size


def molecule() -> list[dict[str, Any]]:
    """Alanine dipeptide's ψ: fitted to five runs, and compared with five others"""
    if not file_of("alanine_dihedrals.csv").exists():
        return ABSENT
    runs = [
        run[["time", "psi"]]
        for _, run in pd.read_csv(file_of("alanine_dihedrals.csv")).groupby("run")
    ]
    paths = np.array([run["psi"][: min(map(len, runs))] for run in runs])

    def row(name: str, found: np.ndarray) -> dict[str, Any]:
        ours, theirs = (
            np.histogram(p, 36, (-np.pi, np.pi))[0] / p.size for p in (found, paths[5:])
        )
        return {
            "": name,
            "crossings": crossings(found),
            "total variation": np.abs(ours - theirs).sum() / 2,
        }

    rows = [row("the fitted runs", paths[:5]), row("the other runs", paths[5:])]
    for aim in ("forecast", "climate"):
        model, seconds = timed_fit(runs[:5], "psi", angles={"psi": 2 * np.pi}, aim=aim)
        free = md.simulate(model, runs[0], 10_000, members=10)["psi"].values
        rows.append(row(f"missingdyn, aim {aim}", free) | {"fit (s)": seconds})
    return rows
