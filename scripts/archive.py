from missingdyn.study.provenance import this_job
from missingdyn.study.tables import write_archive

with this_job() as job:
    write_archive(job.settings, job.inputs, *job.outputs)
