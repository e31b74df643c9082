from missingdyn.study.logs import logged
from missingdyn.study.report import write_agreement

with logged(snakemake.log[0]):
    write_agreement(*snakemake.input, snakemake.params.comparable, snakemake.output[0])
