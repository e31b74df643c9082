from missingdyn.scoring.draw import save
from missingdyn.study.figures.comparison import summary
from missingdyn.study.jobs import inputs_by_key, this_job
from missingdyn.support.storage import read

with this_job() as job:
    diagnostics = {key: read(path, "diagnostics") for key, path in inputs_by_key(job).items()}
    save(summary(diagnostics), job.outputs, job.settings)
