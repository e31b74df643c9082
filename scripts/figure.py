"""Stage 5: draw one figure from the diagnostics, and keep its numbers."""

from missingdyn.scores import draw
from missingdyn.study import figures
from missingdyn.study.claims import memory_errors
from missingdyn.study.evidence import Evidence
from missingdyn.study.provenance import job

with job(snakemake) as settings:
    name = snakemake.wildcards.name
    evidence = Evidence.read(dict(snakemake.input.items()))
    if name == "memory_convergence":
        figure = figures.memory_convergence(memory_errors(evidence))
    else:
        figure = getattr(figures, name)(evidence.data)
    draw.save(figure, snakemake.output, settings)
