"""A candidate: one recipe for a closure, which the search can vary a piece at a time."""

from dataclasses import dataclass, field, replace

from missingdyn.closures.bases.protocol import Basis, Form, Style
from missingdyn.closures.steppers import HOLD
from missingdyn.learning.search.policy import POLICY

Lags = tuple[int, ...]


@dataclass(frozen=True)
class Candidate:
    """The lags are those of the linear terms, and each of `forms` adds a nonlinear one.

    Attributes:
        ridge: At 0 it is solved by QR.
        cycle_ridge: If given, the coefficients of the newest lags follow the cycles too.
        damped: Whether the linear terms are held near zero.
        refined: Whether the coefficients are adjusted on runs of many steps.
        open_ridge: Whether its fit is still to choose the ridge.
        keeps_ridge: Whether runs chose its ridge, so that its neighbours have the same.
        lags, style: What `Space.with_lags` made its lags from.
        tied: Whether its lags follow those of its only form.
    """

    x_lags: Lags = ()
    y_lags: Lags = ()
    input_lags: Lags = ()
    feature_lags: Lags = ()
    neighbours: int = 0
    forms: tuple[Form, ...] = ()
    stepper: str = HOLD
    periods: tuple[float, ...] = ()
    seasonal_mean: bool = True
    cycle_ridge: float | None = None
    ridge: float = 0.0
    damped: bool = False
    fenced: bool = False
    refined: bool = False
    open_ridge: bool = False
    lags: Lags = field(default=(0,), compare=False)
    style: Style = field(default=Style.BOTH, compare=False)
    tied: bool = field(default=False, compare=False)
    keeps_ridge: bool = field(default=False, compare=False)

    @property
    def family(self) -> frozenset[Basis]:
        """The bases of its forms. It is empty for a linear closure."""
        return frozenset(form.basis for form in self.forms)

    @property
    def kind(self) -> tuple[frozenset[Basis], bool]:
        """Its family, and whether it has memory. Closures of one kind tend to fail together."""
        return self.family, self.remembers

    @property
    def is_unbounded(self) -> bool:
        """Whether it is nonlinear, and nothing holds it back beyond the data."""
        return bool(self.forms) and not self.fenced and all(b.extrapolates for b in self.family)

    @property
    def extrapolates(self) -> bool:
        """Whether it is the better bet beyond the data than a closure with a clamp or a fence.

        A short polynomial can be the true law. And inputs can drive a system out there at any
        time, where a fence is sure to fail.
        """
        products = sum(form.size or 0 for form in self.forms)
        is_short = products <= POLICY.terms_of_a_law
        return self.is_unbounded and (is_short or bool(self.input_lags))

    @property
    def may_explode(self) -> bool:
        """A long polynomial only follows the data, and says nothing true beyond them."""
        return self.is_unbounded and not self.extrapolates

    @property
    def remembers(self) -> bool:
        lags = (*self.x_lags, *self.y_lags, *self.feature_lags)
        return any(lags) or any(form.delays > 1 for form in self.forms)

    def is_safer_than(self, other: "Candidate") -> bool:
        """A run fails by leaving a long polynomial's range, or by a memory that feeds on itself."""
        avoids_explosion = other.may_explode and not self.may_explode
        avoids_memory = other.remembers and not self.remembers
        return avoids_explosion or avoids_memory

    @property
    def reads_network(self) -> bool:
        return any(basis.reads_network for basis in self.family)

    @property
    def by_qr(self) -> bool:
        return self.ridge == 0 and not self.open_ridge

    @property
    def direct_form(self) -> Form | None:
        """One that is fitted by its own method, in place of the linear terms."""
        return next((form for form in self.forms if form.basis.direct), None)

    @property
    def design(self) -> "Candidate":
        """Candidates with equal designs have the same features, and so share their sums."""
        return replace(
            self,
            stepper=HOLD,
            cycle_ridge=None if self.cycle_ridge is None else 0.0,
            ridge=0.0,
            open_ridge=False,
            damped=False,
            fenced=False,
            refined=False,
        )

    @property
    def identity(self) -> "Candidate":
        """An open ridge makes no new candidate, whatever value stands in for it."""
        if self.open_ridge:
            return replace(self, ridge=0.0)
        return self

    def __str__(self) -> str:
        parts = [_described("x", self.x_lags)]
        named = (("y", self.y_lags), ("inputs", self.input_lags), ("features", self.feature_lags))
        parts += [_described(name, lags) for name, lags in named if lags]
        if self.neighbours:
            parts.append(f"neighbours ±{self.neighbours}")
        parts += [form.basis.describe(form) for form in self.forms] or ["linear"]
        periods = " and ".join(f"{period:.6g}" for period in self.periods)
        if self.periods and self.seasonal_mean:
            parts.append(f"mean follows the period {periods}")
        if self.cycle_ridge is not None:
            parts.append(f"coefficients follow the period {periods} (ridge {self.cycle_ridge:g})")
        traits = {
            f"ridge {self.ridge:.1g}": self.ridge > 0,
            "solved by QR": self.by_qr,
            f"{self.stepper} stepper": self.stepper != HOLD,
            "linear terms damped": self.damped,
            "fenced": self.fenced,
            "refined on runs": self.refined,
        }
        return ", ".join([*parts, *(trait for trait, has in traits.items() if has)])


def _described(name: str, lags: Lags) -> str:
    if not lags:
        return f"no {name}"
    if len(lags) < 3:
        return f"{name} at lag {' and '.join(map(str, lags))}"
    return f"{name} at {len(lags)} lags up to {lags[-1]}"
