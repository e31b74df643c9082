"""Tables with a row for each year and a column for each month, as climate indices are published."""

from pathlib import Path

import numpy as np
import xarray as xr

from missingdyn.files import cells
from missingdyn.files.choices import Reading, choices_in, with_choices
from missingdyn.files.notes import noted, notes_of
from missingdyn.support.errors import InputError, spelled

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_SEASONS = ("djf", "jfm", "fma", "mam", "amj", "mjj", "jja", "jas", "aso", "son", "ond", "ndj")
_EARLIEST_YEAR = 1500  # below this, an unnamed first column is more likely a counter
# Twelve different quantities would differ more in their spread than the months of one do.
_MOST_SPREAD_RATIO = 10


def unfolded(
    table: xr.Dataset, below: list[list[str]], options: Reading, path: Path
) -> xr.Dataset | None:
    """One monthly variable, called `value`; None if the table is not of this kind."""
    names = [str(name) for name in table.data_vars]
    asked = options.table == "year-by-month"
    if options.table == "plain" or (options.time is not None and not asked):
        return None
    if len(names) < 13 or not _has_years(table, names):
        if asked:
            raise InputError(
                f"{path} has no column of rising years followed by twelve of numbers. Leave out "
                f"{spelled('table')}."
            )
        return None
    years = table[names[0]].values.astype(int)
    values = np.stack([table[name].values for name in names[1:13]], axis=1)
    if not (asked or _are_months(names, years, values)):
        return None
    months = (12 * (years[:, None] - 1970) + np.arange(12)).ravel()
    rest = _unfinished_year(below, years[-1] + 1)
    months = np.concatenate([months, months[-1] + 1 + np.arange(len(rest))])
    dates = months.astype("datetime64[M]").astype("datetime64[s]")
    dataset = xr.Dataset({"value": ("time", np.append(values, rest))}, {"time": dates})
    # NOAA writes the code for a missing value alone on the line below the table.
    codes = [row[0] for row in below[:2] if len(row) == 1 and cells.is_number(row[0])]
    dataset.attrs["declared_missing"] = cells.numbers(codes, ".")
    note = f"took each row for a year of months; otherwise give {spelled('table', 'plain')}"
    dataset = with_choices(dataset, **vars(choices_in([table])))
    return noted(dataset, *notes_of(table), *([] if asked else [note]))


def _has_years(table: xr.Dataset, names: list[str]) -> bool:
    if any(table[name].dtype.kind != "f" for name in names[:13]):
        return False
    years = table[names[0]].values
    return bool((years % 1 == 0).all() and (np.diff(years) > 0).all() and 0 < years[0] < 3000)


def _are_months(names: list[str], years: np.ndarray, values: np.ndarray) -> bool:
    stems = tuple(name.lower()[:3] for name in names[1:13])
    if stems in (_MONTHS, _SEASONS):
        return True
    are_years = years[0] >= _EARLIEST_YEAR and (np.diff(years) == 1).all()
    if not are_years or len(names) > 14 or not all(name.isdigit() for name in names[1:13]):
        return False
    low, high = np.nanquantile(values, [0.25, 0.75], axis=0)
    return bool((high - low).max() <= _MOST_SPREAD_RATIO * (high - low).min())


def _unfinished_year(below: list[list[str]], year: int) -> np.ndarray:
    is_short_row = below and below[0][0] == str(year) and all(map(cells.is_number, below[0]))
    return cells.numbers(below[0][1:13] if is_short_row else [], ".")
