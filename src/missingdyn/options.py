"""Every option of `read` and `fit`, and the registries of the parts that an option can name.

Each option is declared here once, for Python, the command line and the config. Importing them
costs no numerical library. CONTRIBUTING.md says how to add an option or a part.
"""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from datetime import datetime
from numbers import Integral, Real
from typing import Annotated, Any, Literal, Protocol

from annotated_types import Ge, Le
from pydantic import AfterValidator, BeforeValidator, Field, ValidationInfo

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
    COMMAND_LINE,
    Count,
    Document,
    Extended,
    Index,
    Items,
    Name,
    Named,
    NotNegative,
    Number,
    OneOf,
    OpenRegistry,
    Options,
    Positive,
    Registry,
    Switch,
    Whole,
    Wording,
    declared,
    imported,
    is_written,
    option,
)

# A basis turns the delay vector z into features. With their coefficients, those are a term.
BASES = OpenRegistry(
    {
        "pod": "missingdyn.closure.bases.pod:PodBasis",
        "hermite": "missingdyn.closure.bases.hermite:HermiteBasis",
        "kernel": "missingdyn.closure.bases.kernel:KernelBasis",
        "diffusion": "missingdyn.closure.bases.kernel:DiffusionBasis",
        "fourier": "missingdyn.closure.bases.fourier:FourierBasis",
        "recurrent": "missingdyn.closure.bases.recurrent:RecurrentBasis",
        "bends": "missingdyn.closure.bases.bends:BendsBasis",
        "products": "missingdyn.closure.bases.products:ProductsBasis",
        "unclamped": "missingdyn.closure.bases.hermite:UnclampedBasis",
        "dense": "missingdyn.closure.bases.kernel:DenseBasis",
        "polynomial": "missingdyn.closure.bases.hermite:WilksBasis",
        "narma": "missingdyn.closure.bases.hermite:NarmaBasis",
    },
    group="missingdyn.bases",
    adapter="missingdyn.closure.bases.user:UserBasis",
)

# Each entry is a function from a `Scatter` to a `NoiseLaw`.
NOISES = Registry(
    {
        "white": "missingdyn.closure.noise.gaussian:fit_white",
        "ar1": "missingdyn.closure.noise.gaussian:fit_persistent",
        "conditional": "missingdyn.closure.noise.conditional:fit_conditional",
    }
)


AUTO = "auto"
HOLD = "hold"
STEPPERS = Registry(
    {
        HOLD: "missingdyn.closure.closure:Hold",
        "midpoint": "missingdyn.closure.closure:Midpoint",
        "interpolated": "missingdyn.closure.closure:Interpolated",
    }
)


# The options that only some readers use. Such a reader names them in its attribute `options`.
TABLE_OPTIONS = ("decimal", "header", "table")
FILE_OPTIONS = (*TABLE_OPTIONS, "encoding", "sheet")


FORMULA = "formula"  # no basis of a closure: the equations are completed instead

_SUM_OF_BASES = "missingdyn.closure.bases.pod:SummedBasis"

_GROWTH = 1.45  # reaches lag 551 in 18 lags, with lags 0 to 4 all present


def geometric_lags(longest: int) -> list[int]:
    """Lags from 0 up to `longest`: every one at first, then each about half as long again."""
    lags = [0]
    while (following := max(lags[-1] + 1, round(lags[-1] * _GROWTH))) <= longest:
        lags.append(following)
    return lags


class HasFeatures(Protocol):
    """A user's basis that is an object."""

    features: Callable[..., object]


def with_bounds(guess: Any) -> tuple[float, float, float]:
    """A side that is open becomes infinite."""
    if isinstance(guess, Real):
        value, low, high = (guess, None, None)
    else:
        value, low, high = guess
    low = -math.inf if low is None else low
    high = math.inf if high is None else high
    return float(value), float(low), float(high)


def _sides(value: Any, info: ValidationInfo) -> Any:
    """In text, colons part the numbers, and an open side is left empty."""
    if is_written(value, info):
        return [side.strip() or None for side in value.split(":")]
    return value


def _rising(sides: tuple[float | None, ...]) -> tuple[float | None, ...]:
    """The last two are the bounds, and any before them must lie within those."""
    _, low, high = with_bounds((0, *sides[-2:]))
    if not (low < high and all(low <= guess <= high for guess in sides[:-2])):  # type: ignore[operator]
        raise ValueError("the bounds do not rise")
    return sides


def _texts(value: Any, info: ValidationInfo) -> Any:
    """A formula may hold a comma, so colons part them on the command line."""
    if isinstance(value, str) and info.context == COMMAND_LINE:
        return [text.strip() for text in value.split(":") if text.strip()]
    return [value] if isinstance(value, str) else value


def _is_basis(code: Any) -> Any:
    if not callable(getattr(code, "features", code)):
        raise ValueError("it gives no features")
    return code


Lag = Annotated[Index, Le(MAX_LAG)]
PastLag = Annotated[Count, Le(MAX_LAG)]
LagsFromZero = Annotated[Whole, Ge(-1), Le(MAX_LAG)] | Items[Lag] | Literal["auto"]
LagsFromOne = Lag | Items[PastLag] | Literal["auto"]
Degree = Annotated[Count, Le(MAX_DEGREE)]
AxisKind = Literal["periodic", "bounded"]
NoiseName = Annotated[str, OneOf(AUTO, "none", registry=NOISES)]
Mark = Annotated[Number | Name, Field(union_mode="left_to_right")]
Interval = Annotated[
    tuple[Extended | None, Extended | None],
    BeforeValidator(_sides),
    AfterValidator(_rising),
    Wording("a lower and a higher bound, of which one may be left open", "LOW:HIGH"),
]
_BoundedGuess = Annotated[
    tuple[Number, Extended | None, Extended | None],
    BeforeValidator(_sides),
    AfterValidator(_rising),
]
Guess = Annotated[
    Number | _BoundedGuess,
    Wording("a first guess, or a first guess and the bounds around it", "GUESS[:LOW:HIGH]"),
]
Texts = Annotated[Items[str], BeforeValidator(_texts), Wording("a list of texts", "TEXT:...")]
_Word = Annotated[str, Field(strict=True, pattern=r"^[^-+.\d]")]
Names = Annotated[Items[Name], Wording("a list of names", "NAME,...")]
Moment = Annotated[
    Mark | datetime, Field(union_mode="left_to_right"), Wording("a number or a date", "TIME")
]
_SizeOrWord = Annotated[Positive | _Word, Field(union_mode="left_to_right")]
ObservationNoise = Annotated[
    NotNegative | Items[NotNegative] | Named[_SizeOrWord] | _Word,
    Field(union_mode="left_to_right"),
    Wording("auto, a kind of noise, a size, a column, or one of those for each variable", "NOISE"),
]
BasisCode = Callable[..., object] | HasFeatures
_OwnBasis = Annotated[Any, AfterValidator(_is_basis), Wording("a basis of your own", "")]
_BasisName = Annotated[str, OneOf(registry=BASES)]
_BasisList = Annotated[Items[_BasisName | _OwnBasis], Wording("a list of bases", "LIST")]
BasisChoice = Annotated[str, OneOf(AUTO, FORMULA, registry=BASES)] | _OwnBasis | _BasisList


@dataclass(frozen=True)
class ReadOptions(Options):
    """Each overrides a guess, or settles what a file leaves open."""

    time: Name | None = option(
        None,
        "the variable or dimension that is time; rows or columns for a bare array; "
        "none if the rows are simply consecutive",
    )
    missing: Items[Mark] | Mark = option(
        (),
        "numbers or codes that mark missing values; none if every value is real",
        metavar="VALUES",
    )
    decimal: Literal[".", ","] | None = option(
        None, "the mark before the decimals; needed only if every number is like 1,234"
    )
    dates: Literal["day-first", "month-first", "year-first"] | None = option(
        None,
        "day-first reads 01/02/24 as 1 February, month-first as 2 January, and year-first as 24 "
        "February; needed only if the file does not settle it",
    )
    encoding: Name | None = option(None, "the code page of a text file, such as cp1251")
    header: Count | Literal["none"] | None = option(
        None, "the line that holds the names of the columns, counted from 1; none if there is none"
    )
    table: Literal["plain", "year-by-month"] | None = option(
        None, "plain if each row is one time; year-by-month if it is a year and its twelve values"
    )
    sheet: Name | None = option(
        None, "the sheet of a spreadsheet, by name or from 1; or a file in an archive"
    )
    runs: Name | None = option(
        None, "the column or dimension that tells trajectories apart, or none"
    )
    time_zone: Name | None = option(
        None, "the zone of times that name none, such as Europe/Paris or UTC"
    )
    weekends: Literal["skip", "gaps"] | None = option(
        None,
        "in data without weekends, skip makes Monday follow Friday, and gaps leaves two days out",
    )


@dataclass(frozen=True)
class RecordOptions(Options):
    """What the variables are, besides x and y, and how they are laid out in space and time."""

    dt: Positive | None = option(
        None, "the time step in the drift's unit; by default that of the time axis"
    )
    periodic: Switch = option(
        False, "the variables lie on a ring or a torus of sites that obey one law"
    )
    grid: AxisKind | Items[AxisKind] | None = option(
        None,
        "the sites obey one law, and each axis of their grid is periodic or bounded",
        metavar="periodic|bounded[,...]",
    )
    inputs: Items[Name] | Name = option(
        (), "known drivers, which are read and never forecast", metavar="NAMES"
    )
    period: Literal["auto", "none"] | Positive | Items[Positive] = option(
        AUTO,
        "lengths of cycles in the unit of time; with dates, auto tries the year and the day",
        metavar="auto|none|LENGTHS",
    )
    trend: Switch | Literal["none", "linear", "quadratic", "auto"] | None = option(
        None,
        "remove a slow drift of the mean for the fit, and restore it in forecasts; by default, "
        "if the first half of the record foretells that of the second",
        metavar="linear|quadratic",
    )
    modes: Count | Literal["auto", "none"] = option(
        AUTO, "close the amplitudes of so many leading patterns; auto does it for large fields"
    )
    bounds: Named[Interval] | None = option(
        None, "limits that no forecast or member passes, for each variable; a side may be left open"
    )
    angles: Named[Positive] | None = option(
        None, "variables that wrap around, each with its full turn, such as 360"
    )
    conserve: Items[Name] | Name = option(
        (), "variables whose missing term sums to zero over the grid", metavar="NAMES"
    )

    def __post_init__(self) -> None:
        for name in ("period", "modes"):
            if getattr(self, name) is None:
                object.__setattr__(self, name, "none")
        for name in ("inputs", "conserve"):
            if getattr(self, name) is None:
                object.__setattr__(self, name, ())
        super().__post_init__()


@dataclass(frozen=True)
class EquationOptions(Options):
    """With any of these, the equations are fitted through the solver."""

    parameters: Named[Guess] | None = option(
        None, "values to estimate, which go to the arguments of the same names in drift or step"
    )
    unknown: Named[Texts] | None = option(
        None,
        "the entries of y in drift(x, y) that were never measured, and what each may read; "
        "if it is empty, nothing is missing",
    )
    unobserved: Named[Number] | None = option(
        None, "states that were never measured, with a first guess; they follow the others in x"
    )
    terms: Named[Texts] | None = option(
        None, "formulas of your own, such as food/(2 + food), that an unknown term may be made of"
    )
    initial: Named[Mark] | None = option(
        None, "known initial states: a number, a column (its first value in a run), or a parameter"
    )
    initial_time: Moment | None = option(
        None, "when the initial states hold; by default at each run's first row", metavar="TIME"
    )
    hold: Names | None = option(None, "inputs that keep their value until their next sample")
    process_noise: Names | None = option(
        None, "the states that white noise drives, or an empty list; by default the fit decides"
    )

    def __post_init__(self) -> None:
        for name in ("hold", "process_noise"):
            if isinstance(getattr(self, name), str):
                object.__setattr__(self, name, [getattr(self, name)])
        super().__post_init__()

    @property
    def given(self) -> bool:
        may_be_empty = (self.unknown, self.process_noise, self.initial_time)
        others = (self.parameters, self.unobserved, self.terms, self.initial, self.hold)
        return any(each is not None for each in may_be_empty) or any(others)


@dataclass(frozen=True)
class Settings(Options):
    """The options of a closure, checked alone and together."""

    m: LagsFromZero = option(
        AUTO, "use x at lags 0 to this (-1 for none), or at a list", metavar="N|LIST|auto"
    )
    n: LagsFromOne = option(
        AUTO, "use y at lags 1 to this (0 for none), or at a list", metavar="N|LIST|auto"
    )
    basis: BasisChoice = option(
        AUTO,
        "the functions of z, or a list for their sum; pod is linear, polynomial and narma are "
        "baselines, and formula is a few named terms inside the differential equation",
    )
    degree: Degree | None = option(None, "the degree of a polynomial basis")
    total_degree: Switch | None = option(
        None,
        "limit the summed degree of a term, not each variable's; the default above two variables",
    )
    width: Positive | None = option(None, "the kernel's width, relative to the spread of z")
    centres: Annotated[Whole, Ge(2), Le(MAX_TERMS)] | None = option(
        None, "the most centres of a kernel, knots of bends, or products"
    )
    ridge: NotNegative | None = option(None, "added to the covariance of the standardised features")
    cutoff: NotNegative = option(
        0.0, "drop the POD modes with less than this share of the largest variance"
    )
    rank: PastLag | None = option(None, "keep only so many POD modes")
    neighbours: Lag | None = option(None, "sites on each side that enter z")
    pooled: Switch = option(
        True, "fit one closure for all sites, not one for each", flag="--per-site"
    )
    sparse: Switch = option(False, "space the lags up to m and n ever more widely")
    first_lag: Lag = option(0, "the most recent lag of x that z holds")
    input_lags: LagsFromZero = option(
        AUTO,
        "use the inputs at lags 0 to this, or at a list; lag 0 is the time being forecast",
        metavar="N|LIST|auto",
    )
    pairs: Items[Index] | None = option(
        None, "for each y, the one x (counted from 0) that it is regressed on, beside its own past"
    )
    stepper: Annotated[str, OneOf(AUTO, registry=STEPPERS)] = option(
        AUTO, "which value of an observed y the drift gets over a step; hold unless searched for"
    )
    noise: NoiseName = option(
        AUTO, "the law of y about its mean: white or ar1 for Gaussian, conditional for any shape"
    )
    noise_steps: Positive | None = option(
        None, "the steps in which ar1 noise fades by the factor e; by default from lag 1"
    )
    noisy: Items[Index] | None = option(
        None, "the channels of y (counted from 0) that get noise; by default all"
    )
    observation_noise: ObservationNoise | None = option(
        None,
        "the standard deviation of the error with which x is measured, one for each variable, or "
        "auto; for equations also a column, constant, proportional, poisson, or NAME=any of those",
    )
    hidden: Annotated[Count, Le(MAX_HIDDEN)] | None = option(
        None, "the values in a recurrent network's state; by default 16"
    )
    aim: Literal["forecast", "climate"] = option(
        "forecast",
        "whether the search chooses by forecasts, or by the statistics of long free runs",
    )
    cores: Count | None = option(
        None, "how many cores the search uses, by default all up to 16; its result is the same"
    )
    budget: Positive | None = option(
        None, "the seconds after which the search returns the best closure so far"
    )
    recipe: Document | None = option(
        None, "the form of the closure, as a model's recipe has it; it skips the search"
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
        allowed = declared(Settings).keys() - {"recipe"}
        is_ours = isinstance(options, Mapping) and options.keys() <= allowed
        if not is_ours or not recipe.keys() <= {"options", "closure", "seed"}:
            raise InputError(f"{spelled('recipe')} is not one of ours. Give a model's own recipe.")
        for name, value in options.items():
            if name not in self.changed:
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
            every = sorted({*geometric_lags(last), last})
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


# What only a closure can obey.
CLOSURE_OPTIONS = (
    *("trend", "modes", "bounds", "angles", "conserve", "period"),
    *(name for name in declared(Settings) if name not in ("budget", "cores")),
)
