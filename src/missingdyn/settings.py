"""What to fit: the one set of options behind the API, the command line and the workflow."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

from missingdyn.errors import InputError
from missingdyn.limits import MAX_DEGREE, MAX_LAG

AUTO = "auto"
BASES = (AUTO, "pod", "hermite", "polynomial", "narma")
NOISES = (AUTO, "none", "white", "ar1")
Lags = int | str | Sequence[int]


def ladder(longest: int) -> list[int]:
    """Lags from 0 up to `longest`: every one at first, then each about half as long again."""
    lags = [0]
    while (following := max(lags[-1] + 1, round(lags[-1] * 1.45))) <= longest:
        lags.append(following)
    return lags


@dataclass(frozen=True)
class Settings:
    """z holds x at lags `first_lag` to m, and y at lags 1 to n. None leaves a choice open.

    `pairs` gives each channel of y a regression of its own, on its own past and that of one channel
    of x. `noisy` lists the channels of y that get noise.
    """

    m: Lags = AUTO
    n: Lags = AUTO
    basis: str = AUTO
    degree: int | None = None
    total_degree: bool | None = None
    ridge: float | None = None
    cutoff: float = 0.0
    rank: int | None = None
    neighbours: int | None = None
    pooled: bool = True
    sparse: bool = False
    first_lag: int = 0
    pairs: Sequence[int] | None = None
    noise: str = AUTO
    noisy: Sequence[int] | None = None

    def __post_init__(self) -> None:
        _check_lags("m", self.m, -1)
        _check_lags("n", self.n, 0)
        for name, choices in (("basis", BASES), ("noise", NOISES)):
            if getattr(self, name) not in choices:
                raise InputError(
                    f"{name} must be one of {', '.join(choices)}, not {getattr(self, name)!r}."
                )
        for name, least, most in (
            ("degree", 1, MAX_DEGREE),
            ("rank", 1, MAX_LAG),
            ("neighbours", 0, MAX_LAG),
            ("first_lag", 0, MAX_LAG),
        ):
            if getattr(self, name) is not None:
                check_whole(name, getattr(self, name), least, most)
        for name in ("ridge", "cutoff"):
            value = getattr(self, name)
            if value is not None and not (isinstance(value, Real) and 0 <= float(value) < 1e300):
                raise InputError(f"{name} must be a number that is 0 or more, not {value!r}.")
        if self.automatic and (self.pairs or not self.pooled or self.basis in BASES[3:]):
            raise InputError(
                "The automatic choice fits one pooled regression in the pod or hermite basis. "
                "For anything else, set m, n and basis."
            )

    @property
    def automatic(self) -> bool:
        return any(isinstance(v, str) and v == AUTO for v in (self.m, self.n, self.basis))

    @property
    def x_lags(self) -> list[int] | None:
        return self._lags(self.m, self.first_lag)

    @property
    def y_lags(self) -> list[int] | None:
        return self._lags(self.n, 1)

    def _lags(self, lags: Any, first: int) -> list[int] | None:
        if isinstance(lags, str):
            return None
        if not isinstance(lags, Integral):
            return sorted({int(lag) for lag in lags})
        last = int(lags)
        every = sorted({*ladder(last), last}) if self.sparse else range(last + 1)
        return [lag for lag in every if first <= lag <= last]


def check_whole(name: str, value: Any, least: int, most: float = float("inf")) -> None:
    if (
        isinstance(value, bool)
        or not isinstance(value, Integral)
        or not least <= int(value) <= most
    ):
        span = f"from {least} to {most:,}" if most < float("inf") else f"that is {least} or more"
        raise InputError(f"{name} must be a whole number {span}, not {value!r}.")


def _check_lags(name: str, lags: Any, none: int) -> None:
    if isinstance(lags, str) and lags == AUTO:
        return
    if isinstance(lags, str) or not hasattr(lags, "__iter__"):
        check_whole(f"{name} (unless it is 'auto')", lags, none, MAX_LAG)
        return
    for lag in lags:
        check_whole(f"Each lag in {name}", lag, none + 1, MAX_LAG)
