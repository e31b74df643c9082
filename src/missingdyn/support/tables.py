"""Tables as CSV and Markdown, in which text stays text."""

import re

import pandas as pd

from missingdyn.support.storage import PathLike, write_text


def write_csv(table: pd.DataFrame, path: PathLike, digits: int = 6) -> None:
    def inert(cell: object) -> object:
        """A spreadsheet would run text that starts as a formula does."""
        return f"'{cell}" if isinstance(cell, str) and cell.startswith(tuple("=+-@\t\r")) else cell

    safe = table.rename(columns=inert)
    for name in safe.select_dtypes(exclude="number"):
        safe[name] = safe[name].map(inert)
    write_text(safe.to_csv(index=False, float_format=f"%.{digits}g", lineterminator="\n"), path)


def markdown(table: pd.DataFrame) -> str:
    rows = [list(table.columns), ["---"] * table.shape[1], *table.to_numpy().tolist()]
    cells = ([re.sub(r"([|<*`])", r"\\\1", str(cell)) for cell in row] for row in rows)
    return "".join(f"| {' | '.join(row)} |\n" for row in cells)
