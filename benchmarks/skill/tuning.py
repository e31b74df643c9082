"""Tune a peer on a grid that widens wherever the best setting lies on its edge."""

from collections.abc import Callable, Sequence
from itertools import product
from typing import Any, NamedTuple

Setting = dict[str, Any]


class Axis(NamedTuple):
    """`possible` has all the values that can be afforded, in order, and `first` those to begin."""

    possible: Sequence[Any]
    first: Sequence[Any]


class Tuned(NamedTuple):
    setting: Setting
    at_limit: list[str]  # the axes on which it is the first or the last possible value


def tuned(
    score: Callable[..., Any], allowed: Callable[..., bool] = lambda **_: True, **axes: Axis
) -> Tuned:
    """The setting with the highest score. Both of its neighbours on each axis have been tried."""
    scores: dict[tuple[Any, ...], Any] = {}
    waiting = list(product(*(axis.first for axis in axes.values())))
    while waiting:
        for values in waiting:
            if allowed(**(setting := dict(zip(axes, values, strict=True)))):
                scores[values] = score(**setting)
        best = max(scores, key=lambda values: scores[values])
        beside = {
            name: [
                values
                for values in _neighbours(best, place, axis)
                if allowed(**dict(zip(axes, values, strict=True)))
            ]
            for place, (name, axis) in enumerate(axes.items())
        }
        waiting = [values for each in beside.values() for values in each if values not in scores]
    at_limit = [name for name in axes if len(beside[name]) < 2 < len(axes[name].possible)]
    return Tuned(dict(zip(axes, best, strict=True)), at_limit)


def _neighbours(values: tuple[Any, ...], place: int, axis: Axis) -> list[tuple[Any, ...]]:
    index = list(axis.possible).index(values[place])
    others = [axis.possible[k] for k in (index - 1, index + 1) if 0 <= k < len(axis.possible)]
    return [(*values[:place], other, *values[place + 1 :]) for other in others]
