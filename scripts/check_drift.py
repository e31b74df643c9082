"""Refuse a user's simulator whose drift is not the rate of its own x."""

from missingdyn._util.atomic_write import write_text
from missingdyn.study import generate_data
from missingdyn.study.check_drift import checked_drift
from missingdyn.study.provenance import job
from missingdyn.study.systems import simulator

with job(snakemake) as settings:
    record, *_ = generate_data.read(snakemake.input.record)
    setup = simulator(settings["system"]).setup(record)
    write_text(checked_drift(setup, settings["system"]["model"]), snakemake.output.report)
