from missingdyn.study.provenance import inputs_by_key, this_job
from missingdyn.study.tables import write_comparison

with this_job() as job:
    csv, markdown = job.outputs
    write_comparison(inputs_by_key(job), {"csv": csv, "markdown": markdown})
