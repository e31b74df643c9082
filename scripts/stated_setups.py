from missingdyn.study.generate_data import stated_setups
from missingdyn.study.provenance import this_job

with this_job() as job:
    stated_setups(job.settings, *job.outputs)
