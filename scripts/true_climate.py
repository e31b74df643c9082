"""Stage 4 for the full model: the statistics of long runs, which are too large to keep."""

from missingdyn._util import netcdf
from missingdyn.study.diagnostics import true_climate
from missingdyn.study.provenance import job

with job(snakemake) as settings:
    if "source" in settings["data"]:
        from missingdyn.study.user_data import climate_runs
    else:
        from missingdyn.study.generate_data import climate_runs

    runs, layout, _ = climate_runs(settings["data"])
    climate = true_climate(settings, runs, layout)
    netcdf.write(climate, snakemake.output.diagnostics, "diagnostics", settings)
