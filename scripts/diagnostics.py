from missingdyn.study.diagnose import diagnose_closure
from missingdyn.study.jobs import this_job

with this_job() as job:
    diagnose_closure(job.settings, *job.inputs, *job.outputs)
