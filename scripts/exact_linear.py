from missingdyn.study.jobs import this_job
from missingdyn.study.references import exact_linear

with this_job() as job:
    exact_linear(job.settings, *job.outputs)
