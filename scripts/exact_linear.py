"""What the linear model's covariances say exactly."""

from missingdyn._util import netcdf
from missingdyn.study.generate_data import exact_linear
from missingdyn.study.provenance import job

with job(snakemake) as settings:
    netcdf.write(exact_linear(settings), snakemake.output.diagnostics, "diagnostics", settings)
