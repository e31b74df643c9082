import inspect
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import missingdyn as md
from missingdyn.cli import parser
from missingdyn.study import config
from tests.examples import oscillation
from tests.scores.test_plots import coloured_share

FIXED = ("-m", 1, "-n", 0, "--basis", "pod")


def test_help_loads_no_numerical_library():
    command = [sys.executable, "-X", "importtime", "-m", "missingdyn", "fit", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "--dynamics" in done.stdout
    assert not re.search(r"\b(numpy|numba|xarray|snakemake)\b", done.stderr)


@pytest.mark.slow
def test_awkward_names_and_paths_stay_text_from_fit_to_verify(cli, hasty):
    names = {"u": "=1+1 $a_$", "v": "débit, m³/s"}
    Path("mes données").mkdir()
    for seed, file in enumerate(("mes données/été.csv", "later.csv")):
        oscillation(seed=seed).to_dataframe().rename(columns=names).assign(spare=1).to_csv(file)
    x, model = ",".join(f'"{name}"' for name in names.values()), "mes données/modèle 1.nc"
    assert "débit, m³/s" in cli("inspect", "later.csv")
    printed = cli("fit", "mes données/été.csv", "--x", x, "-o", model, "--verbose")
    assert all(
        part in printed
        for part in ("Read 400", "Left out spare", "chosen", "The rate of change of")
    )
    assert "ridge" in cli("inspect", model)
    cli("forecast", model, "later.csv", "--steps", 4, "--members", 3, "-o", "out.nc")
    with xr.open_dataset("out.nc") as forecast:
        assert [v.shape for v in forecast.data_vars.values()] == [(1, 3, 5)] * 2
        assert forecast["start"].item() == 199.5
    assert "training period" not in cli("verify", model, "later.csv", "--steps", 4, "-o", "a b")
    assert {"scores.nc", "skill.png", "uncertainty.pdf"} < set(os.listdir("a b"))
    assert set(pd.read_csv("a b/scores.csv")["variable"]) == {"'=1+1 $a_$", "débit, m³/s"}


def test_the_seed_decides_the_ensemble(cli):
    oscillation().to_netcdf("data.nc")
    cli("fit", "data.nc", "--x", "u,v", *FIXED, "-o", "model.nc")

    def ensemble(seed):
        cli(
            "forecast",
            "model.nc",
            "data.nc",
            "--steps=2",
            "--members=4",
            f"--seed={seed}",
            "-oo.nc",
        )
        return xr.load_dataset("o.nc")["u"].values

    assert np.array_equal(ensemble(1), ensemble(1))
    assert not np.array_equal(ensemble(1), ensemble(2))


@pytest.mark.slow
def test_results_come_as_csv_or_netcdf_and_each_kind_can_be_drawn(cli):
    oscillation().assign_coords(time=pd.date_range("2020", periods=400)).to_netcdf("data.nc")
    cli("fit", "data.nc", "--x", "u,v", *FIXED, "-o", "model.nc")
    run = ("model.nc", "data.nc", "--steps", 3, "--members", 9, "-o")
    for output in ("out.csv", "out.nc"):
        cli("forecast", *run, output)
    table, members = pd.read_csv("out.csv"), xr.load_dataset("out.nc")["u"][0]
    assert table["valid_time"].tolist() == [f"2021-02-0{day}" for day in (3, 4, 5, 6)]
    np.testing.assert_allclose(table["u_mean"], members.mean("member"))
    np.testing.assert_allclose(table["u_q95"], members.quantile(0.95, "member"))
    assert "names no format" in cli("forecast", *run, "out.doc", status=2)
    cli("simulate", *run, "free.nc")
    assert xr.load_dataset("free.nc")["u_missing"].shape == (9, 4)
    oscillation(seed=1).assign_coords(time=pd.date_range("2022", periods=400)).to_netcdf("b.nc")
    cli("verify", "model.nc", "b.nc", "b.nc", "--steps", 3, "-o", "scores")
    for file in ("out.nc", "free.nc", "model.nc", "scores/scores.nc"):
        cli("plot", file, "-o", "picture.png")
        assert coloured_share("picture.png") > 0.0005
    assert "closure.h" in cli("export", "model.nc", "-o", "source")


def test_every_option_of_fit_is_a_flag_and_a_config_key():
    options = set(inspect.signature(md.fit).parameters) - {"data", "features", "seed"}
    flags = vars(parser().parse_args(["fit", "data", "--x", "u", "-o", "model"]))
    assert options <= set(flags) & {
        *config.ClosureSection.model_fields,
        *config.DataSection.model_fields,
    }


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("", "required"),
        ("fit absent.csv --x u -o m.nc", "Cannot read absent.csv"),
        ("fit data.nc --x u -m some -o m.nc", "whole number"),
        ("fit data.nc --x u --colour red -o m.nc", "unrecognised"),
        ("fit data.nc --x u -o data.nc", "also an input"),
        ("fit data.nc --x u -o .", "folder"),
        ("fit data.nc --x u --dynamics broken.py -o m.nc", "SyntaxError"),
        ("forecast data.nc data.nc --steps 2 -o m.nc", "another program, not a missingdyn model"),
        ("verify broken.py data.nc --steps 2 -o scores", "not a netCDF file"),
        ("reproduce --configfile absent.yaml", "Cannot read the config file"),
    ],
)
def test_bad_input_gets_one_message_and_writes_nothing(cli, command, message):
    oscillation().to_netcdf("data.nc")
    Path("broken.py").write_text("def drift(x:")
    assert message in cli(*shlex.split(command), status=2)
    assert sorted(os.listdir()) == ["broken.py", "data.nc"]
