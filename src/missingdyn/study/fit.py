"""Stage 2: fit a closure to the training record."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from missingdyn.closures.closure import Closure
from missingdyn.closures.embedding import Embedding
from missingdyn.closures.regression import Regression
from missingdyn.closures.terms.linear import LinearTerm
from missingdyn.data.record import Record
from missingdyn.learning.settings import Settings
from missingdyn.models import model_file
from missingdyn.models.model import model_of
from missingdyn.models.summary import summary_of
from missingdyn.models.training import Training
from missingdyn.study.rivals import tuned
from missingdyn.study.setups import setup_of, stride_of
from missingdyn.study.simulators import simulator
from missingdyn.support.progress import log
from missingdyn.support.storage import PathLike


def fit_embedding(job: Mapping[str, Any], *files: PathLike, cores: int = 1) -> None:
    """The files are the training records, and then the model to write."""
    *records, output = files
    setup, origin = setup_of(job, records)
    training = Training(setup)
    if origin:
        clock = origin.clock.slowed(stride_of(job))
        training = Training(setup, origin.data, origin.preparation, clock)
    if job["settings"]["basis"] == "averaging":
        closure = _averaged(simulator(job["system"]), setup.record)
        remarks = ["The mean of y for frozen x, from the model's equations."]
    else:
        if "choose" in job:
            settings, remarks = tuned(job, setup)
        else:
            settings, remarks = (job["settings"], [])
        closure = training.closure_for(Settings(**settings, cores=cores), job["seed"])
        remarks += training.remarks
    fitted = training.fitted(closure)
    model = model_of(fitted, summary_of(fitted, remarks), training.selection)
    log.info("%s", model.summary)
    if len(model.selection):
        log.info("\n%s", model.selection.to_string())
    model_file.save(model, output, job)


def _averaged(system: Any, record: Record) -> Closure:
    weights = np.full((1, 1, 1), system.averaged_slope)
    term = LinearTerm(Embedding.of([0], [0]), np.arange(1), weights, np.zeros((1, 1)))
    return Closure.bare(record, Regression(1, (term,)))
