"""Array types, spans of indices, and seeded random streams. A state is (channel, site, member)."""

import hashlib
from collections.abc import Iterator, Sequence
from math import ceil

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Span = tuple[int, int]  # the first index, and the one after the last

# A divisor that stands in for zero, so that 0 / 0 comes out as 0.
TINY = 1e-300
_PIECES = 32  # enough to visit every regime of a record, and few enough to be cheap


def runs_of(mask: ArrayLike) -> list[Span]:
    """The spans over which `mask` is true."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False)).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))


def chunks(spans: Sequence[Span], size: int) -> Iterator[Span]:
    for start, stop in spans:
        for first in range(start, stop, size):
            yield first, min(first + size, stop)


def length_of(spans: Sequence[Span]) -> int:
    return sum(stop - start for start, stop in spans)


def within(spans: Sequence[Span], first: int, stop: int) -> list[Span]:
    """The parts of the spans that lie from `first` up to `stop`."""
    return [(max(a, first), min(b, stop)) for a, b in spans if a < stop and b > first]


def times_in(spans: Sequence[Span], most: int | None = None) -> Ints:
    """The indices in the spans; at most `most`, spread evenly."""
    starts, stops = np.array(spans, dtype=np.int64).reshape(-1, 2).T
    ends = np.cumsum(np.maximum(stops - starts, 0))
    count = int(ends.max(initial=0))
    places = np.arange(count) if most is None else _spread_over(count, most)
    return places + (stops - ends)[np.searchsorted(ends, places, "right")]


def thinned(spans: Sequence[Span], most: int) -> list[Span]:
    """About `most` of their indices, in unbroken pieces that are spread evenly."""
    if length_of(spans) <= most:
        return list(spans)
    pieces = list(chunks(spans, max(1, most // _PIECES)))
    count = max(1, round(len(pieces) * most / length_of(spans)))
    return [pieces[k] for k in evenly(np.arange(len(pieces)), count)]


def evenly(items: Ints, most: int) -> Ints:
    return items[_spread_over(len(items), most)]


def _spread_over(count: int, most: int) -> Ints:
    return np.linspace(0, count - 1, min(most, count)).round().astype(int)


def multiples(step: float, counts: Ints) -> Floats:
    """To 12 digits, so that three steps of 0.1 are labelled 0.3, in any unit."""
    return np.array([float(f"{step * count:.12g}") for count in counts])


def next_odd(number: int) -> int:
    return number if number % 2 else number + 1


def rounded_up(count: int, multiple: int) -> int:
    return ceil(count / multiple) * multiple


def power_of_two_above(number: int) -> int:
    return 2 ** number.bit_length()


def psd_root(matrices: Floats) -> Floats:
    """The Hermitian square root of each matrix, after raising negative eigenvalues to zero."""
    if matrices.shape[-1] == 1:
        return np.sqrt(np.maximum(matrices.real, 0.0))
    values, vectors = np.linalg.eigh(matrices)
    roots = np.sqrt(np.maximum(values, 0.0))
    return (vectors * roots[..., None, :]) @ vectors.conj().mT


def stream(seed: int, *identity: object) -> np.random.Generator:
    digest = hashlib.sha256("/".join(map(str, identity)).encode()).digest()
    return np.random.default_rng([seed, int.from_bytes(digest[:16], "little")])
