from missingdyn.study.fit_embedding import fit_embedding
from missingdyn.study.provenance import this_job

with this_job() as job:
    fit_embedding(job.settings, *job.inputs, *job.outputs, cores=job.cores)
