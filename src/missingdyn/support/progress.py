"""Progress of long loops: a bar on a terminal, a line every few seconds in a log."""

import logging
import sys
import time
from collections.abc import Iterator, Sequence
from typing import TypeVar

T = TypeVar("T")
log = logging.getLogger("missingdyn")
_SECONDS_BETWEEN_LINES = 10.0


def track(items: Sequence[T], label: str | None) -> Iterator[T]:
    """Yield the items and report progress under `label`; silent if that is None."""
    if label is None:
        yield from items
    elif sys.stderr.isatty():
        from tqdm import tqdm

        yield from tqdm(items, desc=label, leave=False, delay=0.3)
    else:
        reported = time.monotonic()
        for done, item in enumerate(items):
            if time.monotonic() - reported > _SECONDS_BETWEEN_LINES:
                log.info("%s: %d of %d", label, done, len(items))
                reported = time.monotonic()
            yield item


class Meter:
    """Progress of work whose length is not known beforehand, with a remark on how it stands."""

    def __init__(self, unit: str) -> None:
        from tqdm import tqdm

        self._bar = tqdm(unit=f" {unit}", leave=False, delay=0.3, disable=not sys.stderr.isatty())
        self._unit = unit
        self._done = 0
        self._reported = time.monotonic()

    def advance(self, count: int, label: str, remark: str) -> None:
        self._done += count
        self._bar.set_description(label, refresh=False)
        self._bar.set_postfix_str(remark, refresh=False)
        self._bar.update(count)
        if self._bar.disable and time.monotonic() - self._reported > _SECONDS_BETWEEN_LINES:
            log.info("%s: %d %s so far; %s", label, self._done, self._unit, remark)
            self._reported = time.monotonic()

    def close(self) -> None:
        self._bar.close()
