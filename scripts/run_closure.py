"""Stage 3: run x with y closed, from true states of the test record."""

from missingdyn._util import netcdf
from missingdyn.model.file import load
from missingdyn.study.provenance import job
from missingdyn.study.run_closure import forecasts_of, free_run_of, setup_for

with job(snakemake) as settings:
    closure = load(snakemake.input.model)._closure
    test = setup_for(settings, closure, snakemake.input.test)

    forecasts = forecasts_of(settings, closure, test, snakemake.input.test)
    netcdf.write(forecasts, snakemake.output.forecasts, "forecast", settings)
    del forecasts  # it can take a gigabyte

    free = free_run_of(settings, closure, test)
    netcdf.write(free, snakemake.output.free, "free run", settings)
