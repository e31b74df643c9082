"""Refine a closure's coefficients on the error of runs of many steps, by Gauss-Newton.

A coefficient acts on a run only through y. So the response of x to a small kick of y at each step,
times the feature at that step, gives the derivative, whatever the dynamics are.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from missingdyn.closures.closure import Closure
from missingdyn.learning.search import moves
from missingdyn.learning.search.candidate import Candidate
from missingdyn.learning.search.contest import CLOSE, Contest
from missingdyn.learning.search.pool import Fit
from missingdyn.stepping.ensemble import Ensemble
from missingdyn.stepping.memory import Memory
from missingdyn.support.arrays import TINY, Floats, Ints, chunks, evenly
from missingdyn.support.progress import track
from missingdyn.support.seeds import stream
from missingdyn.support.simd import padded

_KICK = 1e-6  # of y's spread: small enough to be linear, and far above rounding
_ROUNDS, _CHEAP_ROUNDS, _OTHER_FORMS = 4, 12, 3
_CHEAP_WORK = 6e9  # multiplications in one round
_MOST_TERMS, _COSTLY_FOLDS = 520, 3
_WITHIN_REACH, _HOPELESS, _CLEAR_GAIN = 0.5, 0.2, 0.1  # differences of score
_SHORTEST, _LONGEST, _LONGEST_DRIVEN = 3, 20, 60  # steps of a run; chaos makes long ones erratic
_OVERLAP = 3  # runs that cover each sample; more add little
_MOST_WORK = 1.2e10  # multiplications in one round: about half a second
_LEAST_ROWS_PER_COEFFICIENT = 5
_TERM_WORK, _STEP_WORK, _COPY_WORK = 30, 1000, 300  # what else takes, in multiplications
_LEAST_GAIN = 0.003  # of the loss, for another round
_DAMPINGS = (1e-6, 1e-3, 1e-1, 10.0)  # of Levenberg and Marquardt, tried in turn
_DIVERGED = 1e6  # what a run that diverges counts as, in typical errors
_VALUES_AT_ONCE = 2**22


class Refined(NamedTuple):
    """`held_out` has a closure for each fold, which was fitted without it."""

    candidate: Candidate
    closure: Closure
    held_out: dict[int, Closure]


def refined(contest: Contest, winner: Candidate) -> Refined | None:
    """None if held-out runs gain nothing. Where it is cheap, a few other forms get a try too."""
    before, entries = contest.entries[winner].scores, contest.entries
    # A smaller closure that can be refined often overtakes a large one that cannot.
    near = [c for c in contest.ranked() if contest.score(c) < contest.score(winner) + _WITHIN_REACH]
    small = next(
        (c for c in (winner, *near) if entries[c].terms <= _MOST_TERMS and not c.dense), None
    )
    first = _Refiner.of(contest, small) if small and not moves.is_clean(contest, small) else None
    if first is None:
        return None
    refiners = [first]
    if first.cheap and contest.record.n_inputs:  # then no climate has had a say in the winner
        forms = {(c.nonlinear, bool(c.recent)): c for c in contest.ranked()[::-1] if not c.dense}
        others = sorted(set(forms.values()) - {winner}, key=lambda c: (contest.score(c), str(c)))
        refiners += filter(None, (_Refiner.of(contest, c) for c in others[:_OTHER_FORMS]))
    tried = [(refiner, *refiner.held_out(before)) for refiner in refiners]
    gaining = [
        (refiner, loss, held_out)
        for refiner, loss, held_out in tried
        if -loss > max(CLOSE, contest.head_start(winner, refiner.candidate))
    ]
    if not gaining:
        return None
    refiner, _, held_out = min(gaining, key=lambda each: each[1])
    whole = refiner.improved(contest.pool.refitted(refiner.candidate), None)
    return Refined(refiner.candidate, whole.closure, held_out)


class _Kicked(Memory):
    """Adds `kicks`, (step, channel, site, member), to y."""

    kicks: Floats

    def predict(self, stop: int) -> None:
        super().predict(stop)
        self.y()[:] += self.kicks[0]
        self.kicks = self.kicks[1:]


@dataclass(frozen=True)
class _Refiner:
    contest: Contest
    candidate: Candidate
    steps: int
    count: int
    cheap: bool

    @classmethod
    def of(cls, contest: Contest, candidate: Candidate) -> "_Refiner | None":
        record, trials = contest.record, contest.trials
        plain = not trials.dynamics.averaged and not trials.dynamics.slow and record.sites == 1
        if not plain or candidate.precise or contest.pool.fit(candidate).closure.rule.ahead:
            return None
        steps = min(_LONGEST, trials.horizon // 2)
        if record.n_inputs:
            steps = min(_LONGEST_DRIVEN, trials.horizon)
        size = record.ny * (contest.entries[candidate].terms + 1)
        # Each start takes a run for each kick, and adds its rows to the normal equations.
        step = contest.entries[candidate].terms * (_TERM_WORK + record.ny) + _STEP_WORK
        history = (contest.pool.problem(candidate).depth + steps) * len(record.values) * _COPY_WORK
        work = record.ny * steps * (steps * step + history) + steps * record.nx * size**2 / 2
        count = min(_OVERLAP * record.length // max(1, steps), int(_MOST_WORK / max(1, work)))
        enough = count * steps * record.nx >= _LEAST_ROWS_PER_COEFFICIENT * size
        if steps < _SHORTEST or not enough:
            return None
        return cls(contest, candidate, steps, count, count * work < _CHEAP_WORK)

    def held_out(self, before: Floats) -> tuple[float, dict[int, Closure]]:
        """By how much its score exceeds `before`, and the closure of each fold that was tried."""
        contest, closures, scores = self.contest, {}, np.empty(0)
        folds = list(contest.trials.starts)
        for fold in track(folds if self.cheap else folds[:_COSTLY_FOLDS], "refining"):
            closures[fold] = self.improved(contest.pool.fit(self.candidate, fold), fold).closure
            scores = np.append(scores, contest.trials.score(closures[fold], fold))
            loss = float(np.nan_to_num(np.mean(scores - before[: len(scores)]), nan=np.inf))
            settled = loss > _HOPELESS or (len(closures) > 1 and not -_CLEAR_GAIN < loss < 0)
            if np.isinf(loss) or (settled and not self.cheap):
                break
        return loss, closures

    def improved(self, fit: Fit, without: int | None) -> Fit:
        space, trials = self.contest.space, self.contest.trials
        times = space.record.starts(max(1, space.depth), self.steps)
        if without is not None:
            first, stop = space.folds[without]
            times = times[(times + self.steps < first) | (times >= stop)]
        times = evenly(times, self.count)
        errors = trials.errors(fit.closure, times, self.steps)
        rounds = _CHEAP_ROUNDS if self.cheap else _ROUNDS
        for _ in range(rounds if len(times) else 0):
            better = self._step(fit, times, errors)
            if better is None:
                break
            fit, errors = better
        return fit

    def _step(self, fit: Fit, times: Ints, errors: Floats) -> tuple[Fit, Floats] | None:
        from scipy.linalg import lapack

        typical = np.nanmean(errors, axis=0) + TINY
        loss = _loss(errors, typical)
        # These weights make the squares touch the loss, which a few wild runs cannot dominate.
        weights = np.nan_to_num(1 / np.sqrt(typical + errors))
        matrix, gradient, first_lead = self._normal_equations(fit, times, weights)
        present = np.column_stack(fit.solution)
        ridges = np.append(self.contest.pool.penalties(self.candidate, fit.problem), 0.0)
        ridges = np.tile(ridges, len(present)) * first_lead * self.steps
        for damping in _DAMPINGS:
            damped = matrix + np.diag(ridges + damping * np.diag(matrix) + TINY)
            _, change, failed = lapack.dposv(damped, gradient + ridges * present.ravel())
            moved = present - change.reshape(present.shape)
            solution = moved[:, :-1], moved[:, -1]
            closure = replace(fit.closure, mean=fit.problem.regression(solution))
            after = self.contest.trials.errors(closure, times, self.steps)
            if not failed and _loss(after, typical) < (1 - _LEAST_GAIN) * loss:
                return Fit(fit.problem, solution, closure), after
        return None

    def _normal_equations(
        self, fit: Fit, times: Ints, weights: Floats
    ) -> tuple[Floats, Floats, float]:
        """Also returns the weight that a one-step fit would have in them, to scale the ridge."""
        record, size = self.contest.record, self.contest.record.ny * (fit.problem.size + 1)
        matrix, gradient, first_lead = np.zeros((size, size)), np.zeros(size), 0.0
        each = self.steps * max(record.nx * size, self.steps * record.ny * len(record.values))
        for first, stop in chunks([(0, len(times))], 1 + _VALUES_AT_ONCE // each):
            misses, responses, features = self._linearised(fit, times[first:stop])
            weight = weights[first:stop, :, None]
            responses = np.nan_to_num(responses * weight[..., None, None])
            by_kick = responses.reshape(len(responses), -1, self.steps)
            rows = (by_kick @ np.nan_to_num(features)).reshape(-1, size)
            matrix += rows.T @ rows
            gradient += rows.T @ np.nan_to_num(misses * weight).ravel()
            first_lead += (responses[:, 0] ** 2).sum() / record.ny
        return matrix, gradient, first_lead

    @np.errstate(all="ignore")
    def _linearised(self, fit: Fit, times: Ints) -> tuple[Floats, Floats, Floats]:
        """In standard units: the misses (start, lead, x), their responses to kicks
        (start, lead, x, y, step), and the features (start, step, feature).
        """
        record, trials, steps = self.contest.record, self.contest.trials, self.steps
        runs = 1 + record.ny * steps  # the first is not kicked
        index = np.resize(np.arange(len(times) * runs), padded(len(times) * runs))
        past = record.histories(times[index // runs], fit.closure.depth)
        memory = _Kicked(fit.closure, past, stream(0, "unused"), False, spare=steps)
        memory.kicks = np.zeros((steps, record.ny, 1, len(index)))
        kicked = np.flatnonzero(index % runs)
        channel, step = np.divmod(index[kicked] % runs - 1, steps)
        memory.kicks[step, channel, 0, kicked] = _KICK * fit.problem.target.scale[channel]
        ensemble = Ensemble(memory, trials.dynamics, record, times[index // runs])
        for _ in range(steps):
            ensemble.advance()
        history = memory.history[..., : len(times) * runs].reshape(
            *memory.history.shape[:3], -1, runs
        )
        scale, start = trials.scale.ravel(), fit.closure.depth
        x = history[start + 1 :, : record.nx, 0].transpose(2, 0, 1, 3) / scale[:, None]
        truth = trials.truth(times, steps)[:, 0, :, 1:].transpose(1, 2, 0) / scale
        responses = ((x[..., 1:] - x[..., :1]) / _KICK).reshape(*truth.shape, record.ny, steps)
        now, site = start + np.arange(steps)[:, None, None], np.arange(1)
        features = [np.ones((1, len(times) * steps))]
        for each in fit.problem.bases:
            z = each.embedding.gather(history[..., 0], now, site)[:, :, 0]
            features.insert(
                -1, each.features(z.transpose(1, 2, 0).reshape(z.shape[1], len(times) * steps))
            )
        return (
            x[..., 0] - truth,
            responses,
            np.concatenate(features).T.reshape(len(times), steps, -1),
        )


def _loss(errors: Floats, typical: Floats) -> float:
    return float(np.log1p(np.nan_to_num(errors / typical, nan=_DIVERGED)).mean())
