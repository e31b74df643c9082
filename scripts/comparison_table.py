from missingdyn.study.comparison import write_comparison
from missingdyn.study.jobs import this_job

with this_job() as job:
    csv, markdown = job.outputs
    write_comparison(job.settings["files"], {"csv": csv, "markdown": markdown})
