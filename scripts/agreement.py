from missingdyn.study.provenance import this_job
from missingdyn.study.tables import write_agreement

with this_job() as job:
    write_agreement(*job.inputs, job.settings["comparable"], *job.outputs)
