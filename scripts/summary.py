from missingdyn._util.netcdf import read
from missingdyn.scores.draw import save
from missingdyn.study.provenance import inputs_by_key, this_job
from missingdyn.study.summary import summary

with this_job() as job:
    diagnostics = {key: read(path, "diagnostics") for key, path in inputs_by_key(job).items()}
    save(summary(diagnostics), job.outputs, job.settings)
