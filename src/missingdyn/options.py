"""Bases turn a delay vector z into features; with coefficients they become terms of a closure.

Noise laws: how y is drawn about its mean. docs/extending.md has an example.

The options that say how to read a file.

The options that say what kind of record the data are.

The options of `fit` that say what is open in the user's equations.

What to fit. Each option is declared here once, for Python, the command line and the config.

All the groups of options that `fit` takes. Importing them costs no numerical library.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

from missingdyn._util.arrays import ladder
from missingdyn._util.errors import (
    MAX_DEGREE,
    MAX_HIDDEN,
    MAX_LAG,
    MAX_TERMS,
    InputError,
    listed,
    spelled,
)
from missingdyn._util.validation import (
    AUTO,
    Choice,
    ChoiceOrCode,
    Document,
    Either,
    Interval,
    Kind,
    ListOf,
    Named,
    Number,
    OpenRegistry,
    Options,
    Registry,
    Switch,
    Whole,
    declared,
    imported,
    option,
)

BASES = OpenRegistry(
    {
        "pod": "missingdyn.closure.bases.pod:PodBasis",
        "hermite": "missingdyn.closure.bases.hermite:HermiteBasis",
        "kernel": "missingdyn.closure.bases.kernel:KernelBasis",
        "diffusion": "missingdyn.closure.bases.kernel:DiffusionBasis",
        "fourier": "missingdyn.closure.bases.fourier:FourierBasis",
        "recurrent": "missingdyn.closure.bases.recurrent:RecurrentBasis",
        "bends": "missingdyn.closure.bases.bends:BendsBasis",
        "products": "missingdyn.closure.bases.products:SparseBasis",
        "unclamped": "missingdyn.closure.bases.hermite:ExactBasis",
        "dense": "missingdyn.closure.bases.kernel:DenseBasis",
        "polynomial": "missingdyn.closure.bases.hermite:WilksBasis",
        "narma": "missingdyn.closure.bases.hermite:NarmaBasis",
    },
    group="missingdyn.bases",
    adapter="missingdyn.closure.bases.user:OutsideBasis",
)

# Each entry is a function from a `Scatter` to a `NoiseLaw`.
NOISES = Registry(
    {
        "white": "missingdyn.closure.noise.gaussian:fit_white",
        "ar1": "missingdyn.closure.noise.gaussian:fit_persistent",
        "conditional": "missingdyn.closure.noise.conditional:fit_conditional",
    }
)


HOLD = "hold"
STEPPERS = Registry(
    {
        HOLD: "missingdyn.closure.closure:Hold",
        "midpoint": "missingdyn.closure.closure:Midpoint",
        "interpolated": "missingdyn.closure.closure:Interpolated",
    }
)

_MARK = Either(Number(-math.inf), Kind())

# The options that only some readers use. Such a reader names them in its attribute `options`.
TABLE_OPTIONS = ("decimal", "header", "table")
FILE_OPTIONS = (*TABLE_OPTIONS, "encoding", "sheet")

_AXIS = Choice("periodic", "bounded")
_LENGTH = Number(positive=True)

_ANY_NUMBER = Number(-math.inf)

Lags = int | str | Sequence[int]
FORMULA = "formula"  # no basis of a closure: the equations are completed instead
_SIZE = Number(positive=True)

_SUM_OF_BASES = "missingdyn.closure.bases.pod:SummedBasis"


@dataclass(frozen=True)
class ReadOptions(Options):
    """Each overrides a guess, or settles what a file leaves open."""

    time: str | None = option(
        None,
        Kind(),
        "the variable or dimension that is time; rows or columns for a bare array; "
        "none if the rows are simply consecutive",
    )
    missing: Any = option(
        (),
        Either(ListOf(_MARK), _MARK, metavar="VALUES"),
        "numbers or codes that mark missing values; none if every value is real",
    )
    decimal: str | None = option(
        None,
        Choice(".", ","),
        "the mark before the decimals; needed only if every number is like 1,234",
    )
    dates: str | None = option(
        None,
        Choice("day-first", "month-first"),
        "day-first reads 01/02/2024 as 1 February, and month-first as 2 January; needed only if "
        "no date in the file settles it",
    )
    encoding: str | None = option(None, Kind(), "the code page of a text file, such as cp1251")
    header: Any = option(
        None,
        Either(Whole(1), Choice("none")),
        "the line that holds the names of the columns, counted from 1; none if there is none",
    )
    table: str | None = option(
        None,
        Choice("plain", "year-by-month"),
        "plain if each row is one time; year-by-month if it is a year and its twelve values",
    )
    sheet: Any = option(
        None, Kind(), "the sheet of a spreadsheet, by name or from 1; or a file in an archive"
    )
    runs: str | None = option(
        None, Kind(), "the column or dimension that tells trajectories apart, or none"
    )
    time_zone: str | None = option(
        None, Kind(), "the zone of times that name none, such as Europe/Paris or UTC"
    )
    weekends: str | None = option(
        None,
        Choice("skip", "gaps"),
        "in data without weekends, skip makes Monday follow Friday, and gaps leaves two days out",
    )


@dataclass(frozen=True)
class RecordOptions(Options):
    """What the variables are, besides x and y, and how they are laid out in space and time."""

    dt: float | None = option(
        None, _LENGTH, "the time step in the drift's unit; by default that of the time axis"
    )
    periodic: bool = option(
        False, Switch(), "the variables lie on a ring or a torus of sites that obey one law"
    )
    grid: Any = option(
        None,
        Either(_AXIS, ListOf(_AXIS), metavar="periodic|bounded[,...]"),
        "the sites obey one law, and each axis of their grid is periodic or bounded",
    )
    inputs: str | Sequence[str] = option(
        (),
        Either(ListOf(Kind()), Kind(), metavar="NAMES"),
        "known drivers, which are read and never forecast",
    )
    period: Any = option(
        AUTO,
        Either(Choice(AUTO, "none"), _LENGTH, ListOf(_LENGTH), metavar="auto|none|LENGTHS"),
        "lengths of cycles in the unit of time; with dates, auto tries the year and the day",
    )
    trend: Any = option(
        False,
        Either(Switch(), Choice("none", "linear", "quadratic", AUTO), metavar="linear|quadratic"),
        "remove a slow drift of the mean for the fit, and restore it in forecasts",
    )
    modes: Any = option(
        AUTO,
        Either(Whole(1), Choice(AUTO, "none")),
        "close the amplitudes of so many leading patterns; auto does it for large fields",
    )
    bounds: Mapping[str, Sequence[float | None]] | None = option(
        None,
        Named(Interval()),
        "limits that no forecast or member passes, for each variable; a side may be left open",
    )
    angles: Mapping[str, float] | None = option(
        None, Named(_LENGTH), "variables that wrap around, each with its full turn, such as 360"
    )
    conserve: str | Sequence[str] = option(
        (),
        Either(ListOf(Kind()), Kind(), metavar="NAMES"),
        "variables whose missing term sums to zero over the grid",
    )

    def __post_init__(self) -> None:
        for name in ("period", "trend", "modes"):
            if getattr(self, name) is None:
                object.__setattr__(self, name, "none")
        for name in ("inputs", "conserve"):
            if getattr(self, name) is None:
                object.__setattr__(self, name, ())
        super().__post_init__()


class Guess(Kind):
    """A first guess, perhaps with bounds. In text it is GUESS or GUESS:LOW:HIGH."""

    metavar = "GUESS[:LOW:HIGH]"
    expected = "a first guess, or a first guess and the two bounds that it lies within"
    in_python = "float or (guess, low, high)"
    python_type = float | Sequence[float | None]

    def parse(self, text: str) -> Any:
        guess, *bounds = text.split(":", 1)
        if not bounds:
            return _ANY_NUMBER.parse(guess)
        return (_ANY_NUMBER.parse(guess), *Interval().parse(bounds[0]))

    def accepts(self, value: Any) -> bool:
        if isinstance(value, Real):
            return _ANY_NUMBER.accepts(value)
        if isinstance(value, str) or not hasattr(value, "__len__") or len(value) != 3:
            return False
        if not _ANY_NUMBER.accepts(value[0]) or not Interval().accepts(value[1:]):
            return False
        guess, low, high = with_bounds(value)
        return low <= guess <= high


class Texts(Kind):
    """A list of names or formulas. In text, colons part them."""

    metavar = "TEXT:..."
    expected = "a list of texts"
    in_python = "list of str"
    python_type = Sequence[str] | str
    holds_text = True

    def parse(self, text: str) -> Any:
        return [part.strip() for part in text.split(":") if part.strip()]

    def accepts(self, value: Any) -> bool:
        return hasattr(value, "__iter__") and all(isinstance(item, str) for item in value)


def with_bounds(guess: Any) -> tuple[float, float, float]:
    """A side that is open becomes infinite."""
    if isinstance(guess, Real):
        value, low, high = (guess, None, None)
    else:
        value, low, high = guess
    low = -math.inf if low is None else low
    high = math.inf if high is None else high
    return float(value), float(low), float(high)


@dataclass(frozen=True)
class EquationOptions(Options):
    """With any of these, the equations are fitted through the solver."""

    parameters: Mapping[str, Any] | None = option(
        None,
        Named(Guess()),
        "constants to estimate, which go to the arguments of the same names in drift or step",
    )
    unknown: Mapping[str, Sequence[str]] | None = option(
        None,
        Named(Texts()),
        "the entries of y in drift(x, y) that were never measured, and what each may read; "
        "if it is empty, nothing is missing",
    )
    unobserved: Mapping[str, float] | None = option(
        None,
        Named(_ANY_NUMBER),
        "states that were never measured, with a first guess; they follow the others in x",
    )
    terms: Mapping[str, Sequence[str]] | None = option(
        None,
        Named(Texts()),
        "formulas of your own, such as food/(2 + food), that an unknown term may be made of",
    )

    @property
    def given(self) -> bool:
        return self.unknown is not None or bool(self.parameters or self.unobserved or self.terms)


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

        parts = [BASES[name] for name in self.bases]
        if len(parts) == 1:
            return parts[0]
        return imported(_SUM_OF_BASES)(parts)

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


FIT_OPTIONS = {
    "What the record holds": RecordOptions,
    "What is open in your equations": EquationOptions,
    "What to fit": Settings,
    "For files that are ambiguous": ReadOptions,
}
