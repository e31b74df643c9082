"""Draw what memory gains in a sweep, and maps of all its points."""

from missingdyn._util import netcdf
from missingdyn.scores import draw
from missingdyn.study.provenance import job
from missingdyn.study.sweep_figures import gain, maps

with job(snakemake) as settings:
    sweep = netcdf.read(snakemake.input.sweep, "sweep")
    output = snakemake.output
    draw.save(gain(sweep), [output.gain_pdf, output.gain_png], settings)
    draw.save(maps(sweep), [output.maps_pdf, output.maps_png], settings)
