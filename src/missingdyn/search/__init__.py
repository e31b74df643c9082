"""Model selection: choose a closure by cross-validation on the training record, and by free runs.

`tuning` proposes `candidates`, `cross_validation` fits each without one of the `folds` and scores
its forecasts there, and `finalists` picks among the best.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from math import ceil
from typing import Any

import pandas as pd

from missingdyn._util.errors import InputError, spelled
from missingdyn._util.parallel import Budget, allowed_cores, log, workers
from missingdyn.closure.bases import recurrent_training
from missingdyn.closure.bases.recurrent import RecurrentBasis, estimates_x
from missingdyn.closure.closure import Closure
from missingdyn.dynamics.integrate import Setup
from missingdyn.options import Settings
from missingdyn.search.candidates import POLICY, Recipe, SearchSpace
from missingdyn.search.cross_validation import (
    CrossValidator,
    HeldOut,
    held_out,
    memory_without_level,
)
from missingdyn.search.finalists import (
    Selection,
    candidate_table,
    closure_of,
    skill,
    winner_remarks,
)
from missingdyn.search.tuning import Proposer, Rounds


@dataclass(frozen=True)
class Choice:
    """`table` has a row for each candidate, the best forecaster first."""

    closure: Closure
    recipe: Mapping[str, Any]
    table: pd.DataFrame
    remarks: list[str]
    held_out: HeldOut


def choose(setup: Setup, settings: Settings, seed: int, optional_cycles: bool = True) -> Choice:
    """The whole search: the rounds, the choice among their finalists, and its account.

    With `optional_cycles`, a candidate may leave out the record's cycles.
    """
    budget = Budget(settings.budget)
    space = SearchSpace(setup, settings)
    cores = settings.cores or allowed_cores()
    if "recurrent" not in settings.bases and (memory := memory_without_level(space, seed)):
        space.keep_to_changes(memory)
    elif _affords_a_network(space):
        space = _with_network(setup, space, cores, seed, budget)
    validator = CrossValidator(space, seed)
    with workers(cores, validator, CrossValidator.fingerprint) as processes:
        rounds = Rounds(Proposer(space, optional_cycles), processes, budget)
        selection = Selection(space, rounds.finalists(), processes, budget.spent)
        entry, winner = selection.winner()
        calls = [(winner.recipe, entry.test, is_held_out) for is_held_out in (True, False)]
        skills = processes.map(skill, calls)
        forecasts = held_out(validator, winner.recipe, entry.test)
    table = candidate_table(rounds.entries, selection, entry)
    remarks = winner_remarks(winner, skills, setup, settings.aim)
    remarks.append(f"It was chosen from {len(table)} candidates.")
    remarks += budget.warnings("the search")
    return Choice(winner.closure, winner.recipe.as_mapping(), table, remarks, forecasts)


def closure_from(given: Any, setup: Setup, settings: Settings, seed: int) -> Closure:
    """The closure of a `Choice.recipe`, by the same code as in the search."""
    recipe = Recipe.of(given, settings.bases)
    space = SearchSpace(setup, settings)
    candidate = recipe.candidate
    if recipe.memory_of_changes:
        space.keep_to_changes(recipe.memory_of_changes)
    if candidate.reads_network:
        space = _with_network(setup, space, settings.cores or allowed_cores(), seed, Budget(None))
    if not space.allows(candidate) or not set(candidate.periods) <= set(space.record.periods):
        raise InputError(
            f"The {spelled('recipe')} needs a longer memory, a wider grid or other cycles than "
            "these data have. Give more data, or leave it out."
        )
    with workers(1, None):  # the sums of BLAS are then those of the search
        return closure_of(CrossValidator(space, seed), recipe)


def _affords_a_network(space: SearchSpace) -> bool:
    """Unless asked for, it is tried where there are inputs, and many samples for each of them."""
    record = space.record
    settings = space.settings
    if settings.bases:
        return "recurrent" in settings.bases
    enough = space.samples >= recurrent_training.SAMPLES_PER_CHANNEL * (record.n_inputs + record.ny)
    return (
        record.n_inputs > 0
        and enough
        and not (settings.first_lag or RecurrentBasis().obstacle(record))
    )


def _with_network(
    setup: Setup, space: SearchSpace, cores: int, seed: int, budget: Budget
) -> SearchSpace:
    record = space.record
    settings = space.settings
    data = recurrent_training.TrainingData.of(
        record, settings.hidden or recurrent_training.USUAL_HIDDEN, estimates_x(record)
    )
    seconds = POLICY.exploring_share / 2 * budget.seconds / ceil(POLICY.folds / cores)
    log.info("Training %d recurrent networks.", len(space.folds))
    with workers(cores, data) as processes:
        trained = processes.map(
            recurrent_training.trained, [(fold, seed, seconds) for fold in space.folds]
        )
        network = recurrent_training.signal_of(data, trained)
        outputs = recurrent_training.held_out_outputs(network, record, space.folds)
    budget.spent(POLICY.exploring_share / 2)
    return SearchSpace(replace(setup, record=record.with_signal(outputs)), settings, network)
