"""The cosine and the sine of each angle, which stand for it in z, since they do not jump."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from missingdyn.closures.signals import Signal
from missingdyn.data.record import Record
from missingdyn.support.arrays import Floats, Ints
from missingdyn.support.c_source import CSource
from missingdyn.support.schema import part, stored

_ANGLE_C = """
static void write_waves(double *out, const double *present, int count, const int *reads,
                        const double *turns) {
    for (int i = 0; i < count * SITES; i++) {
        const int k = i / SITES, site = i % SITES;
        const double radians = TWO_PI / turns[k] * present[reads[k] * SITES + site];
        out[2 * k * SITES + site] = cos(radians);
        out[(2 * k + 1) * SITES + site] = sin(radians);
    }
}
"""


@part("angle signal")
@dataclass(frozen=True)
class AngleWaves(Signal):
    """Two channels for each angle that it `reads`. `turns` are the lengths of their circles."""

    first: int = stored("first")
    reads: Ints = stored("reads", "angle", whole=True)
    turns: Floats = stored("turns", "angle")

    @classmethod
    def of(cls, record: Record) -> list[Signal]:
        """One, or none if the record has no angles."""
        angles = record.rules.angles
        reads = np.array([a.channel for a in angles])
        turns = np.array([a.turn for a in angles])
        if angles:
            return [cls(record.cycle_channels.stop, reads, turns)]
        return []

    @property
    def size(self) -> int:
        return 2 * len(self.reads)

    def names(self, known: Sequence[str]) -> list[str]:
        return [f"{wave} {known[channel]}" for channel in self.reads for wave in ("cos", "sin")]

    def sensed(self, present: Floats, state: Floats) -> tuple[Floats, Floats]:
        radians = 2 * np.pi / self.turns[:, None, None] * present[self.reads]
        waves = np.stack([np.cos(radians), np.sin(radians)], axis=1)
        return waves.reshape(self.size, *present.shape[1:]), state

    def c_code(self, c: CSource) -> str:
        c.define(_ANGLE_C)
        out = f"present + {self.first} * SITES"
        return c.call("write_waves", out, "present", len(self.reads), self.reads, self.turns)
