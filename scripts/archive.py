from missingdyn.study.archive import write_archive
from missingdyn.study.jobs import this_job

with this_job() as job:
    write_archive(job.settings, job.inputs, *job.outputs)
