"""Which kind of model a fit makes: a closure, completed equations, or both."""

from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd
import xarray as xr

from missingdyn.data.describing import layout_of
from missingdyn.data.options import RecordOptions
from missingdyn.data.series import series_of
from missingdyn.equations.options import EquationOptions
from missingdyn.learning.settings import FORMULA, Settings
from missingdyn.models import training
from missingdyn.models.continuous.training import trained, with_a_term_for_each_state
from missingdyn.models.model import Model, model_of
from missingdyn.stepping.filtering import SHORT_GAP
from missingdyn.stepping.known import Known
from missingdyn.support.budget import Budget


@dataclass(frozen=True)
class Task:
    """All that the user gave to `fit`."""

    datasets: Sequence[xr.Dataset]
    x: str | Sequence[str] | None
    y: str | Sequence[str]
    known: Known | None
    described: RecordOptions
    equations: EquationOptions
    settings: Settings
    seed: int


def fitted_model(task: Task) -> Model:
    if task.equations.given or task.settings.basis == FORMULA:
        options = task.equations
        if task.settings.basis == FORMULA and options.unknown is None:
            options = with_a_term_for_each_state(
                options, layout_of(task.datasets, task.x, (), task.described)
            )
        found = trained(
            task.datasets, task.x, task.known, task.described, options, Budget(task.settings.budget)
        )
        return model_of(found.model, "\n".join(found.remarks), pd.DataFrame(), task.known)
    bridged = SHORT_GAP if task.settings.allows_for_noise else 0
    series = series_of(task.datasets, task.x, task.y, task.described, bridged)
    return training.train(series, task.known, task.described, task.settings, task.seed)
