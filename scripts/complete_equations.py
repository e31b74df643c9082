from missingdyn.study.equations import complete_equations
from missingdyn.study.jobs import this_job

with this_job() as job:
    complete_equations(job.settings, *job.outputs)
