from missingdyn.study.logs import logged
from missingdyn.study.references import exact_linear

with logged(snakemake.log[0]):
    exact_linear(snakemake.params.job, snakemake.output[0])
