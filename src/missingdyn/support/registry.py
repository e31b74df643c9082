"""A table from names to parts, for the extension points."""

from collections.abc import Iterator, Mapping
from functools import cached_property
from importlib import import_module, metadata
from typing import Any

from missingdyn.support.errors import InputError


class Registry(Mapping[str, Any]):
    """Each entry is "module:name", of a class or a function. It is imported on first use."""

    def __init__(self, entries: dict[str, str]) -> None:
        self.entries = entries

    def __getitem__(self, name: str) -> Any:
        found = _imported(self.entries[name])
        return found() if isinstance(found, type) else found

    def __contains__(self, name: object) -> bool:
        return name in list(self)

    def __iter__(self) -> Iterator[str]:
        return iter(self.entries)

    def __len__(self) -> int:
        return len(list(iter(self)))


class OpenRegistry(Registry):
    """It also has the entry points of a `group`, and takes a user's object in place of a name.

    `adapter` names the class that makes a part of either.
    """

    def __init__(self, entries: dict[str, str], group: str, adapter: str) -> None:
        super().__init__(entries)
        self._group = group
        self._adapter = adapter

    def __getitem__(self, name: Any) -> Any:
        if not isinstance(name, str):
            return _imported(self._adapter)(name)
        if name in self.entries:
            return super().__getitem__(name)
        point = self._installed[name]
        try:
            code = point.load()
        except Exception as error:  # another package can fail in any way
            raise InputError(
                f"{name!r} is installed, but {point.value} cannot be loaded: {error}. Repair or "
                "remove its package."
            ) from error
        return _imported(self._adapter)(code, name)

    def __iter__(self) -> Iterator[str]:
        return iter(self.entries | self._installed)

    @cached_property
    def _installed(self) -> dict[str, Any]:
        return {point.name: point for point in metadata.entry_points(group=self._group)}


def _imported(entry: str) -> Any:
    module, _, attribute = entry.partition(":")
    return getattr(import_module(module), attribute)
