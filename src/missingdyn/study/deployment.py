"""What a run needs around it: a Python that jobs find, and conda's file."""

import os
import shlex
import sys
from pathlib import Path

_STATE = Path(".snakemake")


def make_python_safe_for_shells() -> None:
    """Snakemake writes `sys.executable` into a batch job's command without quoting it.

    If a shell would split that path, use the bare name, and put its folder first on the PATH.
    """
    if shlex.quote(sys.executable) != sys.executable:
        folder, sys.executable = os.path.split(sys.executable)
        os.environ["PATH"] = os.pathsep.join([folder, os.environ.get("PATH", os.defpath)])


def conda_environment(root: Path) -> Path:
    """A copy of envs/environment.yaml whose paths hold wherever the environment is built."""
    text = (root / "envs" / "environment.yaml").read_text("utf-8")
    copy = _STATE.resolve() / "environment.yaml"
    copy.parent.mkdir(exist_ok=True)
    copy.write_text(text.replace(" ../..", f" {root.as_uri()}"), "utf-8")
    return copy
