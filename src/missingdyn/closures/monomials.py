"""Polynomials in the entries of z, written out as sums of plain products."""

from collections.abc import Iterable, Sequence

from missingdyn.support.arrays import Floats

Tap = tuple[int, ...]  # a channel, a lag, and an offset on each axis
# From the sorted factors of each product to its coefficient, or to one for each output.
Polynomial = dict[tuple[Tap, ...], float | Floats]


def constant(value: float | Floats) -> Polynomial:
    return {(): value}


def affine(taps: Sequence[Tap], weights: Iterable[float], offset: float | Floats) -> Polynomial:
    """offset + Σ weight × tap."""
    parts = [constant(offset)]
    for tap, weight in zip(taps, weights, strict=True):
        parts.append({(tap,): weight})
    return sum_of(parts)


def sum_of(parts: Iterable[Polynomial]) -> Polynomial:
    total: Polynomial = {}
    for part in parts:
        for taps, weight in part.items():
            total[taps] = total.get(taps, 0.0) + weight
    return total


def product_of(left: Polynomial, right: Polynomial) -> Polynomial:
    parts: list[Polynomial] = []
    for left_taps, left_weight in left.items():
        for right_taps, right_weight in right.items():
            taps = tuple(sorted(left_taps + right_taps))
            parts.append({taps: left_weight * right_weight})
    return sum_of(parts)
