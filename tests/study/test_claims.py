from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats
from scipy.signal import lfilter

from benchmarks.stages import plan_with, stages
from missingdyn import InputError
from missingdyn._util import netcdf
from missingdyn.model.file import load, save
from missingdyn.scores.intervals import Estimate, estimate
from missingdyn.study.claims import Check, Claim, Claims, verdict
from missingdyn.study.evidence import Evidence
from missingdyn.study.tables import agreement, headline_of, mean_check, repeats_needed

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


def test_agreement_names_what_differs_from_the_reference():
    reference = pd.DataFrame({"id": ["C1", "C2"], "statistic": "error", "verdict": "reproduced"})
    reference = reference.assign(value=1.0, low=0.9, high=1.1)
    ours = reference.assign(value=[1.1, 2], low=[1, 1.9], high=[1.2, 2.1])
    ours.loc[1, "verdict"] = "not reproduced"
    assert agreement(ours, reference).startswith("1 of 2 checks agree")
    assert "differ from it: C2." in agreement(ours, reference)


def scored(leads, squares, starts=None):
    """Diagnostics with those squared errors, (start, lead)."""
    starts = np.arange(len(squares)) if starts is None else starts
    scores = {"single.mse": (("single.block", "single.lead_time"), squares)}
    coordinates = {"single.lead_time": leads, "single.start": ("single.block", starts)}
    return xr.Dataset(scores, coordinates, {"tau": 1})


def test_a_lead_between_two_steps_is_scored_between_them_and_none_beyond():
    leads = np.array([0, 0.9, 1.8, 2.7])
    evidence = Evidence({"point": scored(leads, np.tile((3 * leads) ** 2, (6, 1)))})
    np.testing.assert_allclose(evidence.rmses(["point"], 2.0), 6.0)
    with pytest.raises(InputError, match=r"end at 2\.7"):
        evidence.rmses(["point"], 3.0)


def test_a_ratio_is_from_the_starts_that_both_closures_have(rng):
    squares = rng.standard_normal((200, 2)) ** 2
    squares[:20] *= 100
    short, long = scored([0, 1], squares), scored([0, 1], 4 * squares[20:], np.arange(20, 200))
    ours, theirs = Evidence({"long": long, "short": short}).rmses(["long", "short"], 1)
    np.testing.assert_allclose(ours / theirs, 2)


@pytest.mark.parametrize(("keeps", "lead", "samples"), [(0.5, 1, 1000), (0.98, 24, 300)])
def test_an_interval_holds_the_exact_error_even_if_forecasts_overlap(keeps, lead, samples):
    exact = np.sqrt((1 - keeps ** (2 * lead)) / (1 - keeps**2))
    held = 0
    for seed in range(100):
        noise = np.random.default_rng(seed).standard_normal(500 + samples)
        x = lfilter([1], [1, -keeps], noise)[500:]
        errors = x[lead:] - keeps**lead * x[:-lead]
        evidence = Evidence({"point": scored([lead], errors[:, None] ** 2)})
        _, low, high = estimate(evidence.rmses(["point"], lead)[0])
        held += low < exact < high
    assert 88 <= held < 100


def test_the_waves_are_judged_without_the_mean():
    def waves(amplitudes):
        dims = ("replicate", "variable", "climate.wavenumber")
        return xr.Dataset({"climate.wave_amplitude": (dims, np.tile(amplitudes, (4, 1, 1)))})

    evidence = Evidence({"a/truth": waves([10.0, 1, 2]), "a/closure": waves([10.0, 2, 1])})
    assert evidence.climate_error("a/closure", "wave_amplitude").value == pytest.approx(0.5)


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


def test_a_mean_rmse_is_over_the_leads_that_are_asked_for():
    leads = np.linspace(0, 10, 101)
    curves = {rate: np.tile(np.minimum(rate * leads, 1) ** 2, (4, 1)) for rate in (1, 2)}
    evidence = Evidence({str(rate): scored(leads, each) for rate, each in curves.items()})
    np.testing.assert_allclose(evidence.mean_rmses(["1", "2"], 0.5)[:, 0], [0.25, 0.5])
    np.testing.assert_allclose(evidence.mean_rmses(["1", "2"], 10)[:, 0], [0.95, 0.975])


def test_a_headline_counts_apart_what_rests_on_a_departure():
    claims = [Claim("", [HOLDS]), Claim("", [FAILS]), Claim("", [HOLDS], "another step")]
    assert headline_of(claims) == (
        "Of the paper's 3 claims, as it states them: 1 reproduced, 1 not reproduced. "
        "The other 1 cannot be run as stated; with a departure: 1 reproduced."
    )
