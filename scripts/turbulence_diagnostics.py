"""Compare each run's energy and spectrum with the fine model's."""

from missingdyn.study import ocean
from missingdyn.study.provenance import job

with job(snakemake) as settings:
    ocean.diagnose(settings, snakemake.input.fine, snakemake.input.runs, snakemake.output.scores)
