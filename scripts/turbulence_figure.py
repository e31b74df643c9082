from missingdyn.scoring import draw
from missingdyn.study.jobs import this_job
from missingdyn.study.turbulence.figure import turbulence_figure
from missingdyn.support import storage
from missingdyn.support.tables import write_csv

with this_job() as job:
    scores = storage.read(*job.inputs, "diagnostics")
    table, *pictures = job.outputs
    write_csv(scores[["energy", "error"]].to_dataframe().reset_index(), table)
    draw.save(turbulence_figure(scores), pictures, job.settings)
