"""Progress of long loops, as a bar on a terminal."""

import logging
from collections.abc import Iterable, Sequence
from typing import Any, TypeVar

T = TypeVar("T")

log = logging.getLogger("missingdyn")

_QUIET_SECONDS = 0.3  # a shorter loop shows no bar


def progress_bar(items: Iterable[Any] | None = None, **options: Any) -> Any:
    from tqdm import tqdm

    return tqdm(items, leave=False, delay=_QUIET_SECONDS, disable=None, **options)


def track(items: Sequence[T], label: str | None) -> Iterable[T]:
    """The items, with a bar unless the label is None."""
    if label is None:
        return items
    return progress_bar(items, desc=label)
