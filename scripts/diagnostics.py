"""Stage 4: score a closure's forecasts, and take the statistics of its free run."""

from missingdyn._util import netcdf
from missingdyn.study.diagnostics import diagnostics
from missingdyn.study.provenance import job

with (
    job(snakemake) as settings,
    netcdf.opened(snakemake.input.forecasts, "forecast") as forecasts,
    netcdf.opened(snakemake.input.free, "free run") as free,
):
    truth = netcdf.read(snakemake.input.truth, "diagnostics")
    scores = diagnostics(settings, forecasts, free, truth)
    netcdf.write(scores, snakemake.output.diagnostics, "diagnostics", settings)
