"""Stage 2: estimate p(y | z) from the training record, by kernel embedding."""

from missingdyn.model.file import save
from missingdyn.study.fit_embedding import fitted_model
from missingdyn.study.provenance import job
from missingdyn.study.records import setup_of

with job(snakemake) as settings:
    setup, origin = setup_of(settings, snakemake.input.train)
    model = fitted_model(settings, setup, origin, cores=snakemake.threads)
    save(model, snakemake.output.model, settings)
