import ctypes
import re
import shutil

import numpy as np
import pytest
import xarray as xr

import missingdyn as md
from missingdyn.study.systems import l96
from tests.examples import dataset_of, driven, lorenz, lorenz_drift, oscillation
from tests.processes import ROOT, call

needs_c = pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
needs_fortran = pytest.mark.skipif(not shutil.which("gfortran"), reason="needs gfortran")
LANGUAGES = [pytest.param("c", marks=needs_c), pytest.param("fortran", marks=needs_fortran)]
STRICT = "-O1 -Wall -Wextra -pedantic -Werror -fsanitize=address,undefined"
SHORT = {"m": 2, "n": 0}


def ring(**options):
    data = dataset_of(l96.Lorenz96(eps=0.5), lorenz(20))
    return md.fit(data, "X", "B", dynamics=lorenz_drift, periodic=True, **options)


def line():
    data = dataset_of(l96.Lorenz96(eps=0.5), lorenz(20)).assign(u=("time", np.sin(np.arange(2000))))
    options = {"m": 1, "n": 1, "basis": "pod", "neighbours": 1, "inputs": "u", "trend": True}
    return md.fit(data, "X", dynamics=lambda x, dt: 0.99 * x, grid="bounded", **options)


def named():
    data = oscillation().rename(u="*/ #error ??/", v="é \\\n/*")
    return md.fit(data, basis="pod", noise="none", **SHORT)


MODELS = {
    "hermite": lambda: md.fit(oscillation(), basis="hermite", degree=3, noise="ar1", **SHORT),
    "kernel": lambda: md.fit(oscillation(), basis="kernel", **SHORT),
    "ill-conditioned": lambda: md.fit(oscillation(), basis="kernel", width=5, ridge=1e-13, **SHORT),
    "diffusion": lambda: md.fit(oscillation(), basis="diffusion", width=1, ridge=1e-6, **SHORT),
    "narma": lambda: md.fit(oscillation(), basis="narma", m=1, n=1),
    "drivers": lambda: md.fit(driven(), inputs="u", period=12, trend=True, basis="pod", **SHORT),
    "per site": lambda: ring(m=0, n=1, basis="hermite", degree=6, pooled=False),
    "scaled noise": lambda: ring(m=0, n=0, basis="polynomial", stepper="midpoint"),
    "interpolated": lambda: ring(m=2, n=2, basis="pod", first_lag=1, stepper="interpolated"),
    "interpolated cycle": lambda: md.fit(
        driven(), inputs="u", period=12, basis="pod", first_lag=1, stepper="interpolated", **SHORT
    ),
    "line": line,
    "names": named,
    "format 1": lambda: md.load(ROOT / "tests/stored/format-1/automatic.nc"),
}


@pytest.mark.parametrize("kind", MODELS)
@needs_c
@pytest.mark.slow
def test_each_language_agrees_with_python_under_the_sanitisers(kind, tmp_path):
    md.export(MODELS[kind](), tmp_path / "a b", name="Sub_grid")
    flags = [f"CFLAGS=-std=c99 {STRICT}", f"FFLAGS=-std=f2003 {STRICT}"]
    environment = {"ASAN_OPTIONS": "detect_leaks=0", "UBSAN_OPTIONS": "halt_on_error=1"}
    target, languages = ("check", 2) if shutil.which("gfortran") else ("check-c", 1)
    printed = call(["make", "-C", tmp_path / "a b", target, *flags], env=environment)
    errors = re.findall(r"differs from Python by +(\S+)", printed)
    assert len(errors) == languages
    assert max(map(float, errors)) < 1e-10


@pytest.mark.parametrize("language", LANGUAGES)
def test_the_check_fails_if_a_number_is_wrong(language, tmp_path):
    md.export(named(), tmp_path)
    values = np.loadtxt(tmp_path / "closure_check.txt")
    values[-1, -1] += 1e-7
    np.savetxt(tmp_path / "closure_check.txt", values)
    assert "differs from Python" in call(["make", "-C", tmp_path, f"check-{language}"], status=2)


@needs_c
def test_the_library_follows_online_and_holds_no_state(tmp_path):
    data = driven()
    model = md.fit(
        data, inputs="u", period=12, trend=True, basis="hermite", degree=2, noise="white", **SHORT
    )
    md.export(model, tmp_path)
    call(["cc", "-std=c99", "-fPIC", "-c", "closure.c"], cwd=tmp_path)
    assert not re.search(r" [BbDdC] |alloc", call(["nm", "closure.o"], cwd=tmp_path))
    call(["cc", "-shared", "closure.o", "-lm", "-o", "closure.so"], cwd=tmp_path)
    library, state, y = ctypes.CDLL(str(tmp_path / "closure.so")), np.zeros(10_000), np.zeros(1)
    x, u, first = data["x"].values, data["u"].values, 101 - model.history

    def sample(t):
        return state.ctypes, ctypes.c_double(t), x[t:].ctypes, u[t + 1 :].ctypes

    def terms(noisy):
        library.closure_start(state.ctypes, 5, noisy)
        for t in range(first, 100):
            library.closure_remember(*sample(t), None)
        for t in range(100, len(x) - 1):
            library.closure_term(*sample(t), y.ctypes)
            yield y[0]

    term = md.online(model, data.isel(time=slice(101)))
    expected = np.ravel([term(x[t : t + 1], u[t + 1 : t + 2]) for t in range(100, len(x) - 1)])
    np.testing.assert_allclose(list(terms(0)), expected, atol=1e-10)
    residuals = np.diff(x)[100:] - expected
    assert np.std(list(terms(1)) - expected) == pytest.approx(residuals.std(), rel=0.1)


@needs_fortran
@pytest.mark.slow
def test_the_fortran_solver_has_the_true_climate(tmp_path):
    truth = lorenz(600)
    data = dataset_of(l96.Lorenz96(eps=0.5), truth).isel(time=slice(20_000))
    options = {"m": 1, "n": 2, "basis": "hermite", "degree": 4}
    md.export(md.fit(data, "X", dynamics=lorenz_drift, periodic=True, **options), tmp_path)
    call(["make"], cwd=tmp_path)
    solver = ROOT / "docs/examples/lorenz96.f90"
    call(["gfortran", "-O2", solver, "closure_module.o", "closure.o"], cwd=tmp_path)
    ours, theirs = np.loadtxt(call(["./a.out"], cwd=tmp_path).splitlines()), truth.x[0].T[::5]
    assert ours.var() == pytest.approx(theirs.var(), rel=0.03)
    assert ours.mean() == pytest.approx(theirs.mean(), abs=0.1)
    acfs = (
        [np.corrcoef(x[k:].ravel(), x[:-k].ravel())[0, 1] for k in range(1, 60)]
        for x in (ours, theirs)
    )
    np.testing.assert_allclose(*acfs, atol=0.08)


def test_what_cannot_be_exported_is_refused_by_name(tmp_path):
    fixed = {"basis": "pod", **SHORT}
    field = xr.Dataset({"f": oscillation()["u"] * xr.DataArray([1, 2, 3], dims="site")})
    (tmp_path / "Makefile").write_text("all: mine")
    for model, name, message in [
        (md.fit(oscillation(), features=np.tanh, **fixed), "a", "features"),
        (md.fit(field, modes=1, **fixed), "a", "modes"),
        (named(), "1; rm", "cannot be a name"),
        (named(), "a", "Makefile exists"),
    ]:
        with pytest.raises(md.InputError, match=message):
            md.export(model, tmp_path, name)
    assert [path.name for path in tmp_path.iterdir()] == ["Makefile"]
