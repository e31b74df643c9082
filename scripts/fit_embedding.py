from missingdyn.study.fit import fit_embedding
from missingdyn.study.logs import logged

with logged(snakemake.log[0]):
    fit_embedding(snakemake.params.job, snakemake.input.train, snakemake.output[0])
