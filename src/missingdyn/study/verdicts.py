"""From checks with intervals to a verdict."""

from collections.abc import Sequence
from dataclasses import dataclass

from missingdyn.scoring.intervals import Estimate

VERDICTS = ("reproduced", "partly reproduced", "not reproduced", "inconclusive")
REPRODUCED, PARTLY, NOT_REPRODUCED, INCONCLUSIVE = VERDICTS


@dataclass(frozen=True)
class Check:
    """The claim needs the statistic to be at most, or at least, the threshold."""

    statistic: str
    estimate: Estimate
    relation: str  # "<=" or ">="
    threshold: float
    diverged: int = 0  # members, of any closure that the claim praises here
    counted: bool = True  # otherwise it is shown beside the claim, and the verdict ignores it
    part: str = ""  # the statement that it tests, if its claim makes several

    @property
    def margins(self) -> tuple[float, float]:
        """How far each end of the interval is on the claim's side; the worse end first."""
        _, low, high = self.estimate
        if self.relation == "<=":
            return self.threshold - high, self.threshold - low
        return low - self.threshold, high - self.threshold

    @property
    def outcome(self) -> str:
        worse, better = self.margins
        if self.diverged or better < 0:
            return "fails"
        return "holds" if worse >= 0 else "undecided"

    @property
    def criterion(self) -> str:
        lost = f" ({self.diverged} members diverged)" if self.diverged else ""
        return f"{'at most' if self.relation == '<=' else 'at least'} {self.threshold:.3g}{lost}"


def verdict(checks: Sequence[Check]) -> str:
    outcomes = {check.outcome for check in checks if check.counted}
    if "fails" in outcomes:
        return PARTLY if "holds" in outcomes else NOT_REPRODUCED
    if "undecided" in outcomes:
        return INCONCLUSIVE
    return REPRODUCED


def deciding(checks: Sequence[Check]) -> Check:
    """The check that goes worst for the claim."""
    order = ("fails", "undecided", "holds")
    counted = (check for check in checks if check.counted)
    return min(counted, key=lambda c: (order.index(c.outcome), c.margins[0] / (c.threshold or 1)))


@dataclass(frozen=True)
class Claim:
    """`departure` says how our set-up differs from the paper's, if the verdict rests on that."""

    text: str
    checks: list[Check]
    departure: str = ""

    @property
    def verdict(self) -> str:
        return verdict(self.checks)

    @property
    def parts(self) -> dict[str, list[Check]]:
        statements = dict.fromkeys(check.part for check in self.checks if check.part)
        return {text: [c for c in self.checks if c.part == text] for text in statements}
