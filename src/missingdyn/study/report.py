"""Write the verdicts, and say whether they agree with the reference."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from string import ascii_lowercase
from typing import Any

import pandas as pd
import yaml

from missingdyn.study.claims import OUR_OWN, Claims
from missingdyn.study.evidence import Evidence
from missingdyn.study.provenance import made_by
from missingdyn.study.verdicts import VERDICTS, Check, Claim, deciding, verdict
from missingdyn.support.outputs import PathLike, write_text
from missingdyn.support.progress import log
from missingdyn.support.tables import markdown, write_csv

_TEXT = """\
# Verdicts on the claims

{headline}

{made_by} The settings are at the end.

A check holds or fails if its whole 95 % interval lies on one side of the criterion, and is
undecided otherwise. A claim is reproduced if all its checks hold; partly reproduced if some hold
and some fail; not reproduced if some fail and none holds; and inconclusive otherwise. A claim that
says two things also has a verdict on each, under a letter. A verdict rests on a departure if the
paper's own set-up gives another verdict, or does not run.

An error is the largest gap to the full model. For the ACF and the CCF that is a gap in correlation,
and for the other statistics a share of their peak. A mean RMSE is over the leads before any of the
compared closures falls to an ANCR of 0.6. A check that is not counted shows a variant, and has no
part in the verdict. In Burgers-Hopf at τ = 0.1, `coarse` holds y over the step and `interpolated`
does not; both are the same regression.

Each row shows the check that goes worst for the claim.

{summary}
## Every check

{details}
## Settings

```yaml
{settings}```
"""


def write_claims(
    job: Mapping[str, Any], inputs: Mapping[str, PathLike], outputs: Mapping[str, PathLike]
) -> None:
    """The verdicts and their checks, as two tables and one page."""
    claims = Claims(Evidence.read(inputs), job).all()
    summary = pd.DataFrame(row for name in claims for row in _verdict_rows(name, claims[name]))
    details = pd.DataFrame(
        {"id": name, "verdict": claim.verdict, **_row(check), "outcome": outcome_of(check)}
        for name, claim in claims.items()
        for check in claim.checks
    )
    headline = headline_of([claim for name, claim in claims.items() if name != OUR_OWN])
    log.info("%s", headline)
    shown = summary.drop(columns=["part_of", "rests_on_departure", "departure"])
    shown.insert(3, "rests on a departure", summary["departure"])
    text = _TEXT.format(
        headline=headline,
        made_by=made_by(job),
        summary=_shown(shown),
        details=_shown(details.drop(columns="verdict")),
        settings=yaml.safe_dump(job["paper"], default_flow_style=None, width=100),
    )
    write_csv(summary, outputs["csv"])
    write_csv(details, outputs["checks"])
    write_text(text, outputs["markdown"])


def headline_of(claims: Sequence[Claim]) -> str:
    def tally(some: Sequence[Claim]) -> str:
        counts = Counter(claim.verdict for claim in some)
        return ", ".join(f"{counts[name]} {name}" for name in VERDICTS if counts[name])

    stated = [claim for claim in claims if not claim.departure]
    others = [claim for claim in claims if claim.departure]
    headline = f"Of the paper's {len(claims)} claims: {tally(stated)}."
    if others:
        headline += f" The other {len(others)} rest on a departure from the paper: {tally(others)}."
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
        }


def _row(check: Check) -> dict[str, Any]:
    return {"statistic": check.statistic, **check.estimate._asdict(), "criterion": check.criterion}


def outcome_of(check: Check) -> str:
    if check.counted:
        return check.outcome
    return f"{check.outcome} (not counted)"


def write_agreement(
    checks: PathLike, reference: PathLike, comparable: bool, output: PathLike
) -> None:
    """Two checks agree if their intervals overlap."""
    if not comparable:
        write_text(
            "The settings are not the paper's, so there is no reference to agree with.\n", output
        )
        return
    ours = pd.read_csv(checks)
    theirs = pd.read_csv(reference)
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
    write_text(text, output)


def _shown(table: pd.DataFrame) -> str:
    rows = table[["value", "low", "high"]].to_numpy()
    table = table.assign(value=[f"{v:.3g} [{low:.3g}, {high:.3g}]" for v, low, high in rows])
    return markdown(table.drop(columns=["low", "high"]).rename(columns={"value": "value [95 %]"}))
