"""What a record affords and the settings allow: lags, neighbours, folds and their features."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from missingdyn.closures.bases.products import wave_embedding
from missingdyn.closures.embedding import Embedding
from missingdyn.closures.steppers import STEPPERS
from missingdyn.data.record import Record
from missingdyn.learning.fixed import check_neighbours
from missingdyn.learning.search.candidate import Candidate, Lags
from missingdyn.learning.settings import Settings, ladder
from missingdyn.support.arrays import runs_of, times_in
from missingdyn.support.errors import InputError, listed
from missingdyn.support.limits import check_terms

FOLDS = 5
_FEWEST_WINDOWS = 4 * FOLDS
_LONGEST_WINDOW = 600
_MOST_LINEAR_TERMS = 500  # their Gram matrix then takes a few seconds on a long record
_LEAST_USABLE_SHARE = 0.8  # of the record, after the first window of each stretch is lost
_USUAL_NEIGHBOURS = 2  # wider stencils are tried only while each is better than the last


class Space:
    def __init__(self, record: Record, settings: Settings) -> None:
        self.record, self.settings = record, settings
        self.neighbours = min(_USUAL_NEIGHBOURS, record.geometry.widest_reach)
        if settings.neighbours is not None:
            check_neighbours(record, settings.neighbours)
            self.neighbours = settings.neighbours
        self.windows = self._affordable_windows()
        self.widest = replace(
            self.with_lags(self.plainest, ladder(self.windows[-1])),
            neighbours=self.neighbours,
            periods=record.periods,
        )
        lags = (*self.widest.x_lags, *self.widest.y_lags, *self.widest.input_lags)
        per_site = len(self.widest.x_lags) * record.nx + len(self.widest.y_lags) * record.ny
        check_terms(per_site * self.stencil, f"Lower {listed('m', 'n')}, or use fewer variables.")
        self.depth = max(lags, default=0)
        self.spans = record.spans(self.depth)
        times = times_in(self.spans)
        self.samples = len(times) * record.sites
        if len(times) < _FEWEST_WINDOWS:
            raise InputError(
                f"The record is too short for an automatic choice: it gives {len(times)} windows, "
                f"and {_FEWEST_WINDOWS} are needed. Give more data, or leave none of "
                f"{listed('m', 'n', 'basis')} on auto."
            )
        self.folds = [(int(t[0]), int(t[-1]) + 1) for t in np.array_split(times, FOLDS)]

    @property
    def stencil(self) -> int:
        return len(self.record.geometry.stencil(self.neighbours))

    @property
    def plainest(self) -> Candidate:
        reach, stepper = self.settings.neighbours or 0, self.settings.fixed_stepper
        features = (self.settings.first_lag,) if self.record.n_features else ()
        return Candidate((), (), 0.0, reach, stepper=stepper, feature_lags=features)

    def with_lags(
        self, candidate: Candidate, lags: Sequence[int], x_memory: bool = True
    ) -> Candidate:
        """Use these lags, which begin at 0, for all that the settings leave open."""
        settings = self.settings
        x_lags, y_lags = settings.x_lags, settings.y_lags
        if x_lags is None:
            later = [lag for lag in lags if lag > settings.first_lag and x_memory]
            x_lags = [settings.first_lag, *later]
        y_lags = list(lags[1:]) if y_lags is None else y_lags
        inputs = self.input_lags(lags)
        return replace(candidate, x_lags=tuple(x_lags), y_lags=tuple(y_lags), input_lags=inputs)

    def input_lags(self, lags: Sequence[int]) -> Lags:
        """An input at lag 0 is that at the end of the step, so the one at its start joins it."""
        if not self.record.n_inputs:
            return ()
        fixed = self.settings.u_lags
        stepper = STEPPERS[self.settings.fixed_stepper]
        return stepper.known_lags({0, 1, *lags} if fixed is None else fixed)

    def state(self, candidate: Candidate) -> Embedding:
        """The candidate's x, y and inputs."""
        record, reach = self.record, candidate.neighbours
        return (
            Embedding.around(record, range(record.nx), candidate.x_lags, reach)
            + Embedding.around(record, record.y_channels, candidate.y_lags, reach)
            + Embedding.around(record, record.input_channels, candidate.input_lags)
        )

    def state_at(self, lags: Sequence[int], neighbours: int = 0) -> Embedding:
        return self.state(replace(self.with_lags(self.plainest, lags), neighbours=neighbours))

    def linear(self, candidate: Candidate) -> Embedding:
        record = self.record
        own = record.feature_channels, candidate.feature_lags, candidate.neighbours
        waves = wave_embedding(record, candidate.periods if candidate.seasonal_mean else ())
        return self.state(candidate) + Embedding.around(record, *own) + waves

    def _affordable_windows(self) -> list[int]:
        """Windows that leave most of the record usable, and several samples for each term."""
        record = self.record
        lengths = np.array([stop - start for start, stop in runs_of(record.complete)])
        per_lag = (record.nx + record.ny + record.n_inputs) * self.stencil
        most = min(_MOST_LINEAR_TERMS, lengths.sum() * record.sites // 3)

        def affordable(window: int) -> bool:
            usable = np.maximum(lengths - window, 0).sum() / max(1, lengths.sum())
            return usable >= _LEAST_USABLE_SHARE and len(ladder(window)) * per_lag <= most

        return [window for window in ladder(_LONGEST_WINDOW) if window == 0 or affordable(window)]
