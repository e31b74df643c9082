"""Tables as CSV and Markdown, in which text stays text and labels keep every digit."""

import math
import re
from collections.abc import Collection

import pandas as pd

from missingdyn.support.outputs import IsOurs, PathLike, made_by_the_workflow, write_text


def write_csv(
    table: pd.DataFrame,
    path: PathLike,
    digits: int = 6,
    labels: Collection[str] = (),
    is_ours: IsOurs = made_by_the_workflow,
) -> None:
    """Numbers are rounded to `digits`, except in the columns that hold `labels` or times."""

    def inert(cell: object) -> object:
        """A spreadsheet would run text that starts as a formula does."""
        if isinstance(cell, str) and cell.startswith(tuple("=+-@\t\r")):
            return f"'{cell}"
        return cell

    safe = table.rename(columns=inert)
    for name in safe.select_dtypes(exclude="number"):
        safe[name] = safe[name].map(inert)
    for name in safe.select_dtypes("floating"):
        if name in labels:
            safe[name] = safe[name].map(_in_full, na_action="ignore")
    text = safe.to_csv(index=False, float_format=f"%.{digits}g", lineterminator="\n")
    write_text(text, path, is_ours)


def _in_full(number: float) -> str:
    """With every digit that is not rounding: 0.1 + 0.2 is written as 0.3."""
    if number.is_integer():
        return str(int(number))
    short = f"{number:.15g}"
    if abs(float(short) - number) <= 2 * math.ulp(number):
        return short
    return repr(float(number))


def markdown(table: pd.DataFrame) -> str:
    rows = [list(table.columns), ["---"] * table.shape[1], *table.to_numpy().tolist()]
    cells = ([re.sub(r"([|<*`])", r"\\\1", str(cell)) for cell in row] for row in rows)
    return "".join(f"| {' | '.join(row)} |\n" for row in cells)
