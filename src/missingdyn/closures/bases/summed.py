"""Several bases on one delay vector, fitted in one regression."""

from collections.abc import Sequence

from missingdyn.closures.bases.pod import Pod
from missingdyn.closures.bases.protocol import Basis, Features, Request
from missingdyn.data.record import Record


class SummedBasis(Basis):
    """The linear terms come once, and each part adds what it has beyond those."""

    def __init__(self, parts: Sequence[Basis]) -> None:
        self.parts = list(dict.fromkeys(parts))
        self.name = " and ".join(part.name for part in self.parts)
        self.options = tuple({option for part in self.parts for option in part.options})
        self.ridge = max(part.ridge for part in self.parts)
        self.guarded = any(part.guarded for part in self.parts)
        self.baseline = any(part.baseline for part in self.parts)
        # A part with a method of its own is joined to the others only by the search.
        self.direct = any(part.direct for part in self.parts)
        self.tunable = any(part.tunable for part in self.parts)

    def obstacle(self, record: Record) -> str | None:
        return next(filter(None, (part.obstacle(record) for part in self.parts)), None)

    def features(self, request: Request) -> list[Features]:
        sets: list[Features] = [Pod.of(request.embedding, request.record)]
        for part in self.parts:
            if part.name != "pod":
                sets += part.beside_linear(request)
        return sets
