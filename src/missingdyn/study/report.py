"""Write the verdicts, and say whether they agree with the reference."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import pandas as pd

from missingdyn.study.claims import OUR_OWN, Claims
from missingdyn.study.evidence import Evidence
from missingdyn.study.verdicts import VERDICTS, Check, deciding, verdict
from missingdyn.support.outputs import PathLike, write_text
from missingdyn.support.progress import log
from missingdyn.support.tables import markdown, write_csv

_METHOD = """\
A check holds or fails if its whole 95 % interval lies on one side of the criterion, and is
undecided otherwise. A claim is reproduced if all its checks hold; partly reproduced if some hold
and some fail; not reproduced if some fail and none holds; and inconclusive otherwise. Errors are
the largest gap to the full model, as a share of the statistic's peak. A check that is not counted
shows a variant, and has no part in the verdict. In Burgers-Hopf at τ = 0.1, `coarse` holds y over
the step and `interpolated` does not; both are the same regression."""


def write_claims(
    job: Mapping[str, Any], inputs: Mapping[str, PathLike], outputs: Mapping[str, PathLike]
) -> None:
    claims = Claims(Evidence.read(inputs), job).all()

    def row(check: Check) -> dict[str, Any]:
        return {
            "statistic": check.statistic,
            **check.estimate._asdict(),
            "criterion": check.criterion,
        }

    summary = pd.DataFrame(
        {"id": name, "claim": claim, "verdict": verdict(checks), **row(deciding(checks))}
        for name, (claim, checks) in claims.items()
    )
    details = pd.DataFrame(
        {"id": name, "verdict": verdict(checks), **row(check), "outcome": outcome_of(check)}
        for name, (_, checks) in claims.items()
        for check in checks
    )
    counts = Counter(summary.loc[summary["id"] != OUR_OWN, "verdict"])
    tally = ", ".join(f"{counts[name]} {name}" for name in VERDICTS)
    log.info("Verdicts: %s.", tally)
    text = f"# Verdicts on the claims\n\nOf the paper's claims: {tally}.\n\n{_METHOD}\n\n"
    text += f"Each row shows the check that goes worst for the claim.\n\n{_shown(summary)}\n"
    text += f"## Every check\n\n{_shown(details.drop(columns='verdict'))}"
    write_csv(summary, outputs["csv"])
    write_csv(details, outputs["checks"])
    write_text(text, outputs["markdown"])


def outcome_of(check: Check) -> str:
    return check.outcome if check.counted else f"{check.outcome} (not counted)"


def write_agreement(
    checks: PathLike, reference: PathLike, comparable: bool, output: PathLike
) -> None:
    """Two checks agree if their intervals overlap."""
    if not comparable:
        write_text(
            "The settings are not the paper's, so there is no reference to agree with.\n", output
        )
        return
    ours, theirs = pd.read_csv(checks), pd.read_csv(reference)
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
