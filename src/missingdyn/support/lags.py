"""Sets of lags that reach far back with few entries."""

_GROWTH = 1.45  # reaches lag 551 in 18 rungs, with lags 0 to 4 all present


def ladder(longest: int) -> list[int]:
    """Lags from 0 up to `longest`: every one at first, then each about half as long again."""
    lags = [0]
    while (following := max(lags[-1] + 1, round(lags[-1] * _GROWTH))) <= longest:
        lags.append(following)
    return lags
