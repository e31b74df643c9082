"""Put the results, their settings and the pins into one file."""

from missingdyn.study.provenance import job
from missingdyn.study.tables import write_archive

with job(snakemake) as settings:
    write_archive(settings, snakemake.input, snakemake.output.archive)
