from missingdyn.study.provenance import this_job
from missingdyn.study.sweep import gather_sweep

with this_job() as job:
    gather_sweep(job.settings, *job.outputs)
