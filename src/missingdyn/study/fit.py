"""Stage 2: fit a closure to the training record."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from missingdyn import model_file
from missingdyn.bases.pod import LinearTerm
from missingdyn.embedding import Embedding
from missingdyn.estimator import Regression
from missingdyn.fitting import bare
from missingdyn.progress import log
from missingdyn.settings import Settings
from missingdyn.storage import PathLike
from missingdyn.study.point import simulator
from missingdyn.study.setups import setup_of
from missingdyn.training import train, wrap


def fit_embedding(job: Mapping[str, Any], training: PathLike, output: PathLike) -> None:
    setup = setup_of(job, training)
    if job["settings"]["basis"] == "averaging":
        system: Any = simulator(job["system"])
        weights = np.full((1, 1, 1), system.averaged_slope)
        term = LinearTerm(Embedding.of([0], [0]), np.arange(1), weights, np.zeros((1, 1)))
        closure = bare(setup.record, Regression(1, (term,)))
        model = wrap(setup, closure, "The mean of y for frozen x, from the model's equations.")
    else:
        model = train(setup, Settings(**job["settings"]), job["seed"])
    log.info("%s", model.summary)
    if len(model.selection):
        log.info("\n%s", model.selection.to_string())
    model_file.save(model, output, job)
