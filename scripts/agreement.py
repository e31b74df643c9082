from missingdyn.study.jobs import this_job
from missingdyn.study.report import write_agreement

with this_job() as job:
    write_agreement(*job.inputs, job.settings["comparable"], *job.outputs)
