from missingdyn.scoring.draw import save
from missingdyn.study.figures.comparison import summary
from missingdyn.study.jobs import this_job
from missingdyn.support.storage import read

with this_job() as job:
    diagnostics = {key: read(path, "diagnostics") for key, path in job.settings["from"].items()}
    save(summary(diagnostics), job.outputs, job.settings)
