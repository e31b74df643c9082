from missingdyn.study.provenance import inputs_by_key, this_job
from missingdyn.study.tables import write_claims

with this_job() as job:
    outputs = dict(zip(("csv", "checks", "markdown"), job.outputs, strict=True))
    write_claims(job.settings, inputs_by_key(job), outputs)
