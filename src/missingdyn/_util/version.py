"""The version of the package, and the commit that it came from."""

import json
import subprocess
from contextlib import suppress
from functools import cache
from importlib import metadata
from pathlib import Path

__version__ = "0.5.0"


@cache
def commit() -> str | None:
    """That of a checkout, marked if its code was changed since, or of an install from git."""
    root = Path(__file__).parents[3]
    if (root / ".git").exists() and (root / "src" / "missingdyn").is_dir():
        with suppress(OSError, subprocess.CalledProcessError):
            name = _git(root, "rev-parse", "--short=12", "HEAD")
            changes = _git(root, "status", "--porcelain", "--", "src", "scripts", "workflow")
            return f"{name}+changes" if changes else name
    with suppress(metadata.PackageNotFoundError, KeyError):
        origin = metadata.distribution("missingdyn").read_text("direct_url.json")
        return json.loads(origin or "{}")["vcs_info"]["commit_id"][:12]
    return None


def _git(root: Path, *arguments: str) -> str:
    command = ["git", "--no-optional-locks", "-C", str(root), *arguments]
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout.strip()
