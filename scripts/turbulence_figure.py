from missingdyn._util import netcdf
from missingdyn._util.atomic_write import write_csv
from missingdyn.scores import draw
from missingdyn.study.ocean import turbulence_figure
from missingdyn.study.provenance import this_job

with this_job() as job:
    scores = netcdf.read(*job.inputs, "diagnostics")
    table, *pictures = job.outputs
    write_csv(scores[["energy", "error"]].to_dataframe().reset_index(), table)
    draw.save(turbulence_figure(scores), pictures, job.settings)
