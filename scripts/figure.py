from missingdyn.figures import comparison, paper
from missingdyn.figures.draw import save
from missingdyn.study.claims import memory_errors
from missingdyn.study.evidence import Evidence
from missingdyn.study.logs import logged

with logged(snakemake.log[0]):
    name, evidence = snakemake.wildcards.name, Evidence.read(snakemake.params.files)
    data = {"errors": memory_errors(evidence)} if name == "memory_convergence" else evidence.data
    figure = getattr(comparison if name == "fig7_comparison" else paper, name)(data)
    save(figure, snakemake.output, {"seed": snakemake.params.seed, "from": snakemake.params.files})
