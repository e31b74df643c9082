"""The constants of the search. A *score* is the log of a squared error, so 0.01 is about 1 %."""

from dataclasses import dataclass

_RIDGES = (1e-16, 1e-14, 1e-12, 1e-10, 1e-8, 1e-6, 1e-5, 1e-4, 1e-3, 1e-2, 0.1, 1.0)


@dataclass(frozen=True)
class Policy:
    # What a record affords.
    folds: int = 5
    fewest_windows: int = 20  # four in each fold
    longest_memory: int = 600  # steps
    most_linear_terms: int = 500  # their sums then take a second or two on a long record
    usable_share: float = 0.8  # of the record, which a memory must leave after each gap
    unfolding_length: int = 8  # of a first nonlinear z: it unfolds an attractor of 3 dimensions
    longest_z: int = 100  # of a nonlinear term; distances say little among more entries

    # Fitting a candidate.
    ridges: tuple[float, ...] = _RIDGES
    cycle_ridges: tuple[float, ...] = (1e-4, 1e-2, 0.1, 0.3, 1.0, 3.0)
    safe_ridge: float = 1e-6  # it tames nearly equal lags, and costs noisy data nothing
    exact_share: float = 1e-6  # with less of y's variance left after a step, the data are exact
    trial_rows: int = 30_000  # at least; enough for a thousand terms
    trial_work: float = 3e9  # multiplications, which give a smaller candidate more rows
    final_work: float = 2e11  # several seconds, and 50,000 samples of 2,000 terms
    fence_margin: float = 0.15  # of the data's range, which a longer record would widen a little
    fence_pull: float = 0.5  # of the excess in each step; at 1 or more it would overshoot

    # Forecasts of a fold.
    horizons: tuple[int, int] = (4, 400)  # the shortest and the longest, in steps
    driven_horizon: int = 60  # the longest, if there are inputs
    lost_skill: float = 0.5  # of the variance, as a squared error
    worst_error: float = 10.0  # in variances; one wild forecast should not decide a mean
    leads: int = 12  # that are scored
    blocks: int = 20  # of starts, in all folds together; they are taken as independent
    starts: tuple[int, int] = (440, 4000)  # in all folds together, at the longest and the shortest
    site_worth: float = 0.8  # n sites are worth n to this power of starts, as they are correlated
    value_steps: int = 250_000  # of one forecast; on a large grid this shortens the horizon
    large_starts: int = 2  # in each fold, on such a grid; each has many sites to average over
    ample_samples: int = 20_000  # with more, two folds say as much as five
    slow_steps: int = 3_000  # of all members, if the dynamics take one state at a time
    members: int = 4  # of an ensemble; more starts say more than more members
    spread_gaps: tuple[float, float] = (0.06, 0.15)  # from the error: never, and always, mended
    ensemble_work: float = 2e8  # terms that are evaluated, in about half a second

    # Comparing scores.
    perfect: float = 1e-20  # of the variance: a squared error that is only rounding
    negligible: float = 0.002  # nobody would notice it
    close: float = 0.015  # as good, for a user; also what ten times the terms must gain
    hopeless: float = 0.06  # after some folds, if that is also two standard errors
    within_reach: tuple[float, float] = (0.15, 1.5)  # what tuning may gain; if runs are dear, cheap
    head_start: float = 0.1  # of a closure that holds beyond its inputs, or is cheap on a grid
    few_returns: float = 10.0  # of x to its level, in a fold; a misfit alone can suggest so many
    closely: float = 0.01  # of its spread: an RMSE at which a closure needs no level of x
    for_climate: float = 0.15  # given up for a closure that keeps the climate
    for_stability: float = 7.0  # the same, for one that does not grow: 30 times the RMSE
    batch: int = 4  # neighbours that are tried at once, however many cores there are

    # Free runs.
    finalists: int = 4  # besides the best of each kind
    free_members: int = 256
    free_horizons: int = 40  # that a free run lasts, if the work allows
    free_work: float = 3e9  # multiplications, which take about a second
    free_value_steps: float = 2e7  # the most that are spent to run twice as long as the record
    free_steps: int = 200_000  # the same, in steps of all members; more would show nothing new
    true_climate: float = 0.4  # the distance from the record's that chance alone often gives
    damping_step: float = 0.05  # the share of x that a first try takes off within the horizon
    noise_step: float = 1.5  # the factor of a first try

    exploring_share: float = 0.6  # of a budget; the rest is left for the free runs


POLICY = Policy()
