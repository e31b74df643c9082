"""Find, read and merge the config files. It is quick to import, for `missingdyn reproduce`."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import yaml

from missingdyn._util.errors import InputError

# Limits, far above real use. Aliases count each time that they are used.
_MOST_BYTES = 2**20
_MOST_ENTRIES = 200_000
_DEEPEST = 20


def workflow_root() -> Path:
    """The copy inside a wheel, or else the checkout of an editable install."""
    packaged = Path(__file__).parents[1] / "_workflow"
    if packaged.is_dir():
        return packaged
    return Path(__file__).parents[3]


def read_config(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            content = file.read(_MOST_BYTES + 1)
        if len(content) > _MOST_BYTES:
            raise InputError(f"The config file {path} is over 1 MB. Check the path.")
        settings = yaml.safe_load(content)
    except (OSError, yaml.YAMLError, RecursionError) as error:
        cause = getattr(error, "strerror", None) or " ".join(str(error).split())
        raise InputError(f"Cannot read the config file {path}: {cause}. Correct it.") from error
    if not isinstance(settings, dict):
        raise InputError(f"{path} holds no settings. Write them as `key: value` lines.")
    check_size(settings)
    return settings


def check_size(settings: Mapping[str, Any]) -> None:
    """Level by level, so that aliases of aliases are refused before they are written out."""
    level: list[Any] = [settings]
    for _ in range(_DEEPEST):
        nested = [each for each in level if isinstance(each, Mapping | list)]
        if not nested:
            return
        if sum(map(len, nested)) > _MOST_ENTRIES:
            break
        items = (each.values() if isinstance(each, Mapping) else each for each in nested)
        level = [item for each in items for item in each]
    raise InputError(
        f"The config has over {_MOST_ENTRIES:,} entries or {_DEEPEST} levels, with its aliases "
        "written out. Make it smaller."
    )


def merged(settings: Any, changes: Any) -> Any:
    """Key by key, as Snakemake merges them."""
    if not isinstance(settings, Mapping) or not isinstance(changes, Mapping):
        return changes
    return {**settings} | {key: merged(settings.get(key), changes[key]) for key in changes}
