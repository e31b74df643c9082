"""Sites that obey one law, and which site is whose neighbour."""

from dataclasses import dataclass
from functools import cached_property
from itertools import product
from math import prod
from typing import Any

import numpy as np

from missingdyn.support.arrays import Floats, Ints
from missingdyn.support.schema import part, stored


@part("grid")
@dataclass(frozen=True)
class Grid:
    """Cells are numbered as NumPy flattens this shape. Those that are not `masked` are sites."""

    shape: tuple[int, ...] = stored("shape")
    periodic: tuple[bool, ...] = stored("periodic")
    masked: tuple[int, ...] = stored("masked", default=())

    @classmethod
    def ring(cls, sites: int) -> "Grid":
        return cls((sites,), (True,))

    @property
    def sites(self) -> int:
        return prod(self.shape) - len(self.masked)

    @property
    def wraps(self) -> bool:
        """Whether it has no edge at all."""
        return all(self.periodic) and not self.masked

    @property
    def has_waves(self) -> bool:
        """Whether fields on it have a Fourier transform along some axis."""
        return any(self.periodic) and not self.masked

    @cached_property
    def cells(self) -> Ints:
        """That of each site."""
        return np.delete(np.arange(prod(self.shape)), self.masked)

    @cached_property
    def places(self) -> Ints:
        """(axis, site)."""
        return np.array(np.unravel_index(self.cells, self.shape))

    @cached_property
    def across(self) -> Ints:
        """The site across each site's upper face, (axis, site); -1 where that is a wall."""
        beyond = self.sources(np.eye(len(self.shape), dtype=np.int64))
        return np.where(beyond == np.arange(self.sites), -1, beyond)

    def divergence(self, flux: Floats, axis: int) -> Floats:
        """What each site gains if `flux`, (channel, site, ...), comes in through its upper face."""
        inner = np.flatnonzero(self.across[axis] >= 0)
        gains = np.zeros_like(flux)
        gains[:, inner] = passing = flux[:, inner]
        gains[:, self.across[axis, inner]] -= passing
        return gains

    @property
    def widest_reach(self) -> int:
        """The most neighbours on each side at which no site is met twice."""
        return (min(self.shape) - 1) // 2

    def as_field(self, values: Floats, fill: float = 0.0) -> Floats:
        """From (..., site) to (..., *shape), with `fill` in the masked cells."""
        if self.masked:
            whole = np.full((*values.shape[:-1], prod(self.shape)), fill)
            whole[..., self.cells] = values
            values = whole
        return values.reshape(*values.shape[:-1], *self.shape)

    def stencil(self, reach: int) -> list[tuple[int, ...]]:
        """The offsets of the sites that are at most `reach` moves along the axes away."""
        offsets = product(range(-reach, reach + 1), repeat=len(self.shape))
        return [offset for offset in offsets if sum(map(abs, offset)) <= reach]

    def sources(self, offsets: Ints) -> Ints:
        """The site at each offset from each site, (offset, site).

        Beyond an edge it is the last one, and in place of a masked cell the site itself.
        """
        modes: Any = tuple("wrap" if periodic else "clip" for periodic in self.periodic)
        moved = self.places[:, None, :] + offsets.T[:, :, None]
        cells = np.asarray(np.ravel_multi_index(tuple(moved), self.shape, mode=modes))
        if not self.masked:
            return cells
        sites = np.searchsorted(self.cells, cells)
        return np.where(np.isin(cells, self.masked), np.arange(self.sites), sites)

    def edge_classes(self, reach: int) -> tuple[Ints, list[Ints]]:
        """The sites further than `reach` from every edge, and the rest by how they face one."""
        overhang = np.zeros((len(self.shape), self.sites), np.int64)
        for axis, place in enumerate(self.places):
            if not self.periodic[axis]:
                last = self.shape[axis] - 1
                overhang[axis] = np.maximum(place + reach - last, 0) - np.maximum(reach - place, 0)
        if self.masked:
            offsets = np.array([offset for offset in self.stencil(reach) if any(offset)])
            overhang = np.vstack([overhang, self.sources(offsets) == np.arange(self.sites)])
        kinds, kind, counts = np.unique(overhang, axis=1, return_inverse=True, return_counts=True)
        # Between close coasts no site may be clear of them all, and then the commonest kind leads.
        inner = np.lexsort((-counts, kinds.any(axis=0)))[0]
        edges = [np.flatnonzero(kind == k) for k in range(len(counts)) if k != inner]
        return np.flatnonzero(kind == inner), edges
