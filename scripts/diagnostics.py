from missingdyn.study.diagnose import diagnose_closure
from missingdyn.study.logs import logged

with logged(snakemake.log[0]):
    diagnose_closure(snakemake.params.job, *snakemake.input, snakemake.output[0])
