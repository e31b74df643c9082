"""One small file that holds the study's results, and what is needed to make them again."""

import zipfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import yaml

from missingdyn.study.provenance import made_by
from missingdyn.support.outputs import PathLike, atomic, made_by_the_workflow

_DATE = (1980, 1, 1, 0, 0, 0)  # the earliest in a zip file; the same results give the same bytes
_README = """\
A replication of S. W. Jiang and J. Harlim, "Modeling of Missing Dynamical Systems: Deriving
Parametric Models using a Nonparametric Framework" (arXiv:1905.08082).

{made_by}

*.pdf             The figures.
*.nc              Their numbers, as PANEL.CURVE.x, .y, .low and .high.
claims.*          The verdict on each claim; checks.csv has every check.
comparison.*      The automatic closure beside the paper's and the rivals.
config.yaml       All the settings.
requirements.txt  The pinned version of each library.

To make them again, install that version of missingdyn with those pins, and run

    missingdyn reproduce --configfile config.yaml
"""


def write_archive(job: Mapping[str, Any], files: Sequence[PathLike], output: PathLike) -> None:
    contents = {
        "README.txt": _README.format(made_by=made_by(job)).encode(),
        "config.yaml": yaml.safe_dump(job["config"], sort_keys=False, encoding="utf-8"),
    }
    contents |= {Path(file).name: Path(file).read_bytes() for file in files}
    with atomic(output, made_by_the_workflow) as scratch, zipfile.ZipFile(scratch, "w") as archive:
        for name, content in contents.items():
            entry = zipfile.ZipInfo(name, _DATE)
            entry.external_attr = 0o644 << 16  # readable by all, once unpacked
            archive.writestr(entry, content, zipfile.ZIP_DEFLATED)
