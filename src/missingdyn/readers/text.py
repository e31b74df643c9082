"""Text files: decode them, find the delimiter, and cut the lines into rows of cells.

Of a long table, only the two ends are looked at so. Its rows are left to the C parser of pandas.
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
from missingdyn.readers.dates import PLAIN_ISO
from missingdyn.readers.in_memory import floats_if_exact
from missingdyn.readers.missing_values import marks_for
from missingdyn.readers.names import MISSING, is_data
from missingdyn.readers.rows import Row, apart_from_settings, table_of
from missingdyn.readers.table import Reading, Table

_END = 2**14  # characters at each end of a long text, rounded up to whole lines
_MISSING = {spell(code) for code in MISSING - {"none"} for spell in (str, str.upper, str.title)}

_AS_IT_STANDS: dict[str, Any] = {
    "header": None,
    "skip_blank_lines": False,  # so that each row keeps its line's number
    "skipinitialspace": True,
    "keep_default_na": False,
    "compression": None,
}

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


def _read_long(text: str, path: Path, encoding: str, options: Reading) -> Table | None:
    """None if the text is short, or if its middle does not go on as its ends do."""
    head_end = text.find("\n", text.find("\n", text.find("\n", _END) + 1) + 1)
    tail_start = text.rfind("\n", 0, text.rfind("\n", 0, len(text) - _END))
    if not _END < head_end < tail_start - _END or re.search("\r(?!\n)", text[: head_end + 1]):
        return None
    rows, delimiter = _rows(text[:head_end] + text[tail_start:], path)
    try:
        ends = table_of(rows, path, options, delimiter)
    except InputError:
        return None
    codes = [mark for mark in ends.choices.missing if isinstance(mark, str)]
    # A code that was guessed in one column must not pass in an input.
    if (
        "line" not in ends.dataset.coords
        or apart_from_settings(rows)[1]
        or (codes and options.inputs)
    ):
        return None
    # A comment would pass for a label. Finding one character is quickest.
    marks = [mark for mark in _COMMENT if text.find(mark[0], head_end, tail_start) > 0]
    if any(text.find(f"\n{mark}", head_end, tail_start) > 0 for mark in marks):
        return None
    first, last = ends.dataset["line"].values[[0, -1]]
    if not first <= text.count("\n", 0, head_end) < last - 1:
        return None
    usual = options.usual.decimal if delimiter != "," else None
    settings = {
        "sep": r"\s+" if delimiter == " " else delimiter,
        "decimal": options.decimal or ends.choices.decimal or usual or ".",
        "encoding": encoding,
        "skiprows": first - 1,
        "nrows": last - first + 1 + text.count("\n", head_end, tail_start),
        "na_values": [*_MISSING, "NaN", *codes, *(marks_for(options) or [()])[-1]],
    }
    frame = _parsed(path, ends, settings)
    if frame is None:
        return None
    # Between spaces, a short row means that its cells have moved.
    if delimiter == " " and frame.iloc[:, -1].hasnans:
        widths = map(len, map(str.split, text.split("\n")[first - 1 :][: frame.index[-1] + 1]))
        if set(widths) - {0, frame.shape[1]}:
            return None
    variables = {}
    for (name, expected), (_, column) in zip(ends.variables.items(), frame.items(), strict=True):
        values = column.to_numpy()
        if values.dtype.kind in "iub":
            values = floats_if_exact(values)
        elif values.dtype == object:
            values = np.where(column.isna(), "", values)
        attrs = {} if values.dtype.kind == "M" else expected.attrs
        # Without `fastpath`, xarray would look through all the text for dates.
        variables[name] = xr.Variable(("row",), values, attrs, fastpath=True)
    return ends.holding(xr.Dataset(variables, {"line": ("row", first + frame.index.to_numpy())}))


def _parsed(path: Path, ends: Table, settings: dict[str, Any]) -> pd.DataFrame | None:
    """The rows that are not blank, unless any is of another kind than those at the `ends`."""
    columns = list(ends.variables.values())
    of_text = [k for k, column in enumerate(columns) if column.dtype.kind not in "fi"]
    if len(of_text) == 1 and all(re.fullmatch(PLAIN_ISO, c) for c in columns[of_text[0]].values):
        settings = settings | {"parse_dates": of_text, "date_format": "ISO8601"}
    elif of_text:
        settings = settings | {"dtype": dict.fromkeys(of_text, object)}
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", pd.errors.DtypeWarning)
            frame = pd.read_csv(path, **settings, **_AS_IT_STANDS)
    except (ValueError, pd.errors.DtypeWarning):
        return None
    if frame.shape[1] > len(columns) and frame.iloc[:, len(columns) :].isna().all(axis=None):
        frame = frame.iloc[:, : len(columns)]  # a separator ends every line
    found = [k for k, dtype in enumerate(frame.dtypes) if dtype.kind not in "iufb"]
    if frame.shape[1] != len(columns) or found != of_text:
        return None
    if not frame.iloc[:, -1].hasnans:
        return frame
    cells = frame.count(axis=1)
    alone = frame.iloc[:, 0][cells == 1].dropna() if 0 in of_text else []
    if not all(is_data(str(cell)) for cell in alone):  # a remark
        return None
    return frame[cells > 0]


def read_text(path: Path, options: Reading, other_formats: Sequence[str]) -> Table:
    """`other_formats` are named if the file is no text."""
    text, encoding, notes = _decoded(path, options.encoding, options.usual.encoding)
    if "\x00" in text or re.search(r"[\x01-\x08]", text[:_END]):
        raise InputError(f"{path} is not text, nor {', '.join(other_formats)}. Convert it to one.")
    if table := _read_long(text, path, encoding, options):
        return table.noted(*notes)
    rows, delimiter = _rows(text, path)
    return table_of(rows, path, options, delimiter).noted(*notes)


def _decoded(path: Path, encoding: str | None, usual: str | None) -> tuple[str, str, list[str]]:
    """Also returns the encoding, and a note if that may have garbled a name, though no number."""
    from charset_normalizer import from_bytes

    raw = path.read_bytes()
    notes = []
    if encoding is None:
        # Tables hold too little prose to tell all code pages apart, or to be judged as prose.
        candidates = [*_UNICODE, *([usual] if usual else _WESTERN)]
        found = from_bytes(raw, cp_isolation=candidates, threshold=np.inf).best()
        encoding = found.encoding if found else "utf_8"
        if found and encoding in _UNICODE:
            return str(found), encoding, []
        notes.append(
            f"not UTF-8: read as {encoding}; give {spelled('encoding')} if names look wrong"
        )
    try:
        text = raw.decode(encoding)
    except LookupError as error:
        raise InputError(f"{encoding!r} is not an encoding. Try cp1252 or cp1251.") from error
    except UnicodeError as error:
        message = f"{path} is not in {encoding}. Give another {spelled('encoding')}."
        raise InputError(message) from error
    return text, encoding, notes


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
    if len(filled) < 2:  # then every row may have a label such as #1
        filled = [line for line in lines if line.strip()]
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
