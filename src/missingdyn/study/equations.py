"""Complete a user's equations on part of their runs, and score them on the rest."""

from collections.abc import Mapping, Sequence
from typing import Any

import xarray as xr

from missingdyn.data.options import RecordOptions
from missingdyn.equations.options import EquationOptions
from missingdyn.files.options import ReadOptions
from missingdyn.files.reading import datasets_of
from missingdyn.files.trajectories import rows_of_each
from missingdyn.learning.settings import Settings
from missingdyn.models import long_run, model_file
from missingdyn.models.applying import functions_for
from missingdyn.models.choosing import Task, fitted_model
from missingdyn.models.continuous.later_runs import runs_for
from missingdyn.models.continuous.verifying import verify_whole
from missingdyn.models.model import content_of, continuous_of
from missingdyn.models.pictures import picture_of
from missingdyn.scoring import draw
from missingdyn.stepping.known import load_known
from missingdyn.support import outputs, storage
from missingdyn.support.storage import PathLike


def complete_equations(
    job: Mapping[str, Any], model: PathLike, summary: PathLike, scores: PathLike, figure: PathLike
) -> None:
    """Fit to the earlier runs, score on the later ones, and write the four outputs."""
    source = job["source"]
    seed = job["seed"]
    datasets = datasets_of(source["files"], ReadOptions.among(source))
    train, test = _split(datasets, source["test_share"])
    known = load_known(source["dynamics"])
    task = Task(
        train,
        source["x"],
        source["y"],
        known,
        RecordOptions.among(source),
        EquationOptions.among(source),
        Settings(cores=1),
        seed,
    )
    fitted = fitted_model(task)
    equations = continuous_of(fitted)
    assert equations is not None
    if equations.has_memory:
        completed = functions_for(fitted, None, None)
        found = long_run.verify_each(content_of(fitted), test, completed, None, seed)
    else:
        found = verify_whole(equations, known, runs_for(equations, test), None, seed)
    model_file.save(fitted, model, job)
    outputs.write_text(fitted.summary + "\n", summary)
    storage.write(found, scores, "verification", job)
    draw.save(picture_of(fitted), [figure], job)


def _split(
    datasets: Sequence[xr.Dataset], share: float
) -> tuple[list[xr.Dataset], list[xr.Dataset]]:
    """The last runs are held out or, if the share is less than one run, the end of each."""
    runs = [dataset.isel(time=rows) for dataset in datasets for rows in rows_of_each(dataset)]
    if held_out := int(share * len(runs)):
        return runs[:-held_out], runs[-held_out:]
    cuts = [round((1 - share) * run.sizes["time"]) for run in runs]
    pairs = list(zip(runs, cuts, strict=True))
    return [run.isel(time=slice(cut)) for run, cut in pairs], [
        run.isel(time=slice(cut, None)) for run, cut in pairs
    ]
