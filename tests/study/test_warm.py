"""The warm process runs a job as a new Python would."""

import json
import sys

import pytest

from tests.processes import call

JOB = """
import json, os, sys
print(json.dumps([sys.argv[1], os.path.basename(os.getcwd()), os.environ["MARK"],
                  "missingdyn.study.fit_embedding" in sys.modules, hasattr(os, "left_behind")]))
os.left_behind = True
if sys.argv[1] == "raise":
    raise KeyError("in the job")
if sys.argv[1] == "die":
    sys.stdout.flush()
    os.kill(os.getpid(), 9)
"""
WORKFLOW = """
import json, os, subprocess, sys
from missingdyn.study import launch
launch.start_fork_server()
for action in ("raise", "die", "succeed"):
    job = [sys.executable, "-m", "missingdyn.study.launch", "job.py", action]
    done = subprocess.run(job, cwd="jobs", env=os.environ | {"MARK": action.upper()},
                          capture_output=True, text=True)
    print(json.dumps([done.returncode, *json.loads(done.stdout), "in the job" in done.stderr]))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="there is a warm process only on Linux")
@pytest.mark.slow
def test_each_job_is_a_fresh_fork_with_its_own_folder_streams_and_status(tmp_path):
    (tmp_path / "jobs").mkdir()
    (tmp_path / "jobs/job.py").write_text(JOB)
    printed = call([sys.executable, "-c", WORKFLOW], cwd=tmp_path, timeout=300)
    assert [json.loads(line) for line in printed.splitlines()] == [
        [1, "raise", "jobs", "RAISE", True, False, True],
        [1, "die", "jobs", "DIE", True, False, False],
        [0, "succeed", "jobs", "SUCCEED", True, False, False],
    ]


SHARED_JOB = """
import multiprocessing
from missingdyn._util.parallel import workers
with workers(2, "shared") as pool:
    assert pool.map(len, [()]) == [6]
print(len(multiprocessing.active_children()))
"""
ONE_JOB = """
import subprocess, sys
from missingdyn.study import launch
launch.start_fork_server()
job = [sys.executable, "-m", "missingdyn.study.launch", "job.py"]
done = subprocess.run(job, capture_output=True, text=True)
print(done.stdout + done.stderr, end="")
"""


@pytest.mark.skipif(sys.platform != "linux", reason="there is a warm process only on Linux")
@pytest.mark.slow
def test_a_job_on_two_cores_leaves_nothing_behind_to_warn_of(tmp_path):
    (tmp_path / "job.py").write_text(SHARED_JOB)
    assert call([sys.executable, "-c", ONE_JOB], cwd=tmp_path, timeout=300) == "2\n"
