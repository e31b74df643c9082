"""The figure and the table of a system that a user has added."""

from missingdyn._util.atomic_write import write_csv
from missingdyn.scores import draw
from missingdyn.study.evidence import Evidence
from missingdyn.study.provenance import job
from missingdyn.study.summary import summary

with job(snakemake) as settings:
    files = {key.removeprefix("of_"): path for key, path in snakemake.input.items()}
    evidence = Evidence.read(files)
    figure, table = summary(evidence.data, settings["score_lead"])
    output = snakemake.output
    draw.save(figure, [output.pdf, output.png, output.numbers], settings)
    write_csv(table, output.table)
