from missingdyn.study.comparison import write_comparison
from missingdyn.study.jobs import inputs_by_key, this_job

with this_job() as job:
    csv, markdown = job.outputs
    write_comparison(inputs_by_key(job), {"csv": csv, "markdown": markdown})
