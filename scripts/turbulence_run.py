"""Run the coarse model freely with one closure."""

from missingdyn.study import ocean
from missingdyn.study.provenance import job

with job(snakemake) as settings:
    ocean.run(settings, snakemake.input.fine, snakemake.input.closure, snakemake.output.run)
