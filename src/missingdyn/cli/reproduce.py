"""Run the study of Jiang and Harlim's paper; other arguments go to Snakemake."""

import os
import signal
import subprocess
import sys
from argparse import Namespace
from pathlib import Path

from missingdyn._util.errors import InputError
from missingdyn._util.parallel import allowed_cores


def workflow_root() -> Path:
    """The copy inside a wheel, or else the checkout of an editable install."""
    packaged = Path(__file__).parents[1] / "_workflow"
    if packaged.is_dir():
        return packaged
    return Path(__file__).parents[3]


def run_reproduce(options: Namespace) -> int:
    snakemake_arguments = _with_cores_counted(options.for_snakemake)
    if any(word.startswith("--configf") for word in snakemake_arguments):
        raise InputError("Spell it --configfile. Snakemake's other spellings drop the preset.")
    root = workflow_root()
    directory = Path(options.directory).resolve()
    if options.preset == "paper":
        files = []
    else:
        files = [root / "config" / f"{options.preset}.yaml"]
    files += [_checked(Path(name)) for name in options.configfile]
    try:
        (directory / ".snakemake").mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"Cannot write to {directory}: {error.strerror}. Give another --directory."
        ) from error
    command = [sys.executable, "-m", "snakemake"]
    command += ["--snakefile", str(root / "Snakefile"), "--directory", str(directory)]
    if options.profile:
        built_in = root / "workflow" / "profiles" / "slurm"
        command += ["--profile", str(built_in) if options.profile == "slurm" else options.profile]
    elif not any(a.startswith(("-c", "-j", "--cores", "--jobs")) for a in snakemake_arguments):
        command += ["--cores", str(allowed_cores())]
    if files:
        command += ["--configfile", *map(str, files)]
    # A plain flag ends our options, so that none of them can swallow a target.
    command += ["--rerun-incomplete", *snakemake_arguments]
    # Jobs must find this interpreter, even if its environment was never activated.
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", "")])
    with subprocess.Popen(command, env=os.environ | {"PATH": path}) as snakemake:
        # Snakemake gets Ctrl-C from the terminal. SIGTERM comes only here, so it is passed on.
        signal.signal(signal.SIGTERM, lambda *_: snakemake.terminate())
        return snakemake.wait()


def _with_cores_counted(arguments: list[str]) -> list[str]:
    """To Snakemake, all the cores are the machine's, even in a container that may use fewer."""
    counted = []
    for before, word in zip(["", *arguments], arguments, strict=False):
        is_value = word == "all" and before in ("-c", "--cores")
        if is_value or word in ("-call", "--cores=all"):
            word = word.removesuffix("all") + str(allowed_cores())
        counted.append(word)
    return counted


def _checked(path: Path) -> Path:
    import yaml

    try:
        settings = yaml.safe_load(path.read_bytes())
    except (OSError, yaml.YAMLError) as error:
        cause = getattr(error, "strerror", None) or " ".join(str(error).split())
        raise InputError(f"Cannot read the config file {path}: {cause}. Correct it.") from error
    if not isinstance(settings, dict):
        raise InputError(f"{path} holds no settings. Write them as `key: value` lines.")
    return path.resolve()
