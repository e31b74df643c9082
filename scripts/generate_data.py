"""Stage 1: one record of x and y, from a run of the full model."""

from missingdyn._util import netcdf
from missingdyn.study.generate_data import simulated_record
from missingdyn.study.provenance import job

with job(snakemake) as settings:
    if "source" in settings:  # a user's own files, whose readers no other job needs
        from missingdyn.study.user_data import imported_record

        record = imported_record(settings)
    else:
        record = simulated_record(settings)
    netcdf.write(record, snakemake.output.record, "trajectory", settings)
