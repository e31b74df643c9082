from missingdyn.study import ocean
from missingdyn.study.provenance import this_job

with this_job() as job:
    stage = job.settings["stage"]
    if stage == "generate":
        ocean.generate(job.settings, *job.outputs)
    elif stage == "fit":
        ocean.fit(job.settings, *job.inputs, *job.outputs, job.cores)
    elif stage == "run":
        ocean.run(job.settings, *job.inputs, *job.outputs)
    else:
        ocean.diagnose(job.settings, job.inputs[0], job.inputs[1:], *job.outputs)
