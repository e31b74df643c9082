"""Run the command line in a process of its own."""

import json
import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]
QUICK = ("reproduce", "--preset", "quick", "--cores", "2")


def command(*arguments):
    return [sys.executable, "-m", "missingdyn", *map(str, arguments)]


def call(arguments, status=0, env=None, **options):
    """Check the exit status, and return all that was printed."""
    options |= {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "encoding": "utf-8"}
    done = subprocess.run(arguments, env=os.environ | (env or {}), check=False, **options)
    assert done.returncode == status, done.stdout[-4000:]
    return done.stdout


def quick(directory, *arguments, settings=None, **options):
    if settings is not None:
        file = Path(directory).with_name("settings.json")
        file.write_text(json.dumps(settings))
        arguments = ("--configfile", file, "--rerun-incomplete", *arguments)
    return call(command(*QUICK, "--directory", directory, *arguments), **options)
