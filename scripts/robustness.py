from missingdyn.study.provenance import this_job
from missingdyn.study.tables import write_robustness

with this_job() as job:
    csv, markdown = job.outputs
    keys = job.settings["keys"]
    repeats = [
        dict(zip(keys, job.inputs[first:], strict=False))
        for first in range(0, len(job.inputs), len(keys))
    ]
    write_robustness(job.settings, repeats, {"csv": csv, "markdown": markdown})
