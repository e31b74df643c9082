from missingdyn.study.logs import logged
from missingdyn.study.sweep import gather_sweep

with logged(snakemake.log[0]):
    files = snakemake.input.points, snakemake.input.truths
    gather_sweep(snakemake.params.job, *files, snakemake.output[0])
