"""What a user's function is given, and what becomes of its exceptions."""

import math
import sys

import numba
import numpy as np
import pytest

import missingdyn as md
from missingdyn.closure import run
from missingdyn.dynamics.integrate import Dynamics
from tests.examples import oscillation
from tests.processes import call

FIXED = {"m": 0, "n": 0, "basis": "pod"}
TABLE = np.zeros(5)
RAMP = {"t": np.arange(30.0), "x": np.arange(30) / 10}  # it reaches 5 in 21 more steps

pytestmark = pytest.mark.slow


def refusing(x):
    if x.max() > 5:
        raise ValueError("off the table")
    return 0 * x


def looking_up(x):
    return 0 * x + TABLE[int(x[0])]


def rooted(x):
    return 0 * x * math.sqrt(5 - x[0])


@pytest.mark.parametrize(
    ("drift", "message"),
    [
        (refusing, "ValueError: off the table"),
        (numba.njit(refusing), "ValueError: off the table"),
        (looking_up, "IndexError"),
        (rooted, "ValueError"),
    ],
)
def test_an_exception_reaches_the_user_from_the_compiled_loop(drift, message, monkeypatch):
    model = md.fit(RAMP, dynamics=drift, **FIXED)
    monkeypatch.setattr(Dynamics, "worth_compiling", 1)
    monkeypatch.delattr(run, "_run_batch")
    with pytest.raises(md.InputError, match=f"drift raised {message}"):
        md.forecast(model, RAMP, 40)


def test_an_exception_is_not_taken_for_a_poor_candidate():
    calls = []

    def drift(x):
        calls.append(None)
        if len(calls) == failing:
            raise KeyError("once")
        return -0.1 * x

    data, failing = oscillation(100)[["u"]], 0
    md.fit(data, dynamics=drift, observation_noise=0.5, n=0, basis="pod")
    failing, calls[:] = len(calls) // 2, []
    with pytest.raises(md.InputError, match="KeyError: 'once'"):
        md.fit(data, dynamics=drift, observation_noise=0.5, n=0, basis="pod")


@pytest.mark.parametrize(
    "function",
    [
        lambda t, x, *args: -args[0] * args[1] * x,
        lambda x, rate, *args: -rate * args[0] * x,
        lambda t, x, *args, scale=1.0: -scale * args[0] * args[1] * x,
        lambda *given: -given[1] * given[2] * given[0],
        lambda x, dt, *args: x * np.exp(-args[0] * args[1] * dt),
    ],
)
def test_starred_arguments_get_the_args(function):
    data = {"t": np.arange(100) / 10, "x": np.exp(-np.arange(100) / 20)}
    model = md.fit(data, dynamics=(function, (2.0, 0.25)), **FIXED)
    np.testing.assert_allclose(md.expectation(model, data), 0, atol=1e-6)


def test_a_file_that_asks_numba_to_cache_works_in_every_process(tmp_path):
    cached = "from numba import njit\n{}\n@njit(cache=True)\ndef {}(x): return {}\n"
    (tmp_path / "helper.py").write_text(cached.format("", "half", "x / 2"))
    (tmp_path / "known.py").write_text(
        cached.format("from helper import half", "drift", "-half(x)")
    )
    fit = (
        "import numpy as np, missingdyn as md; data = {'x': np.exp(-np.arange(50) / 20)}; "
        f"model = md.fit(data, dt=0.1, dynamics='known.py', **{FIXED}); "
        "assert abs(md.expectation(model, data)).max() < 1e-6"
    )
    for _ in range(2):
        call([sys.executable, "-c", fit], cwd=tmp_path)
