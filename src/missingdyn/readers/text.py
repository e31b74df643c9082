"""Text files: decode them, find the delimiter, and cut the lines into rows of cells.

Of a long table, only the two ends are looked at so. Its rows are left to the C parser of pandas.
"""

import csv
import re
import warnings
from collections.abc import Iterator, Sequence
from io import BytesIO
from pathlib import Path
from statistics import mode
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from missingdyn._util.arrays import evenly
from missingdyn._util.errors import InputError, spelled
from missingdyn.readers.in_memory import floats_if_exact
from missingdyn.readers.missing_values import marks_for
from missingdyn.readers.names import MISSING, is_data
from missingdyn.readers.rows import Row, apart_from_settings, table_of
from missingdyn.readers.table import Reading, Table

_END = 2**14  # characters at each end of a long text, rounded up to whole lines
_FEWEST_LINES = 3  # at each end
_MISSING = {spell(code) for code in MISSING - {"none"} for spell in (str, str.upper, str.title)}

_RARE_DELIMITERS = ("\t", ";", "|")
_DELIMITERS = (*_RARE_DELIMITERS, ",", " ")
_COMMENT = ("#", "%", "!", "//", "@")
_UNICODE = ("utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32")
_WESTERN = ("cp1252", "latin_1")
_NARROW = {ord(sign) + 0xFEE0: sign for sign in "+-.0123456789"}  # full-width forms
_BRACKETED = re.compile(r'\(([-+.\deE]+(?: +[-+.\deE]+)+)\)|^\s*\((".*")\)\s*$')
_SAMPLED_LINES = 60
_LONGEST_SAMPLE = 500  # characters of a line
_ROWS_OF_NAMES = 500  # a header stands within so many
_LONGEST_CELL = 50  # lines; a quote that stays open longer is an inch sign or a typing error


def _read_long(text: str, path: Path, options: Reading) -> Table | None:
    """None if the text is short, or if its middle does not go on as its ends do."""
    head_end = text.find("\n", _END)
    tail_start = text.rfind("\n", 0, len(text) - _END)
    for _ in range(_FEWEST_LINES):
        head_end = text.find("\n", head_end + 1) if head_end > 0 else -1
        tail_start = text.rfind("\n", 0, max(tail_start, 0))
    if not 0 < 2 * head_end < tail_start:
        return None
    if "\r" in text[:head_end].replace("\r\n", ""):  # its lines would be counted otherwise
        return None
    rows, delimiter = _rows(text[:head_end] + text[tail_start:], path)
    try:
        table = table_of(rows, path, options, delimiter)
    except InputError:
        return None
    if "line" not in table.dataset.coords or apart_from_settings(rows)[1]:
        return None
    lines = table.dataset["line"].values
    head = text[:head_end].split("\n")
    tail = text[tail_start + 1 :].split("\n")
    if not lines[0] < len(head) < lines[-1]:
        return None
    above = sum(len(line) + 1 for line in head[: lines[0] - 1])
    below = sum(len(line) + 1 for line in tail[lines[-1] - len(head) :])
    usual = options.usual.decimal if delimiter != "," else None
    decimal = options.decimal or table.choices.decimal or usual or "."
    columns = _parsed(text[above : len(text) - below], table, delimiter, decimal, options)
    if columns is None:
        return None
    frame, variables = columns
    return table.holding(xr.Dataset(variables, {"line": ("row", lines[0] + frame.to_numpy())}))


def _parsed(
    body: str, ends: Table, delimiter: str, decimal: str, options: Reading
) -> tuple[pd.Index, dict[Any, xr.Variable]] | None:
    """The place of each row among the lines, and its columns as the `ends` have them."""
    is_number = [variable.dtype.kind in "fi" for variable in ends.variables.values()]
    marks = marks_for(options)
    codes = [mark for mark in ends.choices.missing if isinstance(mark, str)]
    if codes and options.inputs:  # the same code in an input must be refused
        return None
    settings: dict[str, Any] = {
        "sep": r"\s+" if delimiter == " " else delimiter,
        "decimal": decimal,
        "header": None,
        "dtype": {k: object for k, holds in enumerate(is_number) if not holds} or None,
        "skip_blank_lines": False,  # so that each row keeps its line's number
        "skipinitialspace": True,
        "na_values": [*_MISSING, "NaN", *codes, *(marks[1] if marks else ())],
        "keep_default_na": False,
    }
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", pd.errors.DtypeWarning)
            frame = pd.read_csv(BytesIO(body.encode()), **settings)
    except (ValueError, pd.errors.DtypeWarning):
        return None
    arrays = [column.to_numpy() for _, column in frame.items()]
    kinds = [array.dtype.kind in "iufb" for array in arrays]
    spare = arrays[len(is_number) :]  # a separator may end every line
    if kinds[: len(is_number)] != is_number or not all(pd.isna(each).all() for each in spare):
        return None
    is_blank = pd.isna(arrays[is_number.index(True) if any(is_number) else 0])
    if is_blank.any():
        gaps = frame[is_blank]
        is_blank[is_blank] = gaps.isna().all(axis=1)
        words = gaps.iloc[:, 0].dropna().astype(str)
        if (
            words.str.startswith(_COMMENT).any()
            or not words[gaps.count(axis=1) < 2].map(is_data).all()
        ):
            return None
    # Between spaces, a short row means that its cells have moved.
    may_be_short = delimiter == " " and pd.isna(arrays[-1][~is_blank]).any()
    if may_be_short and len(body.split()) != len(arrays) * (~is_blank).sum():
        return None
    variables = {}
    for (name, expected), values in zip(ends.variables.items(), arrays, strict=False):
        values = values[~is_blank] if is_blank.any() else values
        if values.dtype.kind in "iu":
            values = floats_if_exact(values)
        elif values.dtype == object:
            values = np.where(pd.isna(values), "", values)
        # Without `fastpath`, xarray would look through all the text for dates.
        own = values.astype(float) if values.dtype == bool else values
        variables[name] = xr.Variable(("row",), own, expected.attrs, fastpath=True)
    return frame.index[~is_blank], variables


def read_text(path: Path, options: Reading, other_formats: Sequence[str]) -> Table:
    """`other_formats` are named if the file is no text."""
    text, notes = _decoded(path, options.encoding, options.usual.encoding)
    if "\x00" in text or re.search(r"[\x01-\x08]", text[:_END]):
        raise InputError(f"{path} is not text, nor {', '.join(other_formats)}. Convert it to one.")
    if table := _read_long(text, path, options):
        return table.noted(*notes)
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
    sample = [filled[k][:_LONGEST_SAMPLE] for k in evenly(np.arange(len(filled)), _SAMPLED_LINES)]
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
