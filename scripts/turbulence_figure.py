"""Draw the snapshots and the spectra."""

from missingdyn._util import netcdf
from missingdyn._util.atomic_write import write_csv
from missingdyn.scores import draw
from missingdyn.study.ocean import turbulence_figure
from missingdyn.study.provenance import job

with job(snakemake) as settings:
    scores = netcdf.read(snakemake.input.scores, "diagnostics")
    write_csv(scores[["energy", "error"]].to_dataframe().reset_index(), snakemake.output.table)
    draw.save(turbulence_figure(scores), snakemake.output.figure, settings)
