from missingdyn.study.jobs import this_job
from missingdyn.study.report import write_claims

with this_job() as job:
    outputs = dict(zip(("csv", "checks", "markdown"), job.outputs, strict=True))
    write_claims(job.settings, job.settings["files"], outputs)
