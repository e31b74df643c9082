"""Run Lorenz-96 with the step that the paper states."""

from missingdyn._util import netcdf
from missingdyn.study.generate_data import stated_setups
from missingdyn.study.provenance import job

with job(snakemake) as settings:
    netcdf.write(stated_setups(settings), snakemake.output.diagnostics, "diagnostics", settings)
