from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

from benchmarks.stages import plan_with, stages
from missingdyn._util import netcdf
from missingdyn.model.file import load, save
from missingdyn.scores.intervals import Estimate
from missingdyn.study.claims import Check, Claim, Claims, verdict
from missingdyn.study.evidence import Evidence
from missingdyn.study.tables import headline_of, mean_check, repeats_needed

HOLDS, FAILS, UNDECIDED = (Check("", Estimate(v, v - 1, v + 1), "<=", 5) for v in (3, 7, 5))


@pytest.mark.parametrize(
    ("checks", "expected"),
    [
        ([HOLDS, replace(FAILS, relation=">=")], "reproduced"),
        ([HOLDS, FAILS, UNDECIDED], "partly reproduced"),
        ([FAILS, UNDECIDED], "not reproduced"),
        ([HOLDS, UNDECIDED], "inconclusive"),
        ([replace(HOLDS, diverged=1)], "not reproduced"),
        ([replace(HOLDS, estimate=Estimate(*[float("nan")] * 3))], "inconclusive"),
    ],
)
def test_verdicts_follow_from_the_intervals(checks, expected):
    assert verdict(checks) == expected


@pytest.mark.parametrize("gain", [-1.0, 30.0], ids=["wrong sign", "diverging"])
@pytest.mark.slow
def test_a_broken_closure_flips_its_claims(tmp_path, gain):
    coarse = {"dt": 0.05, "closures": {"memory": {"m": 100}}, "sweep": None}
    plan = plan_with(systems={"linear": coarse | {"forecasts": {"pathwise": None}}})
    data = {}

    def judge(name, *wanted):
        work = stages(plan, plan.point("linear", name, 1.3), tmp_path)
        for stage in (*wanted, "run", "diagnose"):
            work[stage]()
        for key, file in ((name, "diagnose.nc"), ("truth", "truth.nc")):
            data[f"linear_large/{key}"] = netcdf.read(tmp_path / file, "diagnostics")
        return Claims(Evidence(data), plan.claims_job())

    judge("averaging", "train", "test", "truth", "fit")
    judge("markov", "fit")
    claims = judge("memory", "fit")
    assert (verdict(claims.c3()), verdict(claims.c4())) == ("reproduced", "reproduced")
    model = load(tmp_path / "fit.nc")
    model._closure.closure.mean.terms[1].weights[...] *= gain
    save(model, tmp_path / "fit.nc", {})
    claims = judge("memory")
    assert (verdict(claims.c3()), verdict(claims.c4())) == ("partly reproduced", "not reproduced")


def test_a_check_that_is_not_counted_leaves_the_verdict_alone():
    assert verdict([HOLDS, replace(FAILS, counted=False)]) == "reproduced"


def test_repeats_are_pooled_with_students_interval():
    values = [4.0, 5.5, 4.6, 5.1, 4.3]
    pooled = mean_check([Check("", Estimate(v, v, v), "<=", 5) for v in values])
    expected = stats.ttest_1samp(values, 5).confidence_interval()
    assert pooled.estimate[1:] == pytest.approx(expected, rel=1e-3)
    assert pooled.outcome == "undecided"
    needed, spread = int(repeats_needed(values, 5)), stats.tstd(values)
    before, at = (stats.t.ppf(0.975, n - 1) * spread / n**0.5 for n in (needed - 1, needed))
    assert at < 0.3 < before


def test_agreement_names_what_differs_from_the_reference(tmp_path):
    reference = pd.DataFrame({"id": ["C1", "C2"], "statistic": "error", "verdict": "reproduced"})
    reference = reference.assign(value=1.0, low=0.9, high=1.1)
    ours = reference.assign(value=[1.1, 2], low=[1, 1.9], high=[1.2, 2.1])
    ours.loc[1, "verdict"] = "not reproduced"
    for name, table in (("ours", ours), ("reference", reference)):
        table.to_csv(tmp_path / name)
    write_agreement(tmp_path / "ours", tmp_path / "reference", True, tmp_path / "out")
    assert (tmp_path / "out").read_text().startswith("1 of 2 checks agree")
    assert "differ from it: C2." in (tmp_path / "out").read_text()


def test_a_lead_between_two_steps_is_scored_between_them():
    leads = np.array([0, 0.9, 1.8, 2.7])
    squares = np.tile((3 * leads) ** 2, (6, 1))  # an error of 3 for each unit of lead
    data = xr.Dataset({"single.mse": (("single.block", "single.lead_time"), squares)})
    data = data.assign_coords({"single.lead_time": leads})
    np.testing.assert_allclose(Evidence({"point": data}).rmse("point", 2.0), 6.0)


def test_the_interval_of_a_large_error_allows_for_doubt_about_the_true_peak():
    rng = np.random.default_rng(0)
    density = np.array([[0.2, 1.0, 0.2]])
    spike = np.tile([[0.0, 17.0, 0.0]], (8, 1, 1))  # its error is 16 times the peak

    def covers():
        truth = density + 0.03 * rng.standard_normal((8, 1, 3))
        data = {
            f"regime/{name}": xr.Dataset({"climate.pdf": (("replicate", "channel", "bin"), values)})
            for name, values in (("collapsed", spike), ("truth", truth))
        }
        error = Evidence(data).climate_error("regime/collapsed", "pdf")
        return error.low <= 16 <= error.high

    assert sum(covers() for _ in range(100)) >= 90


def test_forecasts_are_compared_before_they_saturate():
    leads = np.linspace(0, 10, 101)

    def forecasts(rate):
        errors = np.minimum(rate * leads, 1)
        curves = {"single.mse": errors**2, "single.ancr": 1 - errors}
        dims = ("single.block", "single.lead_time")
        blocks = {name: (dims, np.tile(curve, (4, 1))) for name, curve in curves.items()}
        return xr.Dataset(blocks, {"single.lead_time": leads})

    evidence = Evidence({"slow": forecasts(1.0), "fast": forecasts(1.5)})
    slow, fast = evidence.mean_rmses(["slow", "fast"], 10)
    np.testing.assert_allclose(fast / slow, 1.5)


def test_a_headline_counts_apart_what_rests_on_a_departure():
    claims = [Claim("", [HOLDS]), Claim("", [FAILS]), Claim("", [HOLDS], "another step")]
    assert headline_of(claims) == (
        "Of the paper's 3 claims: 1 reproduced, 1 not reproduced. "
        "The other 1 rest on a departure from the paper: 1 reproduced."
    )
