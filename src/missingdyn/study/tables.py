"""The study's tables: the verdicts, their robustness, the comparison, and their archive."""

import zipfile
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from string import ascii_lowercase
from typing import Any

import numpy as np
import pandas as pd
import yaml

from missingdyn._util.atomic_write import (
    atomic,
    made_by_the_workflow,
    markdown,
)
from missingdyn._util.errors import PathLike
from missingdyn._util.parallel import log
from missingdyn.scores.intervals import Estimate, band, estimate, student
from missingdyn.study.claims import OUR_OWN, VERDICTS, Check, Claim, Claims, deciding, verdict
from missingdyn.study.evidence import Evidence
from missingdyn.study.provenance import made_by

_TEXT = """\
# Verdicts on the claims

{headline}

{made_by} The settings are at the end.

A check holds or fails if its whole 95 % interval lies on one side of the criterion, and is
undecided otherwise. A claim is reproduced if all its checks hold; partly reproduced if some hold
and some fail; not reproduced if some fail and none holds; and inconclusive otherwise. A claim that
says two things also has a verdict on each, under a letter. Each is judged in the paper's own set-
up, and rests on a departure only if that does not run.

An error is the largest gap to the full model. For the ACF and the CCF that is a gap in
correlation, and for the other statistics a share of their peak. Waves leave out wavenumber 0. A
mean RMSE is over the leads before either closure falls to an ANCR of 0.6 or, in Burgers-Hopf, over
all that the figure shows. A check that is not counted has no part in the verdict. In Burgers-Hopf
at τ = 0.1, `coarse` holds y over the step, as the paper does, and `interpolated` does not; both
are the same regression.

Each row shows the check that goes worst for the claim.

{summary}
## Every check

{details}
## Settings

```yaml
{settings}```
"""

_MOST_REPEATS = 1000
_METHOD = """\
# Robustness of the verdicts

The study was run {count} times, each with its own training record, test record and true climate.
The first table counts the verdicts. Its last column judges the means over the repeats, which the
second table gives with Student's 95 % intervals. Those include the sampling error of the training
record. For an undecided check, "repeats needed" says how many would settle it, if its mean and its
scatter stayed as they are. C18 has no training record, and is the same in every repeat.

{made_by}
"""

# The title of each regime, the paper's best closure there, and the lead that is scored.
_REGIMES = {
    "l96_large": ("Lorenz-96, large ε", "memory", 2.0),
    "l96_small": ("Lorenz-96, small ε", "markov", 2.0),
    "tbh": ("Burgers-Hopf", "memory", 0.5),
    "linear_large": ("Linear model, large ε", "memory", 2.0),
}
_STARTS = {"ensemble": "exact start", "perturbed": "perturbed start"}

_DATE = (1980, 1, 1, 0, 0, 0)  # the earliest in a zip file; the same results give the same bytes
_README = """\
A replication of S. W. Jiang and J. Harlim, "Modeling of Missing Dynamical Systems: Deriving
Parametric Models using a Nonparametric Framework" (arXiv:1905.08082).

{made_by}

*.pdf             The figures.
*.nc              Their numbers, as PANEL.CURVE.x, .y, .low and .high.
claims.*          The verdict on each claim; checks.csv has every check.
comparison.*      The automatic closure beside the paper's and the baselines.
config.yaml       The settings behind them.
requirements.txt  The pinned version of each library.

To make them again, install that version of missingdyn with those pins, and run

    missingdyn reproduce --configfile config.yaml
"""


def verdicts(job: Mapping[str, Any], evidence: Evidence) -> tuple[pd.DataFrame, pd.DataFrame, str]:
    """The verdicts and their checks, as two tables and one page."""
    claims = Claims(evidence, job).all()
    summary = pd.DataFrame(row for name in claims for row in _verdict_rows(name, claims[name]))
    details = pd.DataFrame(
        {"id": name, "verdict": claim.verdict, **_row(check), "outcome": outcome_of(check)}
        for name, claim in claims.items()
        for check in claim.checks
    )
    headline = headline_of([claim for name, claim in claims.items() if name != OUR_OWN])
    log.info("%s", headline)
    shown = summary.drop(columns=["part_of", "rests_on_departure", "departure", "remark"])
    shown.insert(3, "departure or variant", summary["departure"] + summary["remark"])
    text = _TEXT.format(
        headline=headline,
        made_by=made_by(job),
        summary=_shown(shown),
        details=_shown(details.drop(columns="verdict")),
        settings=yaml.safe_dump(job["paper"], default_flow_style=None, width=100),
    )
    return summary, details, text


def headline_of(claims: Sequence[Claim]) -> str:
    def tally(some: Sequence[Claim]) -> str:
        counts = Counter(claim.verdict for claim in some)
        return ", ".join(f"{counts[name]} {name}" for name in VERDICTS if counts[name])

    stated = [claim for claim in claims if not claim.departure]
    others = [claim for claim in claims if claim.departure]
    headline = f"Of the paper's {len(claims)} claims, as it states them: {tally(stated)}."
    if others:
        headline += (
            f" The other {len(others)} cannot be run as stated; with a departure: {tally(others)}."
        )
    return headline


def _verdict_rows(name: str, claim: Claim) -> Iterator[dict[str, Any]]:
    """That of the whole claim, and one for each of its parts."""
    statements = {name: (claim.text, claim.checks)}
    for letter, (text, checks) in zip(ascii_lowercase, claim.parts.items(), strict=False):
        statements[name + letter] = (f"… {text}", checks)
    for label, (text, checks) in statements.items():
        is_whole = label == name
        yield {
            "id": label,
            "claim": text,
            "verdict": verdict(checks),
            **_row(deciding(checks)),
            "part_of": "" if is_whole else name,
            "rests_on_departure": bool(claim.departure),
            "departure": claim.departure if is_whole or not claim.departure else f"as {name}",
            "remark": claim.remark if is_whole else "",
        }


def _row(check: Check) -> dict[str, Any]:
    return {"statistic": check.statistic, **check.estimate._asdict(), "criterion": check.criterion}


def outcome_of(check: Check) -> str:
    if check.counted:
        return check.outcome
    return f"{check.outcome} (not counted)"


def agreement(ours: pd.DataFrame, theirs: pd.DataFrame) -> str:
    """Two checks agree if their intervals overlap."""
    both = ours.merge(theirs, "left", on=["id", "statistic"], suffixes=("", "_reference"))
    slack = 1e-5 * both["value"].abs()  # the files hold six digits
    overlap = (both["low"] <= both["high_reference"] + slack) & (
        both["low_reference"] <= both["high"] + slack
    )
    changed = both.loc[both["verdict"] != both["verdict_reference"], "id"].unique()
    text = (
        f"{overlap.sum()} of {len(both)} checks agree with the reference within their intervals. "
        f"Verdicts that differ from it: {', '.join(changed) or 'none'}.\n"
    )
    if not overlap.all():
        columns = ["id", "statistic", "value", "low", "high", "value_reference"]
        text += "\n" + _shown(both.loc[~overlap, columns])
    return text


def _shown(table: pd.DataFrame) -> str:
    rows = table[["value", "low", "high"]].to_numpy()
    table = table.assign(value=[f"{v:.3g} [{low:.3g}, {high:.3g}]" for v, low, high in rows])
    return markdown(table.drop(columns=["low", "high"]).rename(columns={"value": "value [95 %]"}))


def robustness(job: Mapping[str, Any], repeats: Iterable[Evidence]) -> tuple[pd.DataFrame, str]:
    """How often each verdict comes out, as a table and a page."""
    studies = [Claims(evidence, job).all() for evidence in repeats]
    claims = []
    checks = []
    for name in studies[0]:
        each = [study[name].checks for study in studies]
        counts = Counter(map(verdict, each))
        pooled = []
        for versions in zip(*each, strict=True):
            pooled.append(mean_check(versions))
            checks.append({"id": name, **_robustness_row(pooled[-1], versions)})
        counted = {word: counts[word] for word in VERDICTS}
        departures = sum(bool(study[name].departure) for study in studies)
        ends = {"rest on a departure": departures, "on the means": verdict(pooled)}
        claims.append({"id": name, **counted, **ends})
    tables = markdown(pd.DataFrame(claims)), markdown(pd.DataFrame(checks))
    method = _METHOD.format(count=len(studies), made_by=made_by(job))
    return pd.DataFrame(claims), "\n".join([method, *tables])


def mean_check(versions: Sequence[Check]) -> Check:
    values = np.array([check.estimate.value for check in versions])
    return replace(
        versions[0],
        estimate=Estimate(*band(values)),
        threshold=float(np.mean([check.threshold for check in versions])),
        diverged=sum(check.diverged for check in versions),
    )


def repeats_needed(values: Sequence[float], threshold: float) -> str:
    counts = np.arange(len(values), _MOST_REPEATS + 1)
    half_widths = student(counts - 1) * np.std(values, ddof=1) / np.sqrt(counts)
    enough = counts[half_widths < abs(np.mean(values) - threshold)]
    if len(enough):
        return str(enough[0])
    return f"over {_MOST_REPEATS:,}"


def _robustness_row(pooled: Check, versions: Sequence[Check]) -> dict[str, Any]:
    values = [check.estimate.value for check in versions]
    undecided = pooled.outcome == "undecided"
    return {
        "statistic": pooled.statistic,
        "mean [95 %]": str(pooled.estimate),
        "criterion": pooled.criterion,
        "outcome": outcome_of(pooled),
        "repeats needed": repeats_needed(values, pooled.threshold) if undecided else "",
    }


def comparison(job: Mapping[str, Any], evidence: Evidence) -> tuple[pd.DataFrame, str]:
    """For each regime, a table with a column for each closure and a row for each score."""
    rows = []
    text = (
        "# The closures compared\n\nValues have 95 % intervals. A ratio compares runs with the "
        "same starts and the same perturbation. A closure without noise has no ensemble from an "
        "exact start, so those cells are empty.\n\n"
        f"{made_by(job)}\n"
    )
    for regime, (title, best, lead) in _REGIMES.items():
        keys = [k for k in evidence.data if k.startswith(f"{regime}/") and not k.endswith("/truth")]
        columns = {
            k.split("/")[1]: dict(_scores(evidence, k, f"{regime}/{best}", lead)) for k in keys
        }
        if regime == "l96_large":
            names = [name for name in columns if name != "recurrent"]  # it is ours, and no baseline
            columns["auto"] |= dict(_gains(evidence, regime, names, lead))
        rows += [
            {"regime": title, "closure": closure, "score": score, **value._asdict()}
            for closure, scores in columns.items()
            for score, value in scores.items()
        ]
        table = pd.DataFrame(
            {c: {s: _cell(v) for s, v in each.items()} for c, each in columns.items()}
        )
        lost = {key.split("/")[1]: evidence.diverged(key) for key in keys if evidence.diverged(key)}
        if lost:
            fate = f"Members that diverged: {lost}."
        else:
            fate = "No member diverged."
        text += f"\n## {title}\n\nThe paper's best is {best}. Scores are at lead {lead:g}. "
        text += f"{fate}\n\n"
        text += markdown(table.fillna("").reset_index(names="score"))
    return pd.DataFrame(rows), text


def _cell(value: Estimate) -> str:
    if value.low == value.high:
        return f"{value.value:.3g}"
    return str(value)


def _has_spread(evidence: Evidence, key: str, run: str) -> bool:
    return f"{run}.spread" in evidence.data[key] and bool(evidence.data[key][f"{run}.spread"].any())


def _gains(
    evidence: Evidence, regime: str, names: list[str], lead: float
) -> Iterator[tuple[str, Estimate]]:
    """The automatic closure's errors over those of the baseline that is strongest in each."""
    baselines = [name for name in names if name != "auto"]
    ours, *theirs = evidence.rmses([f"{regime}/{name}" for name in ("auto", *baselines)], lead)
    best = int(np.argmin([draws[0] for draws in theirs]))
    yield f"RMSE, over the best baseline's ({baselines[best]})", estimate(ours / theirs[best])
    for run, start in _STARTS.items():
        noisy = [name for name in baselines if _has_spread(evidence, f"{regime}/{name}", run)]
        if noisy and _has_spread(evidence, f"{regime}/auto", run):
            keys = [f"{regime}/{name}" for name in ("auto", *noisy)]
            ours, *theirs = evidence.draws(keys, run, "crps", lead)
            best = int(np.argmin([draws[0] for draws in theirs]))
            score = f"CRPS, {start}, over the best baseline's ({noisy[best]})"
            yield score, estimate(ours / theirs[best])


def _scores(evidence: Evidence, key: str, best: str, lead: float) -> Iterator[tuple[str, Estimate]]:
    """Each score of one closure, by its name in the table. `best` is the paper's best."""
    yield "RMSE", estimate(evidence.rmses([key], lead)[0])
    yield "RMSE, over the paper's best", estimate(np.divide(*evidence.rmses([key, best], lead)))
    if not key.startswith("linear"):
        yield "lead at ANCR 0.6", estimate(evidence.useful_lead(key))
    for run, start in _STARTS.items():
        if not _has_spread(evidence, key, run):
            continue
        crps, ranks = (evidence.draws([key], run, score, lead)[0] for score in ("crps", "ranks"))
        yield f"CRPS, {start}", estimate(crps)
        if _has_spread(evidence, best, run):
            ours, theirs = evidence.draws([key, best], run, "crps", lead)
            yield f"CRPS, {start}, over the paper's best", estimate(ours / theirs)
        ratios = evidence.data[key][f"{run}.spread_ratio_band"]
        at_lead = ratios.sel({f"{run}.lead_time": lead}, method="nearest")
        yield f"spread / error, {start}", Estimate(*at_lead.values)
        yield f"lowest rank bin, {start}", estimate(ranks.min(axis=1))
        yield f"highest rank bin, {start}", estimate(ranks.max(axis=1))
    statistic = "acv" if key.startswith("linear") else "acf"
    yield f"largest {statistic.upper()} error", evidence.climate_error(key, statistic)
    if key.startswith("tbh"):
        channels = {"u1": slice(0, 2), "u2": slice(2, 4)}
    else:
        channels = {"x": slice(0, 1)}
    for name, own in channels.items():
        yield f"variance of {name} over the truth's", evidence.variance_ratio(key, own)


def write_archive(job: Mapping[str, Any], files: Sequence[PathLike], output: PathLike) -> None:
    contents = {
        "README.txt": _README.format(made_by=made_by(job)).encode(),
        "config.yaml": yaml.safe_dump(job["config"], sort_keys=False, encoding="utf-8"),
    }
    contents |= {Path(file).name: Path(file).read_bytes() for file in files}
    with atomic(output, made_by_the_workflow) as scratch, zipfile.ZipFile(scratch, "w") as archive:
        for name, content in contents.items():
            entry = zipfile.ZipInfo(name, _DATE)
            entry.external_attr = 0o644 << 16  # readable by all, once unpacked
            archive.writestr(entry, content, zipfile.ZIP_DEFLATED)
