"""A table from names to classes, for the extension points."""

from collections.abc import Iterator, Mapping
from importlib import import_module
from typing import Any


class Registry(Mapping[str, Any]):
    """Each entry is "module:name", of a class or a function. It is imported on first use."""

    def __init__(self, entries: dict[str, str]) -> None:
        self.entries = entries

    def __getitem__(self, name: str) -> Any:
        module, _, attribute = self.entries[name].partition(":")
        found = getattr(import_module(module), attribute)
        return found() if isinstance(found, type) else found

    def __contains__(self, name: object) -> bool:
        return name in self.entries

    def __iter__(self) -> Iterator[str]:
        return iter(self.entries)

    def __len__(self) -> int:
        return len(self.entries)
