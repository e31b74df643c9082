"""What the search may try: its constants, a candidate, its recipe, and what a record affords.

A recipe says all about a closure but its coefficients, as data that JSON can hold. A *score* is the
log of a squared error, so 0.01 is about 1 %.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Annotated, Any

import numpy as np
from annotated_types import Ge, Le

from missingdyn._util.arrays import Ints, Span, runs_of, times_in, within
from missingdyn._util.errors import (
    MAX_TERMS,
    InputError,
    check_terms,
    listed,
    spelled,
)
from missingdyn._util.validation import (
    Index,
    Items,
    NotNegative,
    Number,
    OneOf,
    Positive,
    Registry,
    Switch,
    Wording,
    validated,
)
from missingdyn.closure.bases import Basis, Form, Style
from missingdyn.closure.bases.products import wave_embedding
from missingdyn.closure.bases.recurrent import Recurrent
from missingdyn.closure.delay_vector import Embedding
from missingdyn.closure.fit import check_neighbours
from missingdyn.data.record import Record
from missingdyn.dynamics.integrate import INCREMENT, OBSERVED, Setup
from missingdyn.options import (
    AUTO,
    BASES,
    HOLD,
    STEPPERS,
    Degree,
    Lag,
    NoiseName,
    PastLag,
    Settings,
    geometric_lags,
)

Lags = tuple[int, ...]

# What the search tries, the slowest first. Asking for a basis leaves those that stand for it.
SEARCHED = Registry(
    {
        "kernel": "missingdyn.closure.bases.kernel:KernelBasis",
        "fourier": "missingdyn.closure.bases.fourier:FourierBasis",
        "recurrent": "missingdyn.closure.bases.recurrent:RecurrentBasis",
        "beside lags": "missingdyn.closure.bases.recurrent:BesideLagsBasis",
        "clamped": "missingdyn.closure.bases.hermite:HermiteBasis",
        "sparse": "missingdyn.closure.bases.products:ProductsBasis",
        "exact": "missingdyn.closure.bases.hermite:UnclampedBasis",
        "dense": "missingdyn.closure.bases.kernel:DenseBasis",
    }
)

# What each entry of a recipe may be. One that may be left out has its default in its class.
_OF_RECIPE = {
    "noise": NoiseName,
    "factor": Positive,
    "damping": Annotated[Number, Ge(-1)],
    "memory_of_changes": Lag,
}
_OF_CANDIDATE = {
    **dict.fromkeys(("x_lags", "y_lags", "input_lags", "feature_lags"), Items[Lag]),
    "neighbours": Lag,
    "stepper": Annotated[str, OneOf(registry=STEPPERS)],
    "periods": Items[Positive],
    **dict.fromkeys(("cycle_ridge", "ridge"), NotNegative),
    **dict.fromkeys(("seasonal_mean", "damped", "fenced"), Switch),
}
_OF_FORM = {
    **dict.fromkeys(("delays", "spacing"), PastLag),
    "neighbours": Lag,
    "style": Annotated[Style, Wording("a style of z", "")],
    "degree": Degree,
    "size": Annotated[Index, Le(MAX_TERMS)],
    **dict.fromkeys(("width", "fading"), Positive),
}

_FIELD_OF_KEY = {"fenced": "clipped"}  # stored recipes fix the keys
_RETIRED = ("refined", "horizon")  # keys of format 4, for a fit on runs of many steps


@dataclass(frozen=True)
class Policy:
    """Each constant, under the step of the search that uses it."""

    # What a record affords.
    folds: int = 5
    fewest_windows: int = 20  # four in each fold
    short_record: int = 2000  # samples; with more, a few picked products gain under 1 % by luck
    longest_memory: int = 600  # steps
    most_linear_terms: int = 500  # their sums then take a second or two on a long record
    usable_share: float = 0.8  # of the record, which a memory must leave after each gap
    unfolding_length: int = 8  # of a first nonlinear z: it unfolds an attractor of 3 dimensions
    longest_z: int = 100  # of a nonlinear term; distances say little among more entries
    few_returns: float = 10.0  # of x to its level, in a fold; a misfit alone can suggest so many
    closely: float = 0.01  # of its spread: an RMSE at which a closure needs no level of x

    # Fitting a candidate.
    ridges: tuple[float, ...] = (1e-16, 1e-12, 1e-10, 1e-8, 1e-6, 1e-5, 1e-4, 1e-3, 1e-2, 0.1, 1.0)
    cycle_ridges: tuple[float, ...] = (1e-4, 1e-2, 0.1, 0.3, 1.0, 3.0)
    safe_ridge: float = 1e-6  # it tames nearly equal lags, and costs noisy data nothing
    exact_share: float = 1e-6  # with less of y's variance left after a step, the data are exact
    fold_rows: int = 10_000  # at least, and at most ten times as many
    fold_work: float = 1e9  # multiplications, which give a smaller candidate more rows
    final_work: float = 2e11  # several seconds, and 50,000 samples of 2,000 terms
    clipping_margin: float = 0.15  # of the data's range, which a longer record would widen a little
    restoring_share: float = 0.5  # of the excess in each step; at 1 or more it would overshoot

    # A test of forecasts. In a pair, the first is for the early rounds and the second for the last.
    horizons: tuple[int, int] = (4, 400)  # the shortest and the longest, in steps
    horizon_beside_open_loop: int = 40  # they score what lies beyond
    lost_skill: float = 0.5  # of the variance, as a squared error
    worst_error: float = 10.0  # in variances; one wild forecast should not decide a mean
    leads: int = 12  # that are scored
    blocks: int = 20  # of starts, in all folds together; they are taken as independent
    starts: tuple[int, int] = (200, 440)  # in all folds together; more if the horizon is short
    group: int = 8  # of starts or members: they come in whole groups, and a group is scored as one
    scouting_starts: int = 64  # that find the lead at which skill is lost
    short_horizon: int = 50  # steps; with fewer, the work that is saved goes to more starts
    value_steps: tuple[float, float] = (3e5, 1.5e6)  # of all forecasts together
    calls: tuple[int, int] = (1200, 10_000)  # from Python, for all folds; each takes about 30 µs
    ample_samples: tuple[int, int] = (3000, 8000)  # held out; further folds would add little
    site_worth: float = 0.8  # n sites are worth n to this power of samples, as they are correlated
    slow_steps: int = 3_000  # of all members, if the dynamics take one state at a time

    # Tuning, in candidates.
    tries: int = 18  # of each family, after its first ones
    late_tries: int = 3  # the same, for a basis that joins late, since its fits take long
    sum_tries: int = 4  # of the best family, with the terms of others
    further_tries: int = 6  # of its neighbours, after that
    growth_tries: int = 2  # of more centres or products, at last
    finalists: int = 2  # besides the best of each kind

    # Comparing scores.
    perfect: float = 1e-20  # of the variance: a squared error that is only rounding
    close: float = 0.015  # as good, for a user
    price_of_time: float = 0.2  # what a closure that runs ten times as slowly must gain
    price_of_terms: float = 0.04  # the same, for ten times the terms
    price_of_no_law: float = 0.1  # for any closure but a law, if x may leave the data
    terms_of_a_law: int = 12  # with more products, a closure is unlikely to be the true law
    hopeless: float = 0.06  # after some folds, if that is also two standard errors
    for_climate: float = 0.15  # given up for a closure that keeps the climate
    for_stability: float = 7.0  # the same, for one that does not grow: 30 times the RMSE

    # Ensembles and free runs.
    law_steps: int = 2000  # at least, for the law of a fold; its sums then give κ to a tenth
    weight_of_y: float = 0.5  # of its error beside that of x, if the drift is nonlinear in it
    members: int = 4  # of an ensemble; more starts say more than more members
    fewest_ensembles: int = 240  # fewer miss the rare large errors, and so get too little noise
    spread_gaps: tuple[float, float] = (0.06, 0.15)  # from the error: never, and always, corrected
    ensemble_work: float = 1e8  # terms that are evaluated, in about a quarter of a second
    free_members: int = 256
    free_horizons: int = 40  # that a free run lasts, if the work allows
    free_work: float = 2e9  # multiplications, which take about a second
    free_value_steps: float = 2e7  # the most that are spent to run twice as long as the record
    free_steps: int = 200_000  # the same, in steps of all members; more would show nothing new
    true_climate: float = 0.2  # the distance from the record's that chance alone seldom betters
    harmless: float = 0.4  # what a better law of the noise may add to that distance
    truer: float = 0.94  # of that distance, for a change of the noise or the damping to count
    climate_tries: int = 4  # of other sizes of the noise and the damping
    damping_step: float = 0.05  # the share of x that a first try takes off within the horizon
    noise_step: float = 1.5  # the factor of a first try

    exploring_share: float = 0.6  # of a budget; the rest is left for the free runs


POLICY = Policy()


@dataclass(frozen=True)
class Candidate:
    """The lags are those of the linear terms, and each of `forms` adds a nonlinear one.

    Attributes:
        ridge: At 0 it is solved by QR.
        cycle_ridge: If given, the coefficients of the newest lags follow the cycles too.
        damped: Whether the linear terms are held near zero.
        open_ridge: Whether its fit is still to choose the ridge.
        keeps_ridge: Whether runs chose its ridge, so that its neighbours have the same.
        lags, style: What `SearchSpace.with_lags` made its lags from.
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
    clipped: bool = False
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
    def kind(self) -> tuple[frozenset[Basis], bool, bool]:
        """Closures of one kind tend to fail together in a long run."""
        return self.family, self.remembers, self.damped

    @property
    def may_be_a_law(self) -> bool:
        """Linear terms and a few products can be the true law, and so hold beyond the data."""
        products = sum(form.size or 0 for form in self.forms)
        is_polynomial = all(basis.extrapolates for basis in self.family)
        return is_polynomial and products <= POLICY.terms_of_a_law and not self.clipped

    @property
    def remembers(self) -> bool:
        lags = (*self.x_lags, *self.y_lags, *self.feature_lags)
        return any(lags) or any(form.delays > 1 for form in self.forms)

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
            clipped=False,
        )

    @property
    def opened(self) -> "Candidate":
        """With a ridge that its fit is still to choose."""
        return replace(self, ridge=0.0, open_ridge=True)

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
            "clipped": self.clipped,
        }
        return ", ".join([*parts, *(trait for trait, has in traits.items() if has)])


def _described(name: str, lags: Lags) -> str:
    if not lags:
        return f"no {name}"
    if len(lags) < 3:
        return f"{name} at lag {' and '.join(map(str, lags))}"
    return f"{name} at {len(lags)} lags up to {lags[-1]}"


@dataclass(frozen=True)
class Recipe:
    """A candidate with a noise law.

    Attributes:
        factor: On that law's spread.
        damping: The share of x's distance from its mean that is taken off in each step.
        memory_of_changes: See `SearchSpace.keep_to_changes`; 0 if the level of x may be read.
    """

    candidate: Candidate
    noise: str = AUTO
    factor: float = 1.0
    damping: float = 0.0
    memory_of_changes: int = 0

    def as_mapping(self) -> dict[str, Any]:
        forms = [
            {"basis": _name_of(f.basis), **_entries(f, _OF_FORM)} for f in self.candidate.forms
        ]
        return {
            **_entries(self.candidate, _OF_CANDIDATE),
            "forms": forms,
            **_entries(self, _OF_RECIPE),
        }

    @classmethod
    def of(cls, given: Any, asked: Sequence[Any]) -> "Recipe":
        """The inverse of `as_mapping`. `asked` has any bases that the user gave as code."""
        _check(given, {**_OF_CANDIDATE, **_OF_RECIPE}, "forms", *_RETIRED)
        forms = []
        for each in given.get("forms", ()):
            _check(each, _OF_FORM, "basis")
            options = _values(each, _OF_FORM)
            options["style"] = Style(each.get("style", Style.BOTH))
            forms.append(Form(_basis_named(each.get("basis"), asked), **options))
        candidate = Candidate(forms=tuple(forms), **_values(given, _OF_CANDIDATE))
        return cls(candidate, **_values(given, _OF_RECIPE))


def _entries(owner: Any, kinds: Mapping[str, Any]) -> dict[str, Any]:
    """Those that differ from their defaults."""
    keys = {_FIELD_OF_KEY.get(key, key): key for key in kinds}
    changed = [f.name for f in fields(owner) if getattr(owner, f.name) != f.default]
    return {keys[name]: getattr(owner, name) for name in changed if name in keys}


def _values(given: Mapping[str, Any], kinds: Mapping[str, Any]) -> dict[str, Any]:
    own = {_FIELD_OF_KEY.get(key, key): value for key, value in given.items() if key in kinds}
    return {n: tuple(value) if isinstance(value, list) else value for n, value in own.items()}


def _check(given: Any, kinds: Mapping[str, Any], *others: str) -> None:
    if not isinstance(given, Mapping):
        raise _refusal(f"{given!r} is no mapping")
    for name, value in given.items():
        if name in kinds:
            validated(f"{spelled('recipe')} is not one of ours: its {name}", value, kinds[name])
        elif name not in others:
            raise _refusal(f"it has an entry {name!r}")


def _name_of(basis: Basis) -> str:
    names = [n for registry in (BASES, SEARCHED) for n in registry.entries if registry[n] == basis]
    return next(iter(names), basis.name)


def _basis_named(name: Any, asked: Sequence[Any]) -> Basis:
    for basis in (BASES[each] for each in asked if not isinstance(each, str)):
        if basis.name == name:
            return basis
    for registry in (BASES, SEARCHED):
        if isinstance(name, str) and name in registry:
            return registry[name]
    raise InputError(f"The recipe has the basis {name!r}. Give its code with {spelled('basis')}.")


def _refusal(fault: str) -> InputError:
    return InputError(
        f"{spelled('recipe')} is not one of ours: {fault}. Give a model's own recipe."
    )


class SearchSpace:
    """The record with its folds, and the memories and styles of z that may be tried on it."""

    def __init__(self, setup: Setup, settings: Settings, network: Recurrent | None = None) -> None:
        """With a `network`, the record has its held-out outputs.

        `room` is the longest forecast that the folds allow, and `bases` are those to be tried.
        """
        self.network = network
        record = self.record = setup.record
        self.settings = settings
        self.dynamics = setup.dynamics
        self.source = setup.source
        check_neighbours(record, settings.neighbours or 0)
        features = (settings.first_lag,) if record.n_features else ()
        self.plainest = Candidate(
            feature_lags=features,
            neighbours=settings.neighbours or 0,
            stepper=settings.fixed_stepper,
            periods=record.periods,
            ridge=POLICY.safe_ridge if settings.ridge is None else settings.ridge,
            open_ridge=settings.ridge is None,
        )
        # Without dynamics, past values of y only repeat those of x.
        if setup.source == INCREMENT:
            self.styles = [Style.X]
        elif setup.dynamics.curved:
            self.styles = [Style.Y, Style.X]
        else:
            self.styles = [Style.BOTH, Style.Y]
        if setup.source == INCREMENT and record.rules.angles:
            self.styles.append(Style.Y)
        if record.n_inputs and setup.source != OBSERVED and settings.x_lags is None:
            self.styles.append(Style.CHANGES)
        self.memory_of_changes = 0
        self.steady_inputs = _steady_inputs(record)
        self.windows = self._affordable_windows()
        widest = self.state(
            self.with_lags(self.plainest, geometric_lags(self.windows[-1]), self.styles[0])
        )
        check_terms(len(widest), f"Lower {listed('m', 'n')}, or use fewer variables.")
        self.depth = max(widest.depth, *features, self.windows[-1] if self.lags_are_open else 0, 0)
        self.spans = record.spans(self.depth)
        times = times_in(self.spans)
        self.samples = len(times) * record.sites
        if len(times) < POLICY.fewest_windows:
            raise InputError(
                f"The record is too short for an automatic choice: it gives {len(times)} windows, "
                f"and {POLICY.fewest_windows} are needed. Give more data, or leave none of "
                f"{listed('m', 'n', 'basis')} on auto."
            )
        self.folds, self.room, self.by_trajectories = _folds(record, times, self.depth)
        self.bases = searched_bases(settings.bases)

    @property
    def lags_are_open(self) -> bool:
        y_is_open = self.settings.y_lags is None and self.source != INCREMENT
        return self.settings.x_lags is None or y_is_open

    @property
    def may_leave_the_data(self) -> bool:
        """Other inputs or another start can take x where one long record would not go."""
        return self.record.n_inputs > 0 or self.by_trajectories

    def is_eligible(self, candidate: Candidate) -> bool:
        """Whether it has every basis that the user asked for. All have the linear terms."""
        held = [form.basis for form in candidate.forms]
        asked = [BASES[name] for name in self.settings.bases if name != "pod"]
        return all(any(basis.stands_for(each) for basis in held) for each in asked)

    def is_asked(self, basis: Basis) -> bool:
        return any(basis.stands_for(BASES[name]) for name in self.settings.bases)

    def usable_starts(self, ahead: int) -> Ints:
        """Those from which every candidate can forecast so far."""
        return self.record.starts(max(self.depth, 1), ahead)

    def keep_to_changes(self, memory: int) -> None:
        """From now on, read so many changes of x and not its level. Inputs enter linearly."""
        self.styles = [Style.CHANGES]
        self.memory_of_changes = memory
        self.windows = [window for window in self.windows if window <= memory]
        given = [*(self.settings.y_lags or ()), *(self.settings.u_lags or ())]
        self.depth = max([memory, *given])

    def spans_without(self, fold: int | None, depth: int | None = None) -> list[Span]:
        """With a `depth`, all that a closure of that memory can use."""
        spans = self.spans if depth is None else self.record.spans(depth)
        if fold is None:
            return spans
        first, stop = self.folds[fold]
        return within(spans, 0, first) + within(spans, stop, self.record.length)

    def with_lags(self, candidate: Candidate, lags: Sequence[int], style: Style) -> Candidate:
        """Use these lags, which begin at 0, for all that the settings leave open."""
        settings = self.settings
        first = max(settings.first_lag, STEPPERS[candidate.stepper].ahead)
        dynamics = self.dynamics
        if dynamics.curved and not dynamics.diffusion and style == Style.Y and len(lags) > 1:
            # All that is new in the present x then comes from the present y, which in a run it has
            # not yet felt. A fit would take that for a feedback, and lengthen the memory of x.
            first = max(first, 1)
        if style in (Style.X, Style.BOTH):
            past_x = [lag for lag in lags if lag > first]
        else:
            past_x = []
        x_lags = [] if style == Style.CHANGES else [first, *past_x]
        y_lags = [] if style == Style.X else lags[1:]
        # With a fixed memory, the inputs go back as far as in a fixed fit.
        if self.lags_are_open:
            reach = []
        else:
            reach = [lag + 1 for lag in settings.x_lags or ()]
        return replace(
            candidate,
            x_lags=tuple(x_lags if settings.x_lags is None else settings.x_lags),
            y_lags=tuple(y_lags if settings.y_lags is None else settings.y_lags),
            input_lags=self.input_lags([*lags, *reach], candidate.stepper),
            lags=tuple(lags),
            style=style,
        )

    def input_lags(self, lags: Sequence[int], stepper: str) -> Lags:
        """An input at lag 0 is that at the end of the step, so the one at its start joins it."""
        if not self.record.n_inputs:
            return ()
        fixed = self.settings.u_lags
        return STEPPERS[stepper].known_lags(
            {0, min(1, self.windows[-1]), *lags} if fixed is None else fixed
        )

    def state(self, candidate: Candidate) -> Embedding:
        """The candidate's x, y and inputs."""
        record = self.record
        reach = candidate.neighbours
        inputs = Embedding.around(record, record.input_channels, candidate.input_lags)
        is_repeat = np.isin(inputs.channels, self.steady_inputs)
        is_repeat &= inputs.lags > min(candidate.input_lags, default=0)
        return (
            Embedding.around(record, record.state_channels, candidate.x_lags, reach)
            + Embedding.around(record, record.y_channels, candidate.y_lags, reach)
            + inputs.only(~is_repeat)
        )

    def linear(self, candidate: Candidate) -> Embedding:
        """All that its linear terms read: its state, the user's features and the cycles."""
        record = self.record
        features = Embedding.around(
            record, record.feature_channels, candidate.feature_lags, candidate.neighbours
        )
        periods = candidate.periods if candidate.seasonal_mean else ()
        return self.state(candidate) + features + wave_embedding(record, periods)

    def read_by(self, form: Form) -> Embedding:
        lags = form.basis.lags(form)
        near = replace(self.plainest, neighbours=form.neighbours)
        z = self.state(self.with_lags(near, lags, form.style))
        if self.styles == [Style.CHANGES]:
            z = z.only(~np.isin(z.channels, self.record.input_channels))
        if form.basis.accumulates:  # of lags that the user fixed, it takes only the newest
            return z.only(z.lags <= max(lags[-1], 1) + self.settings.first_lag)
        return z

    def allows(self, candidate: Candidate) -> bool:
        linear = self.linear(candidate)
        forms = [self.read_by(form) for form in candidate.forms]
        reach = max([candidate.neighbours, *(form.neighbours for form in candidate.forms)])
        if reach > self.record.geometry.widest_reach or not all(map(len, forms)):
            return False
        if self.dynamics.curved and self.settings.x_lags is None and self.settings.y_lags is None:
            # Two lags of x would tell of y as the present x does; see `with_lags`.
            channels, lags = np.vstack([z.taps[:, :2] for z in (linear, *forms)]).T
            reads_y = np.isin(channels, self.record.y_channels).any()
            if reads_y and len(set(lags[channels < self.record.nx])) > 1:
                return False
        for z in (linear, *forms):
            # A stepper that looks ahead must not read what is not yet known, as the cycles are.
            lags = z.lags[~np.isin(z.channels, self.record.cycle_channels)]
            if z.depth > self.depth or (lags < STEPPERS[candidate.stepper].ahead).any():
                return False
        return True

    def affords(self, candidate: Candidate, beside: Candidate) -> bool:
        """Whether it is allowed, with few linear terms or no more than that other one."""
        most = max(2 * POLICY.most_linear_terms, len(self.linear(beside)))
        return self.allows(candidate) and len(self.linear(candidate)) <= most

    def _affordable_windows(self) -> list[int]:
        """Memories that leave most of the record usable, and several samples for each term."""
        record = self.record
        lengths = np.array([stop - start for start, stop in runs_of(record.complete)])
        stencil = record.geometry.stencil(min(2, record.geometry.widest_reach))
        per_lag = (record.nx + record.ny + record.n_inputs) * len(stencil)
        most = min(POLICY.most_linear_terms, lengths.sum() * record.sites // 3)
        windows = [0]
        for window in geometric_lags(POLICY.longest_memory)[1:]:
            usable = np.maximum(lengths - window, 0).sum() / max(1, lengths.sum())
            if usable >= POLICY.usable_share and len(geometric_lags(window)) * per_lag <= most:
                windows.append(window)
        return windows


def _steady_inputs(record: Record) -> list[int]:
    """The channels of those that are constant within each trajectory, and so need no lags."""
    changes = np.diff(record.inputs, axis=2)[..., record.follows_on[1:]]
    is_steady = ~np.nan_to_num(changes).any(axis=(1, 2))
    return np.array(record.input_channels)[is_steady].tolist()


def _folds(record: Record, times: Ints, depth: int) -> tuple[list[Span], int, bool]:
    """Groups of whole trajectories if there are enough, and otherwise stretches of time.

    Also returns the longest forecast that leaves room for its start to vary, and which they are.
    """
    edges = np.append(np.flatnonzero(~record.follows_on), record.length)
    owners = np.searchsorted(edges, times, "right") - 1
    counts = np.bincount(owners)
    longest_span = max(stop - first for first, stop in record.spans(max(depth, 1)))
    if 2 * counts.max() < len(times):
        middles = (np.cumsum(counts) - counts / 2)[owners]
        fold_of_time = (middles * POLICY.folds / len(times)).astype(int)
        parts = np.split(owners, 1 + np.flatnonzero(np.diff(fold_of_time)))
        lengths = [stop - first for first, stop in record.spans(max(depth, 1))]
        room = int(np.median(np.repeat(lengths, lengths))) // 2
        return [(int(edges[part[0]]), int(edges[part[-1] + 1])) for part in parts], room, True
    folds = [(int(part[0]), int(part[-1]) + 1) for part in np.array_split(times, POLICY.folds)]
    return folds, min(min(stop - first for first, stop in folds), longest_span) // 4, False


def searched_bases(asked: Sequence[Any]) -> list[Any]:
    """Those that the search asks for forms; with none asked for, all. Linear terms are its own."""
    if not asked:
        return list(SEARCHED.values())
    found = []
    for basis in (BASES[name] for name in asked if name != "pod"):
        own = [each for each in SEARCHED.values() if each.stands_for(basis)]
        found += own if len(own) > 1 else [basis]
        found += [SEARCHED["clamped"], SEARCHED["sparse"]] if basis.combines else []
    return list(dict.fromkeys(found))
