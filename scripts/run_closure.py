from missingdyn.study.jobs import this_job
from missingdyn.study.run import run_closure

with this_job() as job:
    run_closure(job.settings, *job.inputs, *job.outputs)
