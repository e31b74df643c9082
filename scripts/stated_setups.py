from missingdyn.study.jobs import this_job
from missingdyn.study.references import stated_setups

with this_job() as job:
    stated_setups(job.settings, *job.outputs)
