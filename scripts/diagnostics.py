from missingdyn.study.diagnostics import diagnose_closure
from missingdyn.study.provenance import this_job

with this_job() as job:
    diagnose_closure(job.settings, *job.inputs, *job.outputs)
