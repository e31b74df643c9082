from missingdyn.study.diagnostics import gather_sweep
from missingdyn.study.provenance import this_job

with this_job() as job:
    gather_sweep(job.settings, *job.outputs)
