from missingdyn.scoring.draw import save
from missingdyn.study.figures.sweep import skill_maps
from missingdyn.study.jobs import this_job
from missingdyn.support.storage import read

with this_job() as job:
    save(skill_maps(read(job.inputs[0], "sweep")), job.outputs, job.settings)
