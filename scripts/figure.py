from missingdyn.scoring.draw import save
from missingdyn.study.claims import memory_errors
from missingdyn.study.evidence import Evidence
from missingdyn.study.figures import comparison, paper
from missingdyn.study.jobs import inputs_by_key, this_job

with this_job() as job:
    name, evidence = job.settings["name"], Evidence.read(inputs_by_key(job))
    data = {"errors": memory_errors(evidence)} if name == "memory_convergence" else evidence.data
    figure = getattr(comparison if name == "fig7_comparison" else paper, name)(data)
    save(figure, job.outputs, job.settings)
