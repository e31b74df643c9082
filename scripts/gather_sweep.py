"""One dataset of skill and climate error over a system's grid."""

from functools import lru_cache, partial

from missingdyn._util import netcdf
from missingdyn.study.provenance import job
from missingdyn.study.sweep import gathered

with job(snakemake) as settings:
    read = partial(netcdf.read, kind="diagnostics")
    points = map(read, snakemake.input.points)
    truths = map(lru_cache(read), snakemake.input.truths)  # many points share each
    sweep = gathered(settings, zip(points, truths, strict=True))
    netcdf.write(sweep, snakemake.output.sweep, "sweep", settings)
