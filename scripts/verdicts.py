from missingdyn.study.logs import logged
from missingdyn.study.report import write_claims

with logged(snakemake.log[0]):
    write_claims(snakemake.params.job, snakemake.params.files, dict(snakemake.output.items()))
