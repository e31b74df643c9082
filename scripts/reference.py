import shutil
from pathlib import Path

from missingdyn.errors import InputError
from missingdyn.storage import atomic
from missingdyn.study.logs import logged

with logged(snakemake.log[0]):
    if not snakemake.params.comparable:
        raise InputError("The reference holds the paper's scale only. Use the default settings.")
    for source in map(Path, snakemake.input):
        with atomic(Path("results/reference") / source.name) as scratch:
            shutil.copyfile(source, scratch)
    Path(snakemake.output[0]).touch()
