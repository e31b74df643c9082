import shutil
from pathlib import Path

from missingdyn._util.atomic_write import all_or_nothing, atomic, made_by_the_workflow
from missingdyn._util.errors import InputError
from missingdyn.study.provenance import this_job

with this_job() as job:
    if not job.settings["comparable"]:
        raise InputError("The reference holds the paper's scale only. Use the default settings.")
    with all_or_nothing():
        for source in map(Path, job.inputs):
            with atomic(Path("results/reference") / source.name, made_by_the_workflow) as scratch:
                shutil.copyfile(source, scratch)
    Path(job.outputs[0]).touch()
