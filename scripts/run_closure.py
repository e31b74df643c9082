from missingdyn.study.logs import logged
from missingdyn.study.run import run_closure

with logged(snakemake.log[0]):
    files = snakemake.input.model, snakemake.input.test
    run_closure(snakemake.params.job, *files, snakemake.output.forecasts, snakemake.output.free)
