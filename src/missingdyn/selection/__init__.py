"""Choose memory, basis and ridge by closed-loop skill on held-out blocks of the training record."""

from dataclasses import dataclass

import pandas as pd

from missingdyn.closure import Closure
from missingdyn.dynamics import Dynamics
from missingdyn.record import Record
from missingdyn.selection.calibration import calibrated
from missingdyn.selection.search import Search
from missingdyn.settings import AUTO, Settings


@dataclass(frozen=True)
class Choice:
    closure: Closure
    table: pd.DataFrame  # one row for each candidate, the best forecaster first
    reason: str


def choose(
    record: Record, dynamics: Dynamics, settings: Settings, seed: int, observed: bool = True
) -> Choice:
    """A y that is not `observed` is already the mean over its step, and needs no retiming."""
    search = Search(record, dynamics, settings, seed, observed and not dynamics.averaged)
    search.forecast()
    winner = search.run_freely()
    closure, climate = search.closures[winner], search.climates[winner]
    kept = "keeps the climate" if climate.kept else "comes close to a climate that none keeps"
    reason = (
        f"Chose {winner}. Of {len(search.errors)} candidates, no simpler one does as well both in "
        f"held-out forecasts of {search.trials.horizon} steps and in a free run, where it {kept} "
        f"(error {climate.error:.2g}; chance alone gives up to {climate.floor:.2g})."
    )
    if settings.noise == AUTO:
        closure, factor = calibrated(search.trials, winner, closure, climate)
        if factor != 1:
            reason += f" Its noise is scaled by {factor:.2f} to calibrate held-out ensembles."
    return Choice(closure, search.table(winner), reason)
