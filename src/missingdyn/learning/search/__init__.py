"""Choose a closure by its forecasts of held-out folds of the training record, and by free runs."""

from contextlib import closing
from dataclasses import dataclass, replace
from math import ceil

import numpy as np
import pandas as pd

from missingdyn.closures.bases.recurrent import RecurrentBasis, estimates_x
from missingdyn.closures.closure import Closure
from missingdyn.learning import networks
from missingdyn.learning.search import finishing, report
from missingdyn.learning.search.candidate import Candidate
from missingdyn.learning.search.families import Proposer
from missingdyn.learning.search.judge import Judge
from missingdyn.learning.search.level import memory_without_level
from missingdyn.learning.search.loop import Loop
from missingdyn.learning.search.policy import POLICY
from missingdyn.learning.search.selection import Selection
from missingdyn.learning.search.space import Space
from missingdyn.learning.search.standings import Entry, Standings
from missingdyn.learning.search.trials import Trials, longest_horizon
from missingdyn.learning.settings import Settings
from missingdyn.stepping.dynamics import Setup
from missingdyn.support.budget import Budget
from missingdyn.support.options import AUTO
from missingdyn.support.progress import Meter, log
from missingdyn.support.workers import Workers, allowed_cores, workers


@dataclass(frozen=True)
class Choice:
    closure: Closure
    table: pd.DataFrame  # one row for each candidate, the best forecaster first
    remarks: list[str]


def choose(setup: Setup, settings: Settings, seed: int, optional_cycles: bool = True) -> Choice:
    budget, space = Budget(settings.budget), Space(setup, settings)
    cores = settings.cores or allowed_cores()
    if settings.basis != "recurrent" and (memory := memory_without_level(space, seed)):
        space.keep_to_changes(memory)
    elif _affords_a_network(space):
        space = _with_network(setup, space, cores, seed, budget)
    with workers(cores, Judge(space, seed), Judge.fingerprint) as team:
        with closing(Meter("candidates")) as meter:
            standings = _Explorer(space, team, budget, meter).explored(optional_cycles)
        selection = Selection(space, standings, team, budget.spent)
        entry, winner = selection.winner()
        (skill,) = team.map(finishing.skill, [(winner.finish.candidate, standings.horizon)])
    table = report.table(selection, entry)
    remarks = report.remarks(winner, skill, setup, settings.aim)
    remarks.append(f"It was chosen from {len(table)} candidates.")
    remarks += budget.warnings("the search")
    return Choice(winner.closure, table, remarks)


def _affords_a_network(space: Space) -> bool:
    """Unless asked for, it is tried where there are inputs, and many samples for each of them."""
    record, settings = space.record, space.settings
    if settings.basis != AUTO:
        return bool(settings.basis == "recurrent")
    enough = space.samples >= networks.SAMPLES_PER_CHANNEL * (record.n_inputs + record.ny)
    return (
        record.n_inputs > 0
        and enough
        and not (settings.first_lag or RecurrentBasis().obstacle(record))
    )


def _with_network(setup: Setup, space: Space, cores: int, seed: int, budget: Budget) -> Space:
    record, settings = space.record, space.settings
    lesson = networks.Lesson.of(
        record, settings.hidden or networks.USUAL_HIDDEN, estimates_x(record)
    )
    seconds = POLICY.exploring_share / 2 * budget.seconds / ceil(POLICY.folds / cores)
    log.info("Training %d recurrent networks.", len(space.folds))
    with workers(cores, lesson) as team:
        trained = team.map(networks.trained, [(fold, seed, seconds) for fold in space.folds])
        network = networks.signal_of(lesson, trained)
        outputs = networks.held_out_outputs(network, record, space.folds)
    budget.spent(POLICY.exploring_share / 2)
    return Space(replace(setup, record=record.with_signal(outputs)), settings, network)


class _Explorer:
    """It gives the loop its workers, and keeps the horizon where the best closure loses skill."""

    def __init__(self, space: Space, team: Workers, budget: Budget, meter: Meter) -> None:
        self.space, self.team, self.budget, self.meter = space, team, budget, meter
        self.longest, self.scouted = longest_horizon(space), set[Candidate]()
        self.standings = Standings(self.longest, space.settings.required_basis)
        is_dear = space.runs_are_dear or space.network is not None  # it runs through whole folds
        reach = POLICY.within_reach[0 if is_dear else 1]
        if space.is_frugal:
            reach = -np.inf  # so that no family is tuned
        self.loop = Loop(self.standings, self._evaluated, reach, self._stop, self._extend_horizon)

    def explored(self, optional_cycles: bool) -> Standings:
        proposer = Proposer(self.space, self.standings, optional_cycles)
        memories = proposer.memories()
        self.standings.horizon = self._lead_of_lost_skill([memories[0], memories[-1]])
        self.loop.explore(proposer.families())
        return self.standings

    def _stop(self) -> bool:
        best = self.standings.best
        is_perfect = best is not None and best.score < np.log(POLICY.perfect)
        return is_perfect or self.budget.spent(POLICY.exploring_share)

    def _evaluated(
        self, name: str, candidates: list[Candidate], rival: Entry | None
    ) -> list[Entry]:
        entries = self.team.map(
            Judge.entry, [(c, self.standings.horizon, rival) for c in candidates]
        )
        best = min(entry.score for entry in (*entries, *filter(None, [rival])))
        self.meter.advance(len(entries), f"choosing {name}", f"best error {np.exp(best):.3g}")
        return entries

    def _lead_of_lost_skill(self, candidates: list[Candidate]) -> int:
        """The latest among the candidates, each on two folds."""
        folds = list(Trials(self.space, self.longest, 0).starts)[:2]
        calls = [(c, fold, self.standings.horizon) for c in candidates for fold in folds]
        leads = np.reshape(self.team.map(Judge.lead_of_lost_skill, calls), (len(candidates), -1))
        return int(leads.mean(axis=1).max())

    def _extend_horizon(self, leader: Candidate) -> None:
        """If the leader is the best so far and keeps its skill much longer, judge up to there."""
        standings, best = self.standings, self.standings.best
        is_new_best = best and best.candidate == leader and leader not in self.scouted
        if not is_new_best or 1.5 * standings.horizon > self.longest or self._stop():
            return
        self.scouted.add(leader)
        lead = self._lead_of_lost_skill([leader])
        if lead > 1.5 * standings.horizon:
            ranked = [entry.candidate for entry in standings.ranked(complete=False)]
            linear = [candidate for candidate in ranked if not candidate.forms]
            standings.horizon = lead
            self.loop.entered("a longer horizon", ranked[: POLICY.finalists - 1] + linear[:1])
