from missingdyn.study.logs import logged
from missingdyn.study.references import stated_setups

with logged(snakemake.log[0]):
    stated_setups(snakemake.params.job, snakemake.output[0])
