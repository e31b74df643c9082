from missingdyn.study.jobs import this_job
from missingdyn.study.robustness import write_robustness

with this_job() as job:
    csv, markdown = job.outputs
    write_robustness(job.settings, job.settings["repeats"], {"csv": csv, "markdown": markdown})
