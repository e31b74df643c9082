"""Open what format 3 stored. It lacks only the choices of how the data were read."""

from typing import Any

from missingdyn.data.layout import NO_UNITS, UNKNOWN_UNITS
from missingdyn.data.modes import AMPLITUDE

_UNSTATED = (NO_UNITS, f"{NO_UNITS} per unit time")


def forget_unstated_units(node: Any) -> None:
    """Up to format 3, a variable whose data stated no units was stored as a pure number."""
    if isinstance(node, list):
        for item in node:
            forget_unstated_units(item)
    elif isinstance(node, dict) and "fields" in node:
        fields = node["fields"]
        is_unstated = node["part"] == "variable" and fields["units"] in _UNSTATED
        if is_unstated and fields["long_name"] != AMPLITUDE:  # which is truly a pure number
            fields["units"] = UNKNOWN_UNITS
        forget_unstated_units(list(fields.values()))
