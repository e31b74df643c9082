from missingdyn.study.diagnose import diagnose_truth
from missingdyn.study.logs import logged

with logged(snakemake.log[0]):
    diagnose_truth(snakemake.params.job, snakemake.input[0], snakemake.output[0])
