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
