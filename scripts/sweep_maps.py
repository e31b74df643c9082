from missingdyn._util.netcdf import read
from missingdyn.scores.draw import save
from missingdyn.study.provenance import this_job
from missingdyn.study.sweep import skill_maps

with this_job() as job:
    save(skill_maps(read(job.inputs[0], "sweep")), job.outputs, job.settings)
