"""What to fit. Each option is declared here once, for Python, the command line and the config."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

from missingdyn.closures.bases import BASES
from missingdyn.closures.noises import NOISES
from missingdyn.closures.steppers import HOLD, STEPPERS
from missingdyn.support.errors import InputError, listed, spelled
from missingdyn.support.lags import ladder
from missingdyn.support.limits import MAX_DEGREE, MAX_HIDDEN, MAX_LAG, MAX_TERMS
from missingdyn.support.options import (
    AUTO,
    Choice,
    ChoiceOrCode,
    Document,
    Either,
    ListOf,
    Number,
    Options,
    Switch,
    Whole,
    declared,
    option,
)

Lags = int | str | Sequence[int]
FORMULA = "formula"  # no basis of a closure: the equations are completed instead
_SIZE = Number(positive=True)


def _lags_from(least: int) -> Either:
    kinds = Whole(least - 1, MAX_LAG), ListOf(Whole(least, MAX_LAG)), Choice(AUTO)
    return Either(*kinds, metavar="N|LIST|auto")


@dataclass(frozen=True)
class Settings(Options):
    """The options of a closure, checked alone and together."""

    m: Lags = option(AUTO, _lags_from(0), "use x at lags 0 to this (-1 for none), or at a list")
    n: Lags = option(AUTO, _lags_from(1), "use y at lags 1 to this (0 for none), or at a list")
    basis: Any = option(
        AUTO,
        Either(
            ChoiceOrCode(AUTO, FORMULA, registry=BASES),
            ListOf(ChoiceOrCode(registry=BASES)),
            metavar=Choice(AUTO, FORMULA, registry=BASES).metavar + "[,...]",
            expected=Choice(AUTO, FORMULA, registry=BASES).expected + ", or a list of bases",
        ),
        "the functions of z, or a list for their sum; pod is linear, polynomial and narma are "
        "baselines, and formula is a few named terms inside the differential equation",
    )
    degree: int | None = option(None, Whole(1, MAX_DEGREE), "the degree of a polynomial basis")
    total_degree: bool | None = option(
        None,
        Switch(),
        "limit the summed degree of a term, not each variable's; the default above two variables",
    )
    width: float | None = option(None, _SIZE, "the kernel's width, relative to the spread of z")
    centres: int | None = option(
        None, Whole(2, MAX_TERMS), "the most centres of a kernel, knots of bends, or products"
    )
    ridge: float | None = option(
        None, Number(), "added to the covariance of the standardised features"
    )
    cutoff: float = option(
        0.0, Number(), "drop the POD modes with less than this share of the largest variance"
    )
    rank: int | None = option(None, Whole(1, MAX_LAG), "keep only so many POD modes")
    neighbours: int | None = option(None, Whole(0, MAX_LAG), "sites on each side that enter z")
    pooled: bool = option(
        True, Switch(), "fit one closure for all sites, not one for each", flag="--per-site"
    )
    sparse: bool = option(False, Switch(), "space the lags up to m and n ever more widely")
    first_lag: int = option(0, Whole(0, MAX_LAG), "the most recent lag of x that z holds")
    input_lags: Lags = option(
        AUTO,
        _lags_from(0),
        "use the inputs at lags 0 to this, or at a list; lag 0 is the time being forecast",
    )
    pairs: Sequence[int] | None = option(
        None,
        ListOf(Whole(0)),
        "for each y, the one x (counted from 0) that it is regressed on, beside its own past",
    )
    stepper: str = option(
        AUTO,
        Choice(AUTO, registry=STEPPERS),
        "which value of an observed y the drift gets over a step; hold unless searched for",
    )
    noise: str = option(
        AUTO,
        Choice(AUTO, "none", registry=NOISES),
        "the law of y about its mean: white or ar1 for Gaussian, conditional for any shape",
    )
    noise_steps: float | None = option(
        None, _SIZE, "the steps in which ar1 noise fades by the factor e; by default from lag 1"
    )
    noisy: Sequence[int] | None = option(
        None, ListOf(Whole(0)), "the channels of y (counted from 0) that get noise; by default all"
    )
    observation_noise: Any = option(
        None,
        Either(Choice(AUTO), Number(), ListOf(Number()), metavar="auto|SIZES"),
        "the standard deviation of the error with which x is measured, or one for each variable",
    )
    hidden: int | None = option(
        None, Whole(1, MAX_HIDDEN), "the values in a recurrent network's state; by default 16"
    )
    aim: str = option(
        "forecast",
        Choice("forecast", "climate"),
        "whether the search chooses by forecasts, or by the statistics of long free runs",
    )
    cores: int | None = option(
        None,
        Whole(1),
        "how many cores the search uses, by default all; its result does not depend on that",
    )
    budget: float | None = option(
        None, _SIZE, "the seconds after which the search returns the best closure so far"
    )
    recipe: Mapping[str, Any] | None = option(
        None, Document(), "the form of the closure, as a model's recipe has it; it skips the search"
    )

    def __post_init__(self) -> None:
        if isinstance(self.recipe, Mapping):
            self._take_options_of(self.recipe)
        if isinstance(self.basis, list | tuple) and len(self.basis) <= 1:
            object.__setattr__(self, "basis", next(iter(self.basis), AUTO))
        super().__post_init__()
        if self.basis == FORMULA:
            return
        is_baseline = self.basis != AUTO and self.whole_basis.baseline
        if "fourier" in self.bases and (self.pairs or not self.pooled):
            raise InputError(
                "The fourier basis couples all variables, with one law for all sites. Leave out "
                f"{spelled('pairs')} and {spelled('pooled', False)}."
            )
        if "recurrent" in self.bases and self.first_lag:
            raise InputError(
                f"A recurrent network reads the present, so it cannot go with "
                f"{spelled('first_lag')}. Leave out one of them."
            )
        if self.automatic and (self.pairs or not self.pooled or is_baseline):
            raise InputError(
                "The automatic choice fits one pooled regression, and no baseline. For anything "
                f"else, leave none of {listed('m', 'n', 'basis')} on auto, and leave out "
                f"{spelled('aim')}."
            )
        newest_lag = min(self.x_lags or [self.first_lag])
        if STEPPERS[self.fixed_stepper].ahead > newest_lag:
            raise InputError(
                f"{spelled('stepper', self.stepper)} predicts y before x is known, so z must end "
                f"earlier. Give {spelled('first_lag', STEPPERS[self.stepper].ahead)}."
            )

    def _take_options_of(self, recipe: Mapping[str, Any]) -> None:
        """Wherever the user has given none."""
        options = recipe.get("options", {})
        declarations = declared(Settings)
        is_ours = isinstance(options, Mapping) and options.keys() <= declarations.keys() - {
            "recipe"
        }
        if not is_ours or not recipe.keys() <= {"options", "closure", "seed"}:
            raise InputError(f"{spelled('recipe')} is not one of ours. Give a model's own recipe.")
        for name, value in options.items():
            if str(getattr(self, name)) == str(declarations[name][0]):
                object.__setattr__(self, name, value)

    @property
    def whole_basis(self) -> Any:
        """The one that is asked for, or the sum of those that are."""
        from missingdyn.closures.bases.summed import SummedBasis

        parts = [BASES[name] for name in self.bases]
        if len(parts) == 1:
            return parts[0]
        return SummedBasis(parts)

    @property
    def automatic(self) -> bool:
        """Whether the search has anything to choose."""
        if self._leaves_open or "recurrent" in self.bases or self.aim == "climate":
            return True
        if self.whole_basis.direct and self.basis != "fourier":
            return True
        tunable = self.whole_basis.tunable and self.pooled and not self.pairs
        return tunable and (self.width is None or self.ridge is None)

    @property
    def allows_for_noise(self) -> bool:
        """Whether x is measured with error."""
        size = self.observation_noise
        if size is None or isinstance(size, str):
            return size is not None
        if isinstance(size, Iterable):
            return any(size)
        return bool(size)

    @property
    def bases(self) -> list[Any]:
        """Those that the closure is a sum of; none if that is left open."""
        if isinstance(self.basis, list | tuple):
            return list(self.basis)
        return [] if self.basis == AUTO else [self.basis]

    @property
    def _leaves_open(self) -> bool:
        return any(_is_auto(value) for value in (self.m, self.n, self.basis))

    @property
    def fixed_stepper(self) -> str:
        return HOLD if self.stepper == AUTO else self.stepper

    @property
    def x_lags(self) -> list[int] | None:
        return self._lags(self.m, self.first_lag)

    @property
    def y_lags(self) -> list[int] | None:
        return self._lags(self.n, 1)

    @property
    def u_lags(self) -> list[int] | None:
        return self._lags(self.input_lags, 0)

    def _lags(self, lags: Any, first: int) -> list[int] | None:
        if _is_auto(lags):
            return None
        if not isinstance(lags, Integral):
            return sorted({int(lag) for lag in lags})
        last = int(lags)
        if self.sparse:
            every = sorted({*ladder(last), last})
        else:
            every = list(range(last + 1))
        return [lag for lag in every if first <= lag <= last]


def _is_auto(value: Any) -> bool:
    return isinstance(value, str) and value == AUTO
