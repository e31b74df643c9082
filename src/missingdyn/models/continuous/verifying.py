"""Score completed equations on later runs. A lead counts samples, whatever their times."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from missingdyn.data.measured import MeasuredRun
from missingdyn.data.record import Record
from missingdyn.models import long_run, verification
from missingdyn.models.continuous.content import Continuous
from missingdyn.models.continuous.forecasting import Forecaster, Request, check_size
from missingdyn.models.continuous.later_runs import labels_of
from missingdyn.models.forecasting import Owners
from missingdyn.models.verification import Forecast
from missingdyn.stepping.known import Known
from missingdyn.support.arrays import Floats, evenly
from missingdyn.support.errors import InputError, spelled
from missingdyn.support.seeds import stream

_MOST_STARTS = 100  # each needs a fit of its own history
_LEAD_IN = (0.1, 50)  # the share of a run that only estimates the start, and the most samples


def verify(
    model: Continuous,
    known: Known | None,
    runs: Sequence[MeasuredRun],
    steps: int,
    members: int,
    seed: int,
) -> xr.Dataset:
    """Score forecasts of so many samples from spaced starts, as those of a closure are scored."""
    requests = spaced_requests(runs, steps, _MOST_STARTS)
    check_size(model, len(requests) * members, steps + 1)
    overlap = verification.warn_of_overlap(model.landmarks, as_record(runs))
    truth = truth_of(model, requests)
    forecasts = _forecasts(Forecaster(model, known, requests), truth.shape, members, seed)
    numbers = np.array([request.number for request in requests])
    series = Owners(numbers, labels_of(runs) if len(runs) > 1 else ())
    pairs = ((forecast, truth) for forecast in forecasts)
    scores = verification.scores_of(pairs, model.data.x, series, members, seed)
    return scores.assign_attrs(dt=model.clock.dt, training_period=int(overlap))


def verify_whole(
    model: Continuous,
    known: Known | None,
    runs: Sequence[MeasuredRun],
    members: int | None,
    seed: int,
) -> xr.Dataset:
    """One forecast through each run."""
    overlap = verification.warn_of_overlap(model.landmarks, as_record(runs))
    each = []
    for run in runs:
        request = spaced_requests([run], len(run.rows_with_x) - 1 - _lead_in(run), 1)[0]
        truth = truth_of(model, [request])[:, 0, 1:]
        count = members or long_run.usual_members(truth.size)
        forecast = next(_forecasts(Forecaster(model, known, [request]), truth.shape, count, seed))
        single = forecast.single[:, 0, 0, 1:]
        ensemble = forecast.ensemble[:, 0, :, 1:]
        scores = long_run.scores_of_run(model.data.x, truth, single, ensemble)
        scores.coords["time"] = run.timeline.labels(request.written[1:], "time")
        diverged = int(np.isnan(single[0, -1]) + np.isnan(ensemble[0, :, -1]).sum())
        each.append(
            scores.assign_attrs(members=count, diverged=diverged, training_period=int(overlap))
        )
    return long_run.as_series(each, labels_of(runs))


def spaced_requests(runs: Sequence[MeasuredRun], steps: int, most: int) -> list[Request]:
    """From starts that are spread over the runs, each to the next `steps` samples."""
    possible = []
    for number, run in enumerate(runs):
        rows = run.rows_with_x
        last = len(rows) - 1 - steps
        possible += [
            (number, rows[k : k + steps + 1])
            for k in range(max(0, min(_lead_in(run), last)), last + 1)
        ]
    if not possible or steps < 1:
        raise InputError(
            f"Too few data: a start needs {max(steps, 1)} samples after it. Give a longer record, "
            f"or lower {spelled('steps')}."
        )
    requests = []
    for number, rows in (possible[k] for k in evenly(np.arange(len(possible)), most)):
        run = runs[number]
        requests.append(Request(number, run, rows[0], run.times[rows], run.timeline.times[rows]))
    return requests


def truth_of(model: Continuous, requests: Sequence[Request]) -> Floats:
    """(value, start, lead), of the measured states."""
    rows = [each.run.x[np.searchsorted(each.run.times, each.times)] for each in requests]
    return np.moveaxis(np.array(rows), 2, 0)[: model.measured]


def as_record(runs: Sequence[MeasuredRun]) -> Record:
    """Their measurements end to end, which is enough to recognise them."""
    x = np.concatenate([run.x[run.rows_with_x] for run in runs]).T
    x = x[np.isfinite(x).any(axis=1)]
    return Record(x[:, None], len(x), 1.0)


def _lead_in(run: MeasuredRun) -> int:
    return min(int(_LEAD_IN[0] * len(run.rows_with_x)), _LEAD_IN[1])


def _forecasts(
    forecaster: Forecaster, shape: tuple[int, ...], members: int, seed: int
) -> Iterator[Forecast]:
    """`shape` is that of the truth. That is a measurement, so the members become some too."""
    model = forecaster.model
    rng = stream(seed, "verify")
    noise = model.completed.noise
    seen = slice(model.measured)
    single = forecaster.paths(1, None)[0]
    ensemble = forecaster.paths(members, rng)[0]
    ensemble = ensemble + noise.share * noise.sizes(ensemble) * rng.normal(size=ensemble.shape)
    ours = [np.moveaxis(each, 3, 0)[seen] for each in (single, ensemble)]
    yield Forecast("closure", *ours)
    if model.closure:  # programs that were written for a closure may ask for this one
        yield Forecast("no memory", *ours)
    mean, spread = (f(model.completed.runs.states, axis=0)[seen] for f in (np.mean, np.std))
    latest = [
        pd.DataFrame(each.history.x[:, seen]).ffill().iloc[-1] for each in forecaster.requests
    ]
    held = np.where(np.isnan(latest), mean, latest).T[:, :, None, None].repeat(shape[-1], axis=3)
    yield Forecast("persistence", held, held)
    mean, spread = (
        np.broadcast_to(each[:, None, None, None], held.shape) for each in (mean, spread)
    )
    yield Forecast("climatology", mean, mean + spread * rng.normal(size=ours[1].shape), spread)
