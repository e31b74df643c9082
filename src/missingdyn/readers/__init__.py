"""Read a user's file into a dataset whose time dimension is called `time`."""

from collections.abc import Sequence
from pathlib import Path

import xarray as xr

from missingdyn.errors import InputError
from missingdyn.readers import binary, text
from missingdyn.readers.sentinels import declare
from missingdyn.readers.time_axis import with_time
from missingdyn.storage import PathLike


def read(
    path: PathLike,
    *,
    time: str | None = None,
    missing: Sequence[float] | float | str = (),
    decimal: str | None = None,
    dates: str | None = None,
    encoding: str | None = None,
) -> xr.Dataset:
    """Read netCDF, HDF5, .mat, .npy, .npz or text. The options settle what a file leaves open.

    Args:
        time: The variable or dimension that is time; "none" if rows are simply consecutive.
        missing: Numbers that stand for missing values; "none" if every number is real.
        decimal: The decimal mark of a text file, "." or ",".
        dates: "day-first" or "month-first", for dates such as 01/02/2024.
        encoding: The code page of a text file that is not Unicode.
    """
    for name, value, allowed in (
        ("decimal", decimal, (".", ",")),
        ("dates", dates, ("day-first", "month-first")),
    ):
        if value is not None and value not in allowed:
            raise InputError(f"{name} must be {allowed[0]!r} or {allowed[1]!r}, not {value!r}.")
    try:
        with open(path, "rb") as file:
            head = file.read(1024)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    dataset = binary.read(Path(path), head)
    if dataset is None:
        dataset = text.read(Path(path), decimal, encoding)
    dataset.attrs["source"] = str(path)
    return declare(with_time(dataset, time, dates), missing)
