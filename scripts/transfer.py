from missingdyn.study.provenance import inputs_by_key, this_job
from missingdyn.study.transfer import write_transfer

with this_job() as job:
    write_transfer(job.settings, inputs_by_key(job), job.outputs)
