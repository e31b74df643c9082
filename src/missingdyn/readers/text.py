"""Text files: decode them, find the delimiter, and cut the lines into rows of cells.

A large table that goes on as its first lines do is left to the C parser of pandas.
"""

import csv
import re
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from statistics import mode
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from missingdyn._util.arrays import evenly
from missingdyn._util.errors import InputError, spelled
from missingdyn.readers.in_memory import floats_if_exact
from missingdyn.readers.names import MISSING, decimal_marks, is_data
from missingdyn.readers.rows import Row, apart_from_settings, table_of
from missingdyn.readers.table import Reading, Table

_LARGE_BYTES = 2**20  # below this, the careful way takes a fraction of a second
_HEAD_BYTES = 2**16
_MISSING = sorted({f(code) for code in MISSING for f in (str, str.upper, str.title)} | {"NaN"})

_RARE_DELIMITERS = ("\t", ";", "|")
_DELIMITERS = (*_RARE_DELIMITERS, ",", " ")
_COMMENT = ("#", "%", "!", "//", "@")
_UNICODE = ("utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32")
_WESTERN = ("cp1252", "latin_1")
_NARROW = {ord(sign) + 0xFEE0: sign for sign in "+-.0123456789"}  # full-width forms
_BRACKETED = re.compile(r'\(([-+.\deE]+(?: +[-+.\deE]+)+)\)|^\s*\((".*")\)\s*$')
_SAMPLED_LINES = 60
_ROWS_OF_NAMES = 500  # a header stands within so many
_LONGEST_CELL = 50  # lines; a quote that stays open longer is an inch sign or a typing error


def head_of(path: Path, options: Reading) -> str | None:
    """The first whole lines, if the file is large and in UTF-8."""
    if options.encoding or path.stat().st_size < _LARGE_BYTES:
        return None
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES).rpartition(b"\n")[0]
    try:
        return head.decode() if head and b"\x00" not in head else None
    except UnicodeError:
        return None


def read_large(path: Path, head: list[Row], delimiter: str, options: Reading) -> Table | None:
    """None as soon as anything is irregular; then the file is read cell by cell."""
    try:
        table = table_of(head, path, options, delimiter)
    except InputError:
        return None
    sample = table.dataset
    if "line" not in sample.coords or apart_from_settings(head)[1]:
        return None
    names = list(sample.data_vars)
    first = int(sample["line"][0])
    marks = decimal_marks(cell for row in head if row.line >= first for cell in row.cells)
    usual = {options.usual.decimal} if delimiter != "," else set()
    decimal = options.decimal or ("," if (marks or usual) == {","} else ".")
    frame = _parsed(path, delimiter, decimal, first)
    if frame is not None and frame.iloc[:, len(names) :].isna().all(axis=None):
        frame = frame.iloc[:, : len(names)]  # a separator ends every line
    if frame is None or frame.shape[1] != len(names) or frame.isna().all(axis=1).any():
        return None
    variables = {}
    for name, (_, column) in zip(names, frame.items(), strict=True):
        expected = sample[name]
        is_number = expected.dtype.kind in "fi"
        # Between spaces, an empty cell means that the row's other cells have moved.
        if is_number != (column.dtype.kind in "iufb") or (delimiter == " " and column.hasnans):
            return None
        if column.dtype.kind in "iu":
            values = floats_if_exact(column.to_numpy())
        elif is_number:
            values = column.to_numpy(float, na_value=np.nan)
        else:
            values = column.to_numpy(object, na_value="")
        # Without `fastpath`, xarray would look through all the text for dates.
        variables[name] = xr.Variable(("row",), values, expected.attrs, fastpath=True)
    lines = {"line": ("row", np.arange(first, first + len(frame)))}
    return table.holding(xr.Dataset(variables, lines))


def _parsed(path: Path, delimiter: str, decimal: str, first_line: int) -> pd.DataFrame | None:
    settings: dict[str, Any] = {
        "sep": r"\s+" if delimiter == " " else delimiter,
        "decimal": decimal,
        "header": None,
        "skiprows": first_line - 1,
        "skip_blank_lines": False,  # so that each row keeps its line's number
        "skipinitialspace": True,
        "na_values": _MISSING,
        "compression": None,
    }
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", pd.errors.DtypeWarning)
            return pd.read_csv(path, **settings)
    except (ValueError, pd.errors.DtypeWarning):
        return None


def read_text(path: Path, options: Reading, other_formats: Sequence[str]) -> Table:
    """`other_formats` are named if the file is no text."""
    head = head_of(path, options)
    if head is not None:
        rows, delimiter = _rows(head, path)
        if table := read_large(path, rows, delimiter, options):
            return table
    text, notes = _decoded(path, options.encoding, options.usual.encoding)
    if re.search(r"[\x00-\x08]", text):
        raise InputError(f"{path} is not text, nor {', '.join(other_formats)}. Convert it to one.")
    rows, delimiter = _rows(text, path)
    return table_of(rows, path, options, delimiter).noted(*notes)


def _decoded(path: Path, encoding: str | None, usual: str | None) -> tuple[str, list[str]]:
    """Also returns a note if a code page was guessed, which can garble a name but no number."""
    from charset_normalizer import from_bytes

    raw = path.read_bytes()
    notes = []
    if encoding is None:
        # Tables hold too little prose to tell all code pages apart, or to be judged as prose.
        candidates = [*_UNICODE, *([usual] if usual else _WESTERN)]
        found = from_bytes(raw, cp_isolation=candidates, threshold=np.inf).best()
        encoding = found.encoding if found else "utf_8"
        if encoding not in _UNICODE:
            advice = f"give {spelled('encoding')} if names look wrong"
            notes.append(f"not UTF-8: read as {encoding}; {advice}")
    try:
        text = raw.decode(encoding)
    except LookupError as error:
        raise InputError(f"{encoding!r} is not an encoding. Try cp1252 or cp1251.") from error
    except UnicodeError as error:
        message = f"{path} is not in {encoding}. Give another {spelled('encoding')}."
        raise InputError(message) from error
    return text, notes


def _rows(text: str, path: Path) -> tuple[list[Row], str]:
    """The cells of each line that is not empty, and the delimiter that parts them."""
    lines = re.split(r"\r\n|\n|\r", text.lstrip("\ufeff").translate(_NARROW).rstrip("\x1a"))
    numbered = [(number, _unbracketed(line)) for number, line in _joined(lines)]
    delimiter = _delimiter([line for _, line in numbered])
    rows: list[Row] = []
    for number, line in numbered:
        comment = _is_comment(line)
        bare = line.lstrip("#%!/ ") if comment else line
        try:
            parts = _split(bare, delimiter)
        except csv.Error as error:
            raise InputError(f"{path}, line {number}: {error}. Correct the line.") from error
        if any(parts) or line.strip() == '""':
            may_be_names = delimiter == " " and len(rows) < _ROWS_OF_NAMES
            aligned = re.split(r" {2,}|\t+", bare.strip()) if may_be_names else []
            rows.append(Row(number, parts, line.strip() if comment else None, aligned))
    return rows, delimiter


def _unbracketed(line: str) -> str:
    """Without the brackets of a vector, such as (1 0 2), or of a whole line of quoted names."""
    if "(" not in line or _is_comment(line):
        return line
    plain = _BRACKETED.sub(lambda found: found[1] or found[2], line)
    return plain if plain == line else _unbracketed(plain)  # vectors may be nested


def _is_comment(line: str) -> bool:
    is_missing_value = re.match(r"#(n/a|div/0!|value!|num!)", line, re.IGNORECASE)
    return line.lstrip().startswith(_COMMENT) and not is_missing_value


def _joined(lines: Sequence[str]) -> Iterator[tuple[int, str]]:
    """Each line with its number. A quoted cell that goes on over several lines joins them."""
    first = 0
    while first < len(lines):
        stop = first + 1
        line = lines[first]
        if line.count('"') % 2 and re.search(r'(^|[,;\t|] ?)"([^"]|"")*$', line):
            later = range(stop, min(stop + _LONGEST_CELL, len(lines)))
            stop = next((k + 1 for k in later if lines[k].count('"') % 2), stop)
        yield first + 1, " ".join(lines[first:stop])
        first = stop


def _split(line: str, delimiter: str) -> list[str]:
    if '"' not in line:
        parts = line.split(None if delimiter == " " else delimiter)
    else:
        line = line.replace("\t", " ").strip() if delimiter == " " else line
        parts = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    return [part.strip().strip("'\u200b") for part in parts]


def _delimiter(lines: Sequence[str]) -> str:
    """The one that turns the largest share of the text into values."""
    filled = [line for line in lines if line.strip() and not line.lstrip().startswith(_COMMENT)]
    sample = [filled[k][:20_000] for k in evenly(np.arange(len(filled)), _SAMPLED_LINES)]
    sample = sample[len(sample) // 4 :]  # the first lines may be titles
    has_tabs = any("\t" in line for line in sample)  # which may be mixed with spaces

    def merit(delimiter: str) -> tuple[bool, float, bool]:
        split = [_split(line, delimiter) for line in sample]
        width = mode(map(len, split))
        share = float(np.mean([is_data(cell) for row in split for cell in row]))
        # A tab, semicolon or bar on every line is there for nothing else, unless cells hold spaces.
        certain = delimiter in _RARE_DELIMITERS and share >= 0.5
        is_whole = share == 1 and (certain or (delimiter == " " and has_tabs))
        return width > 1 and share > 0, 1.0 if certain else round(share, 1), is_whole

    return max(_DELIMITERS, key=merit) if sample else ","
