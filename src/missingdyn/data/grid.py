"""Sites that obey one law, and which site is whose neighbour."""

from dataclasses import dataclass
from itertools import product
from math import prod
from typing import Any

import numpy as np

from missingdyn.support.arrays import Floats, Ints
from missingdyn.support.schema import part, stored


@part("grid")
@dataclass(frozen=True)
class Grid:
    """A line or a plane. Sites are numbered as NumPy flattens an array of this shape."""

    shape: tuple[int, ...] = stored("shape")
    periodic: tuple[bool, ...] = stored("periodic")

    @classmethod
    def ring(cls, sites: int) -> "Grid":
        return cls((sites,), (True,))

    @property
    def sites(self) -> int:
        return prod(self.shape)

    @property
    def widest_reach(self) -> int:
        """The most neighbours on each side at which no site is met twice."""
        return (min(self.shape) - 1) // 2

    def as_field(self, values: Floats, fill: float = 0.0) -> Floats:
        """From (..., site) to (..., *shape)."""
        return values.reshape(*values.shape[:-1], *self.shape)

    def stencil(self, reach: int) -> list[tuple[int, ...]]:
        """The offsets of the sites that are at most `reach` moves along the axes away."""
        offsets = product(range(-reach, reach + 1), repeat=len(self.shape))
        return [offset for offset in offsets if sum(map(abs, offset)) <= reach]

    def sources(self, offsets: Ints) -> Ints:
        """The site at each offset from each site, (offset, site). Beyond an edge, the last one."""
        modes: Any = tuple("wrap" if periodic else "clip" for periodic in self.periodic)
        moved = self._places()[:, None, :] + offsets.T[:, :, None]
        return np.asarray(np.ravel_multi_index(tuple(moved), self.shape, mode=modes))

    def edge_classes(self, reach: int) -> tuple[Ints, list[Ints]]:
        """The sites further than `reach` from every edge, and the rest by how they face one."""
        overhang = np.zeros((len(self.shape), self.sites), np.int64)
        for axis, place in enumerate(self._places()):
            if not self.periodic[axis]:
                last = self.shape[axis] - 1
                overhang[axis] = np.maximum(place + reach - last, 0) - np.maximum(reach - place, 0)
        kinds, kind = np.unique(overhang, axis=1, return_inverse=True)
        edges = [np.flatnonzero(kind == k) for k in np.flatnonzero(kinds.any(axis=0))]
        return np.flatnonzero(~overhang.any(axis=0)), edges

    def _places(self) -> Ints:
        return np.indices(self.shape).reshape(len(self.shape), -1)
