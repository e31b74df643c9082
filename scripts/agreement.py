"""Compare the checks behind the verdicts with the committed ones."""

import pandas as pd

from missingdyn._util.atomic_write import write_text
from missingdyn.study.provenance import job
from missingdyn.study.tables import agreement

with job(snakemake) as settings:
    if settings["comparable"]:
        ours = pd.read_csv(snakemake.input.checks)
        page = agreement(ours, pd.read_csv(snakemake.input.reference))
    else:
        page = "The settings are not the paper's, so there is no reference to agree with.\n"
    write_text(page, snakemake.output.page)
