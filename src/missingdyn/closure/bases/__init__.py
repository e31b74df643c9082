"""Bases: the features φ(z) in E[y | z] = Σ c_l φ_l(z).

That is equation 11 of Jiang and Harlim (arXiv:1905.08082). A `Basis` adapts `Features` to a record.
With their coefficients they become a `Term`, which a run evaluates and a model file stores. Some
terms can be multiplied out into a `Polynomial` of the entries of z.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any, ClassVar, NamedTuple, Protocol, Self, TypeVar

from missingdyn._util.arrays import Floats, Ints, Span, length_of
from missingdyn._util.c_source import CSource
from missingdyn._util.errors import InputError, spelled
from missingdyn._util.netcdf import part_name, stored_fields
from missingdyn.closure.delay_vector import Embedding
from missingdyn.data.record import Record

Tap = tuple[int, ...]  # a channel, a lag, and an offset on each axis
# From the sorted factors of each product to its coefficient, or to one for each output.
Polynomial = dict[tuple[Tap, ...], float | Floats]

BASIS_OPTIONS = ("degree", "total_degree", "width", "centres", "hidden")
DELAYS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64)
_SPACINGS = (1, 2, 4, 8, 16)
Value = TypeVar("Value", int, float)


def constant(value: float | Floats) -> Polynomial:
    return {(): value}


def affine(taps: Sequence[Tap], weights: Iterable[float], offset: float | Floats) -> Polynomial:
    """offset + Σ weight × tap."""
    parts = [constant(offset)]
    for tap, weight in zip(taps, weights, strict=True):
        parts.append({(tap,): weight})
    return sum_of(parts)


def sum_of(parts: Iterable[Polynomial]) -> Polynomial:
    total: Polynomial = {}
    for part in parts:
        for taps, weight in part.items():
            total[taps] = total.get(taps, 0.0) + weight
    return total


def product_of(left: Polynomial, right: Polynomial) -> Polynomial:
    parts: list[Polynomial] = []
    for left_taps, left_weight in left.items():
        for right_taps, right_weight in right.items():
            taps = tuple(sorted(left_taps + right_taps))
            parts.append({taps: left_weight * right_weight})
    return sum_of(parts)


class Term(ABC):
    """A frozen dataclass, marked with `netcdf.part`.

    An array whose first dimension is called "group" has one entry for all sites, or one for each.
    """

    curved: ClassVar[bool] = True  # whether it is nonlinear in z
    spectral: ClassVar[bool] = False  # whether it reads whole fields, wave by wave
    needs_vectors: ClassVar[bool] = True  # whether the members must fill whole vectors
    embedding: Embedding
    outputs: Ints

    @property
    def description(self) -> str:
        """It comes before "of x at lag 0" in the summary."""
        return f"a {part_name(self)}"

    @property
    def user_code(self) -> object:
        """The user's function or object that it calls, if there is one."""
        return None

    @property
    def groups(self) -> int:
        """The number of sites if each has coefficients of its own, and otherwise 1."""
        for member in stored_fields(self):
            if "group" in member.metadata["dims"]:
                return len(getattr(self, member.name))
        return 1

    @abstractmethod
    def add_to(self, out: Floats, history: Floats, now: int) -> None:
        """Add the term's value to `out`, (output, site, member)."""

    def multiplied_out(self, group: int) -> Polynomial:
        """As plain products of z, each with a coefficient for every output. Clamps are left out."""
        raise InputError(
            f"This closure has a {part_name(self)}, which has no coefficients in the data's units. "
            f"Fit with {spelled('basis', 'pod')} or {spelled('basis', 'hermite')} to get some."
        )

    def cut(self, reach: int, history: Floats, now: int) -> Self:
        """Reading no site beyond `reach`, with the least loss on a typical history."""
        return self

    def c_code(self, c: CSource) -> str:
        """Statements that add its value at `time` to `out`."""
        raise InputError(
            f"This model cannot be exported, because C has no {part_name(self)}. Fit with a "
            f"built-in {spelled('basis')}."
        )

    def c_at_each_site(self, c: CSource, function: str, *numbers: object, spare: int = 0) -> str:
        """A loop that calls `function(out, z, taps, count, outputs, *numbers)` for each site.

        After z it has room for `spare` more values.
        """
        taps = len(self.embedding)
        count = len(self.outputs)
        call = c.call(function, "out + site", "z", taps, count, self.outputs, *numbers)
        return self.embedding.c_at_each_site(c, call, spare)

    def check_code(self) -> None:  # noqa: B027
        """Raise `InputError` if it calls a user's code, and that has changed since the fit."""

    def check(self) -> None:  # noqa: B027
        """Raise `Malformed` if the arrays, read from a file, are unsafe to evaluate."""


def c_of_site(c: CSource, array: Floats) -> str:
    """In a loop over sites, a pointer to the present one's group of an array."""
    table = c.table(array)
    if len(array) > 1:
        return f"{table} + site * {array[0].size}"
    return table


class Features(Protocol):
    """Some functions of z, adapted to one record."""

    @property
    def embedding(self) -> Embedding: ...

    @property
    def size(self) -> int: ...

    def features(self, z: Floats) -> Floats:
        """(feature, sample) from (tap, sample)."""

    def term(self, coefficients: Floats, outputs: Ints) -> Term:
        """The function `coefficients @ features(z)`, added to the given outputs."""


@dataclass(frozen=True)
class Request:
    """The delay vector, the samples to adapt to, and the user's options; None leaves one open.

    `fading` is how much less the oldest entry of z counts in a distance than the newest.
    `memo` keeps what a basis wants to reuse in later requests for the same record.
    """

    embedding: Embedding
    record: Record
    spans: Sequence[Span]
    sites: Ints
    degree: int | None = None
    total_degree: bool | None = None
    width: float | None = None
    centres: int | None = None
    fading: float = 1.0
    hidden: int | None = None
    memo: dict[Any, Any] = field(default_factory=dict)

    @property
    def samples(self) -> int:
        return len(self.sites) * length_of(self.spans)

    def sample(self) -> Floats:
        """z as (tap, sample)."""
        return self.embedding.sample(self.record, self.spans, self.sites)


class Style(StrEnum):
    """What z holds of the past."""

    X = "past x"
    Y = "the present x and past y"
    BOTH = "past x and y"
    CHANGES = "past y, and no x"


@dataclass(frozen=True)
class Form:
    """One way for the search to use a basis: which samples it reads, and with which options."""

    basis: "Basis"
    delays: int = 1
    spacing: int = 1
    neighbours: int = 0
    style: Style = Style.BOTH
    degree: int | None = None
    width: float | None = None
    size: int | None = None  # how many centres or products
    fading: float = 1.0


class SearchState(NamedTuple):
    """What the search knows as it asks a basis for forms.

    Attributes:
        horizon: The steps for which a linear closure has skill.
        delays: How many make a z that is long enough to unfold a small attractor.
        length: That of z, for some delays.
        plain: Whether y is added to the rate of x, and the user has not limited the basis.
        asked: The bases that the user named.
        exact: Whether a tuned family leaves next to nothing unexplained.
        tuned: The form of the best family, once all are tuned.
    """

    record: Record
    samples: int
    horizon: int
    delays: int
    length: Callable[[int], int]
    plain: bool
    asked: tuple["Basis", ...] = ()
    exact: bool = False
    tuned: Form | None = None


class Basis(ABC):
    """It needs only `features`. The rest has defaults that suit a search over its lags."""

    name: str  # as the user spells it
    ridge: float = 1e-6
    is_variant: ClassVar[bool] = False  # of the basis that it shares its name with
    # The options of a `Request` that it reads; the user is told of any other that was given.
    options: tuple[str, ...] = BASIS_OPTIONS

    # With fixed lags:
    guarded: bool = False  # y is kept within the range of the data
    tunable: bool = False  # the search still chooses its width and its ridge
    baseline: bool = False  # fitted only as published, never by the search
    moving_average: ClassVar[bool] = False  # its errors are modelled as MA(1)

    # In the search:
    clipped: ClassVar[bool] = True  # its candidates are clipped from the start
    accumulates: ClassVar[bool] = False  # its forms are added to those that a closure has
    fades_away: ClassVar[bool] = False  # it vanishes away from the data
    extrapolates: ClassVar[bool] = False  # it can hold beyond the data
    direct: bool = False  # it has `fitted_terms` in place of `features`
    combines: ClassVar[bool] = False  # though direct, it can be fitted after local terms
    reads_network: ClassVar[bool] = False  # a recurrent one must be trained before it is fitted
    is_slow: ClassVar[bool] = False  # each fit takes so long that two folds must do

    def stands_for(self, asked: "Basis") -> bool:
        """Whether a user who asked for that basis gets it with this one."""
        return self == asked or (self.name == asked.name and not asked.is_variant)

    @abstractmethod
    def features(self, request: Request) -> list[Features]:
        """The sets of features that are joined in one regression."""

    def obstacle(self, record: Record) -> str | None:
        """Why it cannot be fitted to a record, with the remedy; None if it can."""
        return None

    def beside_linear(self, request: Request) -> list[Features]:
        """The same for a regression that has the linear terms already."""
        return self.features(request)

    def fitted_terms(
        self, request: Request, target: Callable[[Ints], Floats], ridge: float
    ) -> list[Term]:
        """For a direct basis. `target` gives what is to be fitted, (channel, site, time)."""
        raise NotImplementedError

    def size(self, request: Request) -> int:
        """For a direct basis, how many terms it has for each output."""
        return len(request.embedding)

    def first_forms(self, search: SearchState) -> list[Form]:
        """A basis that has none is asked again, once the other families are tuned."""
        return [Form(self, delays) for delays in sorted({1, search.delays})]

    def changes(self, form: Form, search: SearchState) -> list[dict[str, Any]]:
        """The fields in which each neighbour of a form differs from it, the likeliest first."""
        spacings = beside(_SPACINGS, form.spacing) if form.delays > 1 else []
        delays = beside(DELAYS, form.delays)
        return [{"delays": each} for each in delays] + [{"spacing": each} for each in spacings]

    def enlargements(self, form: Form, search: SearchState) -> list[dict[str, Any]]:
        """As `changes`, for those that take long to fit, and so are tried last."""
        return []

    def lags(self, form: Form) -> list[int]:
        """Lag 1 stays however wide the spacing, since it gives the velocity."""
        return sorted({k * form.spacing for k in range(form.delays)} | {min(1, form.delays - 1)})

    def describe(self, form: Form) -> str:
        """For the table of candidates."""
        return f"{self.name} {self.reach_of(form)}"

    def reach_of(self, form: Form) -> str:
        where = f" and ±{form.neighbours} sites" if form.neighbours else ""
        return f"in {form.style} within lag {self.lags(form)[-1]}{where}"

    def __eq__(self, other: object) -> bool:
        return type(self) is type(other) and self.name == getattr(other, "name", None)

    def __hash__(self) -> int:
        return hash(self.name)


def beside(values: Sequence[Value], value: float | None) -> list[Value]:
    """Of sorted values, the next larger one and the next smaller one, if there are such."""
    if value is None:
        return []
    return [v for v in values if v > value][:1] + [v for v in values if v < value][-1:]
