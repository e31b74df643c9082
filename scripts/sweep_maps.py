from missingdyn.figures.draw import save
from missingdyn.figures.sweep import skill_maps
from missingdyn.storage import read
from missingdyn.study.logs import logged

with logged(snakemake.log[0]):
    save(skill_maps(read(snakemake.input[0], "sweep")), snakemake.output, {})
