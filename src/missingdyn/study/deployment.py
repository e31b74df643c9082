"""How jobs find their Python."""

import os
import shlex
import sys
import uuid
from pathlib import Path


def make_python_safe_for_shells() -> None:
    """Snakemake writes `sys.executable` into each job's command without quoting it.

    If a shell would split that path, use the bare name, and put its folder first on the PATH.
    """
    if shlex.quote(sys.executable) != sys.executable:
        folder, sys.executable = os.path.split(sys.executable)
        os.environ["PATH"] = os.pathsep.join([folder, os.environ.get("PATH", os.defpath)])


def conda_environment(root: Path) -> Path:
    """A copy of envs/environment.yaml whose paths hold wherever the environment is built."""
    text = (root / "envs" / "environment.yaml").read_text("utf-8")
    text = text.replace(" ../..", f" {root.as_uri()}")
    copy = Path(".snakemake/environment.yaml").resolve()
    # Every Snakemake on every node comes here, and names the environment after this content.
    if copy.is_file() and copy.read_text("utf-8") == text:
        return copy
    copy.parent.mkdir(exist_ok=True)
    own_copy = copy.with_name(f"environment-{uuid.uuid4().hex}.yaml")
    own_copy.write_text(text, "utf-8")
    return own_copy.replace(copy)
