"""The user's code is the same later and in other processes, and those processes end tidily."""

import copy
import os
import pickle
import signal
import subprocess
import sys
import time

import numpy as np
import psutil
import pytest

import missingdyn as md
from missingdyn._util.jit import jit
from tests.examples import LINEAR, driven
from tests.processes import call

DATA = driven(300)[["x"]]

# It waits until the workers are ready, or have been turned away.
SHARING = """
import os, sys, time
import solver
from missingdyn._util.parallel import workers

def task(parent):
    if os.getpid() != parent:
        print(os.getpid(), file=open("worker.tmp", "w"), flush=True)
        os.replace("worker.tmp", "worker")
        {in_a_worker}
    return solver.damping

def pool_has_warned():
    return os.path.getsize("said") > 0

{before}
with workers(2, os.getpid(), lambda _: str(solver.damping).encode()) as pool:
    while not pool.are_ready and not pool_has_warned():
        time.sleep(0.01)
    print(pool.map(task, [()]) + pool.map(task, [()]))
    {after}
"""


def sharing(folder, before="", in_a_worker="pass", after=""):
    (folder / "solver.py").write_text("damping = 0.1\n")
    script = SHARING.format(before=before, in_a_worker=in_a_worker, after=after)
    (folder / "script.py").write_text(script)
    with (folder / "said").open("w") as said:
        return subprocess.Popen(
            [sys.executable, "script.py"],
            cwd=folder,
            stdout=subprocess.PIPE,
            stderr=said,
            text=True,
            start_new_session=True,
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        )


@pytest.mark.slow
def test_a_process_whose_copy_gives_other_values_takes_no_part(tmp_path):
    script = sharing(tmp_path, before="solver.damping = 0.9")
    assert script.communicate(timeout=120)[0] == "[0.9, 0.9]\n"
    assert "One core is used" in (tmp_path / "said").read_text()


@pytest.mark.parametrize("end", ["sys.exit('the solver gave up')", "os._exit(1)"])
@pytest.mark.slow
def test_the_work_of_a_process_that_exits_is_done_here(end, tmp_path):
    assert sharing(tmp_path, in_a_worker=end).communicate(timeout=120)[0] == "[0.1, 0.1]\n"


@pytest.mark.slow
def test_a_process_that_keeps_much_of_its_work_is_not_restarted(tmp_path):
    # loky looks at a worker's memory once a second, and by default allows it 300 MB more.
    grow = "solver.kept = b'x' * 400_000_000; time.sleep(1.2)"
    look = "time.sleep(1); import psutil; print(psutil.pid_exists(int(open('worker').read())))"
    script = sharing(tmp_path, in_a_worker=grow, after=look)
    assert script.communicate(timeout=120)[0] == "[0.1, 0.1]\nTrue\n"


@pytest.mark.parametrize("interrupted", [True, False], ids=["Ctrl-C", "SIGTERM"])
@pytest.mark.slow
def test_no_process_outlives_its_parent(interrupted, tmp_path):
    script = sharing(tmp_path, in_a_worker="time.sleep(600)")
    while not (tmp_path / "worker").exists():
        assert script.poll() is None
        time.sleep(0.05)
    worker = psutil.Process(int((tmp_path / "worker").read_text()))
    if interrupted:
        os.killpg(script.pid, signal.SIGINT)
    else:
        script.terminate()
    script.communicate(timeout=120)  # the pipe stays open for as long as a worker holds it
    assert not worker.is_running() or worker.status() == psutil.STATUS_ZOMBIE
    assert (tmp_path / "said").read_text().count("Traceback") <= interrupted  # the script's own


def test_a_basis_from_outside_stays_with_its_model(tmp_path):
    def hinge_at(level):
        return lambda z: np.hstack([z, np.maximum(z - level, 0)])

    def next_value(model):
        return md.forecast(model, {"x": [9.0]}, 1)["x"].values.ravel()[-1]

    model = md.fit(DATA, m=0, n=0, basis=hinge_at(1.0))
    md.save(model, tmp_path / "model.nc")
    other = md.fit(DATA, m=0, n=0, basis=hinge_at(2.0))
    loaded = md.load(tmp_path / "model.nc", basis=hinge_at(1.0))
    assert next_value(copy.deepcopy(model)) == next_value(loaded) == next_value(model)
    assert next_value(other) != next_value(model)
    with pytest.raises(md.InputError, match="basis"):
        md.load(tmp_path / "model.nc", basis=hinge_at(2.0))


def test_a_pickle_opens_after_its_dynamics_file_has_moved(tmp_path):
    (tmp_path / "known.py").write_text("def drift(x):\n    return -0.1 * x\n")
    model = md.fit(DATA, dynamics=tmp_path / "known.py", **LINEAR)
    expected, stored = md.forecast(model, DATA, 2)["x"].values, pickle.dumps(model)
    moved = (tmp_path / "known.py").rename(tmp_path / "moved.py")
    found = md.forecast(pickle.loads(stored), DATA, 2, dynamics=moved)["x"].values
    np.testing.assert_array_equal(found, expected)


@pytest.mark.slow
def test_code_that_another_job_cached_under_the_same_number_is_not_run(tmp_path):
    """Numba numbers its files in the order of compilation, so two jobs can take the same one."""
    source = f"from {jit.__module__} import jit\n@jit\ndef first(a): return a[0]\n"
    (tmp_path / "toy.py").write_text(source)
    use = "import numpy, toy; print(toy.first(numpy.full(2, 1.5)), toy.first(numpy.full(2, 7)))"
    here = {"cwd": tmp_path, "env": {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}}
    assert call([sys.executable, "-c", use], **here) == "1.5 7\n"
    of_floats, of_integers = sorted(tmp_path.rglob("*.nbc"))
    of_floats.write_bytes(of_integers.read_bytes())
    assert call([sys.executable, "-c", use], **here) == "1.5 7\n"
