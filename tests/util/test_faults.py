import os
import shutil
import signal
import stat
import subprocess
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import netCDF4
import pytest
import xarray as xr

import missingdyn as md
from missingdyn._util import netcdf
from tests.examples import oscillation
from tests.processes import ROOT, call, command, quick
from tests.same_numbers import differences

# Root ignores permissions unless it gives up that right.
OBEYING = [] if os.geteuid() else ["setpriv", "--bounding-set=-dac_override", "--inh-caps=-all"]
KILLER = """
import os, signal

def die_half_way(descriptor, sync=os.fsync):
    if os.path.exists(os.environ["ONCE_THIS_EXISTS"]):
        os.ftruncate(descriptor, os.fstat(descriptor).st_size // 2)
        os.killpg(0, signal.SIGKILL)
    sync(descriptor)

os.fsync = die_half_way
"""

pytestmark = pytest.mark.slow


@pytest.fixture
def folder(tmp_path):
    oscillation(2000).to_netcdf(tmp_path / "data.nc")
    md.save(md.fit(tmp_path / "data.nc", m=1, n=0, basis="hermite"), tmp_path / "model.nc")
    netcdf.write(xr.Dataset(attrs={"title": "earlier"}), tmp_path / "earlier.nc", "forecast", {})
    (tmp_path / "out").mkdir()
    shutil.copy(tmp_path / "earlier.nc", tmp_path / "out" / "forecast.nc")
    return tmp_path


def forecast(output="out/forecast.nc"):
    return command("forecast", "model.nc", "data.nc", "--steps=20", "--every=1", "-o", output)


def needs(prefix):
    if prefix and (not shutil.which(prefix[0]) or subprocess.call([*prefix, "true"])):
        pytest.skip(f"{prefix[0]} does not work here")
    return prefix


def assert_untouched(folder):
    found = {path.name: path.read_bytes() for path in (folder / "out").iterdir()}
    assert found == {"forecast.nc": (folder / "earlier.nc").read_bytes()}


def test_a_run_killed_mid_write_resumes_to_the_same_numbers(tmp_path):
    point = "tbh/eps=none/tau=0.01/m=20/n=20/short"
    target = ("--", f"results/diagnostics/{point}/diagnostics.nc")
    whole, broken = tmp_path / "whole", tmp_path / "broken"
    quick(whole, *target)
    (tmp_path / "sitecustomize.py").write_text(KILLER)
    killing = {
        "PYTHONPATH": str(tmp_path),
        "ONCE_THIS_EXISTS": f"results/runs/{point}/forecasts.nc",
    }
    quick(broken, "-c1", *target, env=killing, status=-signal.SIGKILL, start_new_session=True)
    assert list(broken.rglob(".partial-*"))
    quick(broken, *target)
    assert not list(broken.rglob(".partial-*"))
    assert differences(whole, broken) == []


def test_a_full_disk_leaves_the_earlier_output_whole(folder):
    script = """mount -t tmpfs -o size=200k none out && cp earlier.nc out/forecast.nc
    "$@"; status=$?; ls -A out; cmp earlier.nc out/forecast.nc && echo earlier; exit $status"""
    private = needs(["unshare", "--map-root-user", "--mount"])
    message, *rest = call(
        [*private, "sh", "-c", script, "sh", *forecast()], 2, cwd=folder
    ).splitlines()
    assert "Cannot write out/forecast.nc: No space left on device" in message
    assert rest == ["forecast.nc", "earlier"]


def test_a_quota_leaves_the_earlier_output_whole(folder):
    limited = ["sh", "-c", 'ulimit -f 400; exec "$@"', "sh", *forecast()]
    (message,) = call(limited, 2, cwd=folder).splitlines()
    assert "Cannot write out/forecast.nc" in message
    assert_untouched(folder)


def test_a_read_only_folder_leaves_the_earlier_output_whole(folder):
    (folder / "out").chmod(0o555)
    (message,) = call([*needs(OBEYING), *forecast()], 2, cwd=folder).splitlines()
    assert "Cannot write out/forecast.nc: Permission denied" in message
    assert_untouched(folder)


@pytest.mark.install
def test_a_read_only_install_works_with_nowhere_to_cache(folder):
    site = folder / "site"
    shutil.copytree(ROOT / "src", site, ignore=shutil.ignore_patterns("__pycache__"))
    before = sorted(site.rglob("*"))
    for path in (site, *before):
        path.chmod(stat.S_IRUSR | stat.S_IXUSR)
    nowhere = dict.fromkeys(("PYTHONPATH", "HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), str(site))
    call([*needs(OBEYING), *forecast()], env=nowhere, cwd=folder)
    assert sorted(site.rglob("*")) == before
    assert xr.load_dataset(folder / "out" / "forecast.nc")["u"].notnull().all()


@pytest.mark.install
def test_jobs_that_compile_at_once_do_not_collide(folder):
    def job(name):
        call(forecast(f"{name}.nc"), env={"NUMBA_CACHE_DIR": str(folder / "cache")}, cwd=folder)
        return xr.load_dataset(folder / f"{name}.nc")

    with ThreadPoolExecutor() as pool:
        results = list(pool.map(job, "abc"))
    assert list((folder / "cache").rglob("*.nbi"))
    cached = job("later")
    assert all(result.equals(cached) for result in results)


@pytest.mark.install
def test_a_damaged_or_full_cache_costs_only_a_compilation(folder):
    cache = {"NUMBA_CACHE_DIR": str(folder / "cache")}
    small = command("forecast", "model.nc", "data.nc", "--steps=2", "-o", "out.csv")
    call(["sh", "-c", 'ulimit -f 8; exec "$@"', "sh", *small], env=cache, cwd=folder)
    expected = (folder / "out.csv").read_text()
    indexes = list((folder / "cache").rglob("*.nbi"))
    assert indexes
    for path in indexes:
        path.write_bytes(b"")
    call(small, env=cache, cwd=folder)
    assert (folder / "out.csv").read_text() == expected


def truncate(path):
    path.write_bytes(path.read_bytes()[:5000])


def promote(path):
    with netCDF4.Dataset(path, "a") as file:
        file.format_version = 99


def alter(path):
    with netCDF4.Dataset(path, "a") as file:
        file["closure.mean.terms.1.embedding.taps"][0, 1] = 10**9


@pytest.mark.parametrize(
    ("harm", "message"),
    [
        (truncate, "truncated or damaged"),
        (alter, "truncated or damaged"),
        (promote, "newer format version 99.*Upgrade"),
        (lambda path: oscillation().to_netcdf(path), "from another program"),
        (lambda path: path.write_text("u,v"), "not a netCDF file"),
        (Path.unlink, "No such file"),
    ],
)
def test_a_model_file_that_is_not_one_is_named(folder, harm, message):
    harm(folder / "model.nc")
    with pytest.raises(md.InputError, match=message):
        md.load(folder / "model.nc")


def test_the_slurm_script_leaves_an_existing_configuration_alone(tmp_path):
    conf = tmp_path / "slurm.conf"
    conf.write_text("ClusterName=ours")
    printed = call(["bash", ROOT / ".ci/slurm", tmp_path / "out"], 2, {"SLURM_CONF": str(conf)})
    assert "exists, and is left alone" in printed
    assert conf.read_text() == "ClusterName=ours"
