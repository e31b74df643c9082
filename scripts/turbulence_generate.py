"""Run the fine ocean model."""

from missingdyn.study import ocean
from missingdyn.study.provenance import job

with job(snakemake) as settings:
    ocean.generate(settings, snakemake.output.fine)
