from missingdyn.study.provenance import this_job
from missingdyn.study.run_closure import run_closure

with this_job() as job:
    run_closure(job.settings, *job.inputs, *job.outputs)
