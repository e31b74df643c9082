"""Start a job's script: `python -m missingdyn.study.launch SCRIPT ARGUMENT...`.

Most jobs would spend longer importing than working. So on one machine, the workflow keeps a warm
process that has done the imports, and each job is a fork of it. Without one, the script runs here.
"""

import json
import os
import runpy
import socket
import sys

ADDRESS = "MISSINGDYN_WARM_PROCESS"  # the environment variable that holds the socket's path


def run_here(arguments: list[str]) -> None:
    sys.argv = arguments
    runpy.run_path(arguments[0], run_name="__main__")


def launch() -> int:
    if ADDRESS not in os.environ:
        run_here(sys.argv[1:])
        return 0
    with socket.socket(socket.AF_UNIX) as connection:
        try:
            connection.connect(os.environ[ADDRESS])
        except OSError:  # this job is on another machine
            run_here(sys.argv[1:])
            return 0
        socket.send_fds(connection, [b"."], [sys.stdout.fileno(), sys.stderr.fileno()])
        request = {"arguments": sys.argv[1:], "folder": os.getcwd(), "environment": {**os.environ}}
        connection.sendall(json.dumps(request).encode() + b"\n")
        status = connection.recv(1)
    return status[0] if status else 1  # a job that was killed says nothing
