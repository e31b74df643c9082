from missingdyn.scores.draw import save
from missingdyn.study import figures
from missingdyn.study.claims import memory_errors
from missingdyn.study.evidence import Evidence
from missingdyn.study.provenance import inputs_by_key, this_job

with this_job() as job:
    name, evidence = job.settings["name"], Evidence.read(inputs_by_key(job))
    data = {"errors": memory_errors(evidence)} if name == "memory_convergence" else evidence.data
    figure = getattr(figures, name)(data)
    save(figure, job.outputs, job.settings)
