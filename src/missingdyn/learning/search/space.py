"""What a record affords and the settings allow: lags, neighbours and folds."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from missingdyn.closures.bases import BASES, searched_bases
from missingdyn.closures.bases.products import wave_embedding
from missingdyn.closures.bases.protocol import Form, Style
from missingdyn.closures.embedding import Embedding
from missingdyn.closures.signals.recurrent import Recurrent
from missingdyn.closures.steppers import STEPPERS
from missingdyn.data.record import Record
from missingdyn.learning.fixed import check_neighbours
from missingdyn.learning.search.candidate import Candidate, Lags
from missingdyn.learning.search.policy import POLICY
from missingdyn.learning.settings import Settings
from missingdyn.stepping.dynamics import INCREMENT, OBSERVED, Setup
from missingdyn.support.arrays import Ints, Span, runs_of, times_in, within
from missingdyn.support.errors import InputError, listed
from missingdyn.support.lags import ladder
from missingdyn.support.limits import check_terms


class Space:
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
        else:
            self.styles = [Style.BOTH, Style.Y]
        if setup.source == INCREMENT and record.rules.angles:
            self.styles.append(Style.Y)
        if record.n_inputs and setup.source != OBSERVED and settings.x_lags is None:
            self.styles.append(Style.CHANGES)
        self.memory_of_changes = 0
        self.steady_inputs = _steady_inputs(record)
        self.windows = self._affordable_windows()
        widest = self.state(self.with_lags(self.plainest, ladder(self.windows[-1]), self.styles[0]))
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

    def is_eligible(self, candidate: Candidate) -> bool:
        """Whether it has every basis that the user asked for. All have the linear terms."""
        held = [form.basis for form in candidate.forms]
        asked = [BASES[name] for name in self.settings.bases if name != "pod"]
        return all(any(basis.stands_for(each) for basis in held) for each in asked)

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
        for z in (linear, *forms):
            # A stepper that looks ahead must not read what is not yet known, as the cycles are.
            lags = z.lags[~np.isin(z.channels, self.record.cycle_channels)]
            if z.depth > self.depth or (lags < STEPPERS[candidate.stepper].ahead).any():
                return False
        return True

    def _affordable_windows(self) -> list[int]:
        """Memories that leave most of the record usable, and several samples for each term."""
        record = self.record
        lengths = np.array([stop - start for start, stop in runs_of(record.complete)])
        stencil = record.geometry.stencil(min(2, record.geometry.widest_reach))
        per_lag = (record.nx + record.ny + record.n_inputs) * len(stencil)
        most = min(POLICY.most_linear_terms, lengths.sum() * record.sites // 3)
        windows = [0]
        for window in ladder(POLICY.longest_memory)[1:]:
            usable = np.maximum(lengths - window, 0).sum() / max(1, lengths.sum())
            if usable >= POLICY.usable_share and len(ladder(window)) * per_lag <= most:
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
