"""A candidate: one recipe for a closure, which the search can vary a piece at a time."""

from dataclasses import dataclass, replace

from missingdyn.closures.steppers import HOLD

Lags = tuple[int, ...]


@dataclass(frozen=True)
class Recent:
    """Nonlinear features of the last few samples, from a registered basis or from polynomials."""

    basis: str
    delays: int
    spacing: int = 1
    width: float | None = None
    fading: float = 1.0
    centres: int | None = None
    degree: int | None = None
    dense: bool = False  # a kernel with a centre on every sample, and no linear terms

    @property
    def lags(self) -> Lags:
        """Lag 1 stays however wide the spacing, since it gives the velocity."""
        spaced = {k * self.spacing for k in range(self.delays)}
        return tuple(sorted(spaced | {min(1, self.delays - 1)}))

    def __str__(self) -> str:
        if self.degree:
            return f"{self.basis} of degree {self.degree}"
        if self.width is None:
            return self.basis
        fading = f", fading to {self.fading:.2g}" if self.fading < 1 else ""
        centres = "a centre on every sample" if self.dense else f"up to {self.centres} centres"
        return f"{self.basis} of width {self.width:.2g}{fading} with {centres}"


@dataclass(frozen=True)
class Candidate:
    """The lags are those of the linear terms. `nonlinear` names blocks of the pool, sorted.

    With a `cycle_ridge`, the coefficients of the newest lags follow the cycles too.
    """

    x_lags: Lags
    y_lags: Lags
    ridge: float
    neighbours: int = 0
    nonlinear: tuple[str, ...] = ()
    recent: Recent | None = None
    stepper: str = HOLD
    input_lags: Lags = ()
    feature_lags: Lags = ()
    periods: tuple[float, ...] = ()
    seasonal_mean: bool = True
    cycle_ridge: float | None = None
    local: bool = False  # the linear terms are held near zero
    precise: bool = False  # solved by QR
    fenced: bool = False

    @property
    def curved(self) -> bool:
        return bool(self.nonlinear or self.recent)

    @property
    def dense(self) -> bool:
        return bool(self.recent and self.recent.dense)

    @property
    def design(self) -> "Candidate":
        """Candidates with equal designs have the same features, and so share their sums."""
        cycle_ridge = None if self.cycle_ridge is None else 0.0
        return replace(
            self, ridge=0.0, stepper=HOLD, cycle_ridge=cycle_ridge, fenced=False, local=False
        )

    def joined(self, block: str) -> "Candidate":
        return replace(self, nonlinear=tuple(sorted({*self.nonlinear, block})))

    def __str__(self) -> str:
        parts = [_described("x", self.x_lags)]
        named = (("y", self.y_lags), ("inputs", self.input_lags), ("features", self.feature_lags))
        parts += [_described(name, lags) for name, lags in named if lags]
        if self.neighbours:
            parts.append(f"neighbours ±{self.neighbours}")
        parts += self.nonlinear if self.curved else ["linear"]
        if self.recent:
            parts.append(f"{self.recent} in {self.recent.delays} delays")
        if self.periods and (self.seasonal_mean or self.cycle_ridge is not None):
            what = "mean and coefficients follow" if self.seasonal_mean else "coefficients follow"
            what = "mean follows" if self.cycle_ridge is None else what
            parts.append(f"{what} the period {' and '.join(f'{p:.6g}' for p in self.periods)}")
        parts.append(f"ridge {self.ridge:.1g}")
        if self.cycle_ridge is not None:
            parts.append(f"{self.cycle_ridge:.1g} for the cycle")
        if self.stepper != HOLD:
            parts.append(f"{self.stepper} stepper")
        if self.local:
            parts.append("linear terms damped")
        if self.precise:
            parts.append("solved by QR")
        if self.fenced:
            parts.append("fenced")
        return ", ".join(parts)


def _described(name: str, lags: Lags) -> str:
    if not lags:
        return f"no {name}"
    if len(lags) < 3:
        return f"{name} at lag {' and '.join(map(str, lags))}"
    return f"{name} at {len(lags)} lags up to {lags[-1]}"
