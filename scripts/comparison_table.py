from missingdyn.study.comparison import write_comparison
from missingdyn.study.logs import logged

with logged(snakemake.log[0]):
    write_comparison(snakemake.params.files, dict(snakemake.output.items()))
