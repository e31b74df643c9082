from missingdyn.study.provenance import this_job
from missingdyn.study.user_data import complete_equations

with this_job() as job:
    complete_equations(job.settings, *job.outputs)
