"""Tabulate and draw how closures fare at other values than they were fitted to."""

from missingdyn._util.atomic_write import write_csv, write_text
from missingdyn.scores import draw
from missingdyn.study.evidence import Evidence
from missingdyn.study.provenance import job
from missingdyn.study.transfer import transfer

with job(snakemake) as settings:
    table, page, figure = transfer(settings, Evidence.read(dict(snakemake.input.items())))
    output = snakemake.output
    write_csv(table, output.table)
    write_text(page, output.page)
    draw.save(figure, [output.pdf, output.png, output.numbers], settings)
