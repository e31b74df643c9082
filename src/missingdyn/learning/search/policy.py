"""The constants of the search. A *score* is the log of a squared error, so 0.01 is about 1 %."""

from dataclasses import dataclass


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
    ridges: tuple[float, ...] = (
        1e-16,
        1e-14,
        1e-12,
        1e-10,
        1e-8,
        1e-6,
        1e-5,
        1e-4,
        1e-3,
        1e-2,
        0.1,
        1.0,
    )
    cycle_ridges: tuple[float, ...] = (1e-4, 1e-2, 0.1, 0.3, 1.0, 3.0)
    safe_ridge: float = 1e-6  # it tames nearly equal lags, and costs noisy data nothing
    exact_share: float = 1e-6  # with less of y's variance left after a step, the data are exact
    trial_rows: int = 10_000  # at least, and at most ten times as many
    trial_work: float = 1e9  # multiplications, which give a smaller candidate more rows
    final_work: float = 2e11  # several seconds, and 50,000 samples of 2,000 terms
    fence_margin: float = 0.15  # of the data's range, which a longer record would widen a little
    fence_pull: float = 0.5  # of the excess in each step; at 1 or more it would overshoot

    # A test of forecasts. In a pair, the first is for the early rounds and the second for the last.
    horizons: tuple[int, int] = (4, 400)  # the shortest and the longest, in steps
    horizon_beside_whole_runs: int = 40  # they judge what lies beyond
    lost_skill: float = 0.5  # of the variance, as a squared error
    worst_error: float = 10.0  # in variances; one wild forecast should not decide a mean
    leads: int = 12  # that are scored
    blocks: int = 20  # of starts, in all folds together; they are taken as independent
    starts: tuple[int, int] = (200, 440)  # in all folds together; more if the horizon is short
    short_horizon: int = 50  # steps; with fewer, the work that is saved goes to more starts
    value_steps: tuple[float, float] = (3e5, 1.5e6)  # of all forecasts together
    calls: tuple[int, int] = (1200, 10_000)  # from Python, for all folds; each takes about 30 µs
    ample_samples: tuple[int, int] = (3000, 8000)  # held out; further folds would add little
    site_worth: float = 0.8  # n sites are worth n to this power of samples, as they are correlated
    slow_steps: int = 3_000  # of all members, if the dynamics take one state at a time

    # The rounds.
    # In each turn, how many families are tuned, and how many neighbours the best of each gets.
    turns_alone: tuple[tuple[int, int], ...] = ((9, 3), (3, 4), (2, 5), (2, 5), (1, 6), (1, 6))
    turns_with_sums: tuple[tuple[int, int], ...] = ((2, 4), (1, 6), (1, 6))
    turns_of_growth: tuple[tuple[int, int], ...] = ((2, 2), (1, 2))
    last_turn: tuple[int, int] = (1, 3)  # a closure that has grown can need another width
    reach_of_growth: float = 0.7  # half the squared error; a family further behind stays small
    summed_families: int = 3  # the best, whose forms are offered to one another
    renewing: float = 0.4  # a gain of a family, after which its failed changes are tried again
    finalists: int = 4  # besides the best of each kind

    # Comparing scores.
    perfect: float = 1e-20  # of the variance: a squared error that is only rounding
    nearly_perfect: float = 1e-16  # a last fit with less keeps its promise, whatever that was
    close: float = 0.015  # as good, for a user
    price_of_size: float = 0.02  # what ten times the terms must gain
    price_of_clamping: float = 0.15  # the same, for a closure that cannot hold beyond its data
    terms_of_a_law: int = 12  # with more products, a closure is unlikely to be the true law
    hopeless: float = 0.06  # after some folds, if that is also two standard errors
    broken_promise: float = 1.4  # of the last fit over its folds: twice the RMSE
    for_climate: float = 0.15  # given up for a closure that keeps the climate
    for_stability: float = 7.0  # the same, for one that does not grow: 30 times the RMSE

    # Ensembles and free runs.
    members: int = 4  # of an ensemble; more starts say more than more members
    fewest_ensembles: int = 240  # fewer miss the rare large errors, and so get too little noise
    spread_gaps: tuple[float, float] = (0.06, 0.15)  # from the error: never, and always, mended
    ensemble_work: float = 1e8  # terms that are evaluated, in about a quarter of a second
    free_members: int = 256
    free_horizons: int = 40  # that a free run lasts, if the work allows
    free_work: float = 2e9  # multiplications, which take about a second
    free_value_steps: float = 2e7  # the most that are spent to run twice as long as the record
    free_steps: int = 200_000  # the same, in steps of all members; more would show nothing new
    true_climate: float = 0.4  # the distance from the record's that chance alone often gives
    truer: float = 0.94  # of that distance, for a change of the noise or the damping to count
    climate_tries: int = 4  # of other sizes of the noise and the damping
    damping_step: float = 0.05  # the share of x that a first try takes off within the horizon
    noise_step: float = 1.5  # the factor of a first try

    exploring_share: float = 0.6  # of a budget; the rest is left for the free runs


POLICY = Policy()
