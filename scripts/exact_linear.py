from missingdyn.study.generate_data import exact_linear
from missingdyn.study.provenance import this_job

with this_job() as job:
    exact_linear(job.settings, *job.outputs)
