"""Fit what is open in a user's equations to the earlier runs, and score it on the later ones."""

import missingdyn as md
from missingdyn._util import netcdf
from missingdyn._util.atomic_write import write_text
from missingdyn._util.validation import declared
from missingdyn.api.store import figure_of
from missingdyn.model.file import save
from missingdyn.options import EquationOptions, RecordOptions
from missingdyn.scores import draw
from missingdyn.study.provenance import job
from missingdyn.study.user_data import training_and_test_runs

with job(snakemake) as settings:
    source = settings["source"]
    train, test = training_and_test_runs(source)
    names = ["x", "y", "dynamics", "observation_noise"]
    names += [*declared(RecordOptions), *declared(EquationOptions)]
    model = md.fit(train, seed=settings["seed"], cores=1, **{name: source[name] for name in names})
    scores = md.verify(model, test, seed=settings["seed"])

    save(model, snakemake.output.model, settings)
    write_text(model.summary + "\n", snakemake.output.summary)
    netcdf.write(scores, snakemake.output.scores, "verification", settings)
    draw.save(figure_of(model), [snakemake.output.figure], settings)
