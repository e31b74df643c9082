"""Draw combinations of options until every pair of values that can meet has met.

The options are read from their declarations, so a new one joins by itself, with values of its kind.
"""

from collections.abc import Sequence
from itertools import combinations
from typing import Literal, get_args, get_origin

import numpy as np

from missingdyn import InputError
from missingdyn._util import validation
from missingdyn.options import BASES, RecordOptions, Settings

BASE = {"m": 1, "n": 0, "basis": "pod"}
# What varies besides the declared options. `export` asks for a model that C can run.
CIRCUMSTANCES = {
    "dynamics": ["drift", "forced drift", "stepper"],
    "y": ["observed"],
    "features": ["tanh"],
    "times": ["rounded", "hours", "local hours"],
    "members": [3],
    "export": [True],
    "route": [
        *("one file", "several files", "table", "transposed", "shuffled series"),
        *("command line", "csv"),
    ],
}
# Options whose kind alone suggests no value that suits the record.
EXAMPLES = {
    "m": [-1, (1, 3), "auto"],
    "n": [2],
    # A formula is no closure. The tests of equations say what it can meet.
    "basis": ["auto", *BASES, ("pod", "products")],
    "dt": [0.25],
    "bounds": [(-8.0, None)],
    "angles": [64.0],
    "conserve": ["a"],
    "cores": [1],
    "budget": [1e6],
    "inputs": ["u"],
    "input_lags": [2],
    "period": [12],
    "trend": ["linear", "quadratic"],
    "modes": [2],
    "grid": ["bounded"],
    "neighbours": [1],
    "first_lag": [1],
    "centres": [10],
    "ridge": [1e-3],
    "cutoff": [1e-4],
    "rank": [5],
    "pairs": ["each its own"],
    "noisy": [(0,)],
    "observation_noise": [0.2],
}
# The pairs that are refused. Any other must work, unless `can_meet` rules out its values.
CONFLICTS = [
    *({"modes", other} for other in ("dynamics", "features", "periodic", "grid", "neighbours")),
    *({"export", other} for other in ("features", "modes")),
    *({a, b} for a in ("bounds", "angles") for b in ("modes", "trend", "conserve")),
    *({"angles", other} for other in ("bounds", "observation_noise", "pairs")),
]


def values_of(kind):
    origin, (base, *marks) = get_origin(kind), get_args(kind) or [None]
    if len(members := validation.alternatives(kind)) > 1 or members != [kind]:
        return [value for each in members for value in values_of(each)]
    if origin is Literal:
        return [base, *marks]
    if get_origin(base) is Sequence:
        return [(value,) for value in values_of(get_args(base)[0])]
    if base is int:
        return [max(2, *(getattr(mark, "ge", 0) for mark in marks))]
    words = [word for mark in marks for word in getattr(mark, "words", ())]
    return {bool: [True, False], float: [2.0]}.get(base, words)


def factors():
    found = dict(CIRCUMSTANCES)
    for name, option in {
        **validation.declared(RecordOptions),
        **validation.declared(Settings),
    }.items():
        if name == "recipe":  # it stands for other options; every combination checks its own
            continue
        usual = BASE.get(name, option.default)
        found[name] = [v for v in EXAMPLES.get(name) or values_of(option.kind) if v != usual]
        assert found[name], f"{name} takes free text, so it needs a value in EXAMPLES"
    return found


def completed(combination):
    """With what some values cannot do without."""
    needed = {}
    needs_a_grid = combination.keys() & {"neighbours", "conserve"}
    if (needs_a_grid or combination.get("basis") == "fourier") and "grid" not in combination:
        needed["periodic"] = True
    if combination.get("stepper") == "interpolated":
        needed["first_lag"] = 1
    if combination.get("basis") == "dense":  # or it passes through the noise, and rounding shows
        needed["ridge"] = 1e-3
    if "input_lags" in combination:
        needed["inputs"] = "u"
    return needed | combination


def can_meet(combination):
    whole = completed(combination)
    if any(conflict <= whole.keys() for conflict in CONFLICTS):
        return False
    # These work, but give other numbers: C has no filter, and patterns scale each column alone.
    if {"export", "observation_noise"} <= whole.keys():
        return False
    if "modes" in whole and whole.get("route") == "table":
        return False
    if {"conserve", "grid", "pooled"} <= whole.keys():  # a flux needs one law for all sites
        return False
    if "observation_noise" in whole and whole.get("noise") == "none":
        return False
    if whole.get("basis") == "recurrent" and "observation_noise" in whole:
        return False
    is_wide = whole.get("total_degree") is False and "n" in whole
    if is_wide and whole.get("basis") == "polynomial":  # beyond the limit of terms
        return False
    if whole.get("basis") == "fourier" and "grid" in whole:
        return False
    try:
        Settings.among(BASE | whole | ({"pairs": [0]} if "pairs" in whole else {}))
    except InputError:
        return False
    return True


def pairs_in(items):
    return {frozenset(pair) for pair in combinations(items, 2) if pair[0][0] != pair[1][0]}


def plan(seed=0, most=16):
    """Each combination starts from a pair that has not met, and takes in what brings new pairs.

    With many more than `most` options at once, one that cuts the basis would hide the others.
    """
    rng = np.random.default_rng(seed)
    items = [(name, value) for name, values in factors().items() for value in values]
    waiting = {pair for pair in pairs_in(items) if can_meet(dict(pair))}
    drawn = []
    while waiting:
        combination = dict(sorted(min(waiting, key=lambda pair: sorted(map(str, pair))), key=str))

        def news(item, combination=combination, waiting=waiting):
            return sum(frozenset([item, other]) in waiting for other in combination.items())

        rest = [items[k] for k in rng.permutation(len(items))]
        while rest and len(combination) < most:
            name, value = best = max(rest, key=news)
            rest.remove(best)
            if news(best) and name not in combination and can_meet(combination | {name: value}):
                combination[name] = value
        drawn.append(completed(combination))
        waiting -= pairs_in(drawn[-1].items())
    return drawn
