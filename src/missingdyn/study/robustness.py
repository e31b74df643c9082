"""How the verdicts fare when the whole study is repeated with independent data."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from missingdyn.scoring.intervals import Estimate, band, student
from missingdyn.study.claims import Claims
from missingdyn.study.evidence import Evidence
from missingdyn.study.provenance import made_by
from missingdyn.study.report import outcome_of
from missingdyn.study.verdicts import VERDICTS, Check, verdict
from missingdyn.support.outputs import PathLike, write_text
from missingdyn.support.tables import markdown, write_csv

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


def write_robustness(
    job: Mapping[str, Any],
    repeats: Sequence[Mapping[str, PathLike]],
    outputs: Mapping[str, PathLike],
) -> None:
    studies = [Claims(Evidence.read(files), job).all() for files in repeats]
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
    write_csv(pd.DataFrame(claims), outputs["csv"])
    method = _METHOD.format(count=len(studies), made_by=made_by(job))
    write_text("\n".join([method, *tables]), outputs["markdown"])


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
