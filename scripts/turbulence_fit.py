"""Learn a closure for one grid, or tune a baseline's coefficients."""

from missingdyn.study import ocean
from missingdyn.study.provenance import job

with job(snakemake) as settings:
    ocean.fit(settings, snakemake.input.fine, snakemake.output.closure, snakemake.threads)
