from missingdyn.study.jobs import this_job
from missingdyn.study.turbulence import stages

with this_job() as job:
    stage = job.settings["stage"]
    if stage == "generate":
        stages.generate(job.settings, *job.outputs)
    elif stage == "fit":
        stages.fit(job.settings, *job.inputs, *job.outputs, job.cores)
    elif stage == "run":
        stages.run(job.settings, *job.inputs, *job.outputs)
    else:
        stages.diagnose(job.settings, job.inputs[0], job.inputs[1:], *job.outputs)
