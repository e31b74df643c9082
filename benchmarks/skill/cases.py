"""Score one method on one flow. Scores are kept on disk, so an interrupted benchmark resumes."""

import json
import time
import warnings
from collections import Counter
from importlib.metadata import version
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.stats import gmean

import missingdyn as md
from benchmarks.skill import flows, rivals, tuning
from benchmarks.skill.rivals import LIBRARIES, RIVALS
from missingdyn.study.tracking import content_of

OURS = "missingdyn"
_MEMBERS = 20


class Case(NamedTuple):
    flow: str
    every_coordinate: bool
    noise: float
    method: str


def every_case() -> list[Case]:
    return [Case(*at) for at in product(flows.names(), (False, True), (0, 0.02), (OURS, *RIVALS))]


def tables(found: list[dict[str, Any]]) -> dict[str, list[dict[str, Any]]]:
    whole = pd.DataFrame(found)
    whole["flows"] = np.where(whole["flow"].str.upper() < "M", "A to L", "M on")
    whole["coordinates"] = np.where(whole["every_coordinate"], "all", "first")
    summary, spreads, losses = [], [], []
    for key, part in whole.groupby(["flows", "coordinates", "noise"]):
        place = dict(zip(("flows", "coordinates", "noise"), key, strict=True))
        steps = part.pivot(index="flow", columns="method", values="valid steps")[[OURS, *RIVALS]]
        share, ours = steps[OURS] / steps[list(RIVALS)].max(axis=1), part[part["method"] == OURS]
        summary.append(
            place
            | {method: gmean(column.clip(lower=1)) for method, column in steps.items()}
            | {"best or equal": f"{(share >= 1).sum()} of {len(share)}", "least share": share.min()}
            | {"median fit (s)": ours["seconds"].median()}
        )
        ratios = ours["spread / error"]
        spreads.append(
            place
            | {"median": ratios.median(), "from 0.8 to 1.25": int(ratios.between(0.8, 1.25).sum())}
            | {"of": len(ratios), "least": ratios.min(), "greatest": ratios.max()}
        )
        losses += [place | {"flow": f, **steps.loc[f]} for f in share.index[share < 0.75]]
    limits = Counter((each["method"], *end) for each in found for end in each.get("at limit", ()))
    return {
        "Geometric means of valid steps": summary,
        "Spread over error": spreads,
        "Peers' settings that could go no further": [
            {"peer": peer, "setting": name, "value": value, "cases": count}
            for (peer, name, value), count in sorted(limits.items())
        ],
        "Flows on which missingdyn has under three quarters of the best peer's steps": losses,
    }


def _fingerprint(method: str) -> str:
    """A score holds only for the code, and the version of the library, that gave it."""
    shared = content_of(__file__, flows.__file__)
    if method == OURS:
        return f"{shared}-{content_of(*sorted(Path(md.__file__).parent.rglob('*.py')))}"
    return f"{shared}-{content_of(rivals.__file__, tuning.__file__)}-{version(LIBRARIES[method])}"


def scores(case: Case) -> dict[str, Any]:
    folder = f"{case.method}-{_fingerprint(case.method)}"
    path = flows.CACHE / folder / f"{case.flow}-{case.every_coordinate}-{case.noise}.json"
    if not path.exists():
        truth, seen = flows.observed(case.flow, case.every_coordinate, case.noise)
        found = measure(case.method, truth, seen)
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(found))
    return case._asdict() | json.loads(path.read_text())


def measure(method: str, truth: np.ndarray, seen: np.ndarray) -> dict[str, Any]:
    began = time.process_time()
    if method == OURS:
        return _measure_ours(truth, seen, began)
    forecaster, best = RIVALS[method](seen[: flows.TRAIN])
    seconds = time.process_time() - began
    forecast = forecaster(seen, flows.STARTS, flows.LONGEST)
    return {
        "valid steps": flows.valid_steps(forecast, truth, flows.STARTS),
        "seconds": seconds,
        "setting": best.setting,
        "at limit": [(name, best.setting[name]) for name in best.at_limit],
    }


def forecasts(model: Any, series: np.ndarray, starts: Any, steps: int, members: int = 1) -> Any:
    """(start, member, step, variable), for evenly spaced starts."""
    import missingdyn as md

    data = {"x": series[starts[0] + 1 - model.history : starts[-1] + 1]}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        x = md.forecast(model, _labelled(data), steps, every=starts[1] - starts[0], members=members)
    return x["x"].values.reshape(len(starts), members, steps + 1, -1)[:, :, 1:]


def fitted(series: np.ndarray) -> Any:
    import missingdyn as md

    return md.fit(_labelled({"x": series}), dt=1, cores=1)  # the cases run side by side


def _labelled(data: dict[str, np.ndarray]) -> Any:
    import xarray as xr

    return xr.Dataset({name: (("time", "value"), values) for name, values in data.items()})


def _measure_ours(truth: np.ndarray, seen: np.ndarray, began: float) -> dict[str, Any]:
    model = fitted(seen[: flows.TRAIN])
    found: dict[str, Any] = {"seconds": time.process_time() - began, "summary": model.summary}
    single = forecasts(model, seen, flows.STARTS, flows.LONGEST)[:, 0]
    found["valid steps"] = flows.valid_steps(single, truth, flows.STARTS)
    steps = max(2, round(found["valid steps"]))
    ensemble = forecasts(model, seen, flows.STARTS, steps, _MEMBERS)
    error = ensemble.mean(axis=1) - seen[flows.STARTS[:, None] + np.arange(1, steps + 1)]
    variance = ensemble.var(axis=1, ddof=1) * (_MEMBERS + 1) / _MEMBERS
    return found | {"spread / error": float(np.sqrt(np.nanmean(variance) / np.nanmean(error**2)))}
