"""Reading a sample sheet, as people and spreadsheets save it."""

from __future__ import annotations

import codecs
import csv
import io
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
from natsort import natsorted

from .. import _messages
from .._checks import listing

SUFFIXES = (".csv", ".tsv", ".txt")
SAMPLE, _PATH = "sample", "path"
_SEPARATORS = ",;\t|"
# A leading zero, or more digits than a float holds, makes it a name.
_NUMBER = re.compile(r"[-+]?(0|[1-9]\d{0,14})(\.\d+)?([eE][-+]?\d+)?")
# What R, Excel and pandas write for a missing number.
_NO_NUMBER = {"", "na", "n/a", "#n/a", "nan"}


@dataclass(frozen=True)
class Sample:
    """A matrix of counts, and how to name it in a message."""

    name: str
    path: Path
    where: str


def read_sheet(path: Path) -> tuple[list[Sample], pd.DataFrame]:
    """Return the samples, and a row for each of what goes into `obs`."""
    separator, header, rows = _table(path)
    # A header that is written in capitals, or with them, names the same columns.
    header = header if SAMPLE in header else [name.lower() for name in header]
    header = [name.lower() if name.lower() in (SAMPLE, _PATH) else name for name in header]
    if repeated := sorted({name for name in header if name and header.count(name) > 1}):
        raise ValueError(f"{path} has the column {listing(repeated)} twice. Rename one.")
    if not rows:
        raise ValueError(f"{path} has no sample below its header. Add a row for each.")

    samples: dict[int, Sample] = {}
    records = []
    for line, cells in rows.items():
        record = dict.fromkeys(header, "") | dict(zip(header, cells, strict=False))
        if any(cells[len(header) :]):
            raise ValueError(
                f"Line {line} of {path} has more values than the header has columns. Put a value "
                f"that holds {separator!r} in double quotes."
            )
        samples[line] = _sample(path, line, record[SAMPLE], record[_PATH], samples)
        records.append(record)
    columns = {
        name: _typed(name, [each[name] for each in records], separator)
        for name in header
        if name not in ("", _PATH)  # such as the row numbers that R writes
    }
    return list(samples.values()), pd.DataFrame(columns)


def _table(path: Path) -> tuple[str, list[str], dict[int, list[str]]]:
    """Find the separator and the header, which may stand below a title, and the rows by line."""
    text = _text(path)
    for separator in _SEPARATORS:
        rows = _rows(text, separator)
        for _, cells in rows:
            if {SAMPLE, _PATH} <= {each.lower() for each in cells}:
                below = dict(rows)
                if any("\n" in each for row in below.values() for each in row):
                    _check_quotes(path, text, separator)
                return separator, cells, below
    raise ValueError(
        f"{path} is not a sample sheet: no line of it names the columns 'sample' and 'path'. Add "
        "that header. If it is a table of counts, save it as h5ad with scanpy."
    )


def _rows(text: str, separator: str) -> Iterator[tuple[int, list[str]]]:
    reader = _reader(text, separator)
    try:
        for row in reader:
            cells = [each.strip() for each in row]
            is_comment = bool(cells) and cells[0].startswith("#") and not any(cells[1:])
            if any(cells) and not is_comment:
                yield reader.line_num, cells
    except csv.Error:  # a line too long for any sheet
        return


def _check_quotes(path: Path, text: str, separator: str) -> None:
    """Refuse a stray quote, which would make one value of the rows after it."""
    reader, line = _reader(text, separator, strict=True), 1
    try:
        for _ in reader:
            line = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(
            f"Line {line} of {path} opens a double quote that it does not close. Remove it."
        ) from error


def _reader(text: str, separator: str, *, strict: bool = False) -> Any:
    lines = io.StringIO(text, newline=None)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)


def _text(path: Path) -> str:
    try:
        data = path.read_bytes()
    except OSError as error:
        raise OSError(f"Cannot read {path}: {error.strerror}.") from error
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):  # Excel's "Unicode text"
        return data.decode("utf-16", "replace")
    try:
        return data.decode("utf-8-sig")
    except UnicodeDecodeError:  # Excel's plain CSV in Europe and America
        return data.decode("cp1252", "replace")


def _sample(sheet: Path, line: int, name: str, text: str, earlier: dict[int, Sample]) -> Sample:
    """Check one row, against the `earlier` ones too."""
    if not name:
        raise ValueError(f"Line {line} of {sheet} has no name in the column 'sample'. Give it one.")
    where = f"Sample {name!r}, in line {line} of {sheet}"
    if not text:
        raise ValueError(f"{where}, has no path. Name its 10x folder, .h5 or h5ad.")
    path = sheet.parent / Path(text).expanduser()
    if not path.exists():  # the sheet may have been written on Windows
        path = sheet.parent / text.replace("\\", "/")
    if not path.exists():
        raise FileNotFoundError(
            f"{where}: there is no {text!r}. A path is taken from the sheet's own folder, "
            f"{sheet.parent.resolve()}."
        )
    for other_line, other in earlier.items():
        if other.name == name:
            raise ValueError(
                f"{where}, is repeated: line {other_line} has that name too. Give each row its "
                "own, and name what they share, such as the donor, in a further column."
            )
        if other.path.samefile(path):
            raise ValueError(
                f"{where}, has the same path as {other.name!r} in line {other_line}. Correct one."
            )
    return Sample(name, path, where)


def _typed(name: str, texts: Sequence[str], separator: str) -> pd.Categorical | pd.Series[float]:
    """Read a column as numbers if it has nothing else, and otherwise as categories."""
    if name != SAMPLE:
        given = [each for each in dict.fromkeys(texts) if each.lower() not in _NO_NUMBER]
        numbers = _numbers(given, separator)
        if given and len(set(numbers.values())) == len(given):  # the runs 1.1 and 1.10 are two
            return pd.to_numeric(pd.Series([numbers.get(each) for each in texts], dtype=object))
        _tell_of_slips(name, given, numbers)
    categories = pd.Index(natsorted(set(texts) - {""}), dtype=object)
    return pd.Categorical([each or None for each in texts], categories)


def _numbers(texts: Sequence[str], separator: str) -> dict[str, float]:
    """Read the texts that are plain numbers, with one decimal mark for all."""
    commas = [each for each in texts if "," in each]
    # Before three digits, a comma may mark thousands, except where semicolons are the custom.
    is_decimal = commas and (separator == ";" or not all(re.search(r",\d{3}$", x) for x in commas))
    marks = str.maketrans(",.", ".,") if is_decimal else {}
    plain = {each: each.translate(marks) for each in texts}
    return {each: pd.to_numeric(text) for each, text in plain.items() if _NUMBER.fullmatch(text)}


def _tell_of_slips(name: str, texts: Sequence[str], numbers: dict[str, float]) -> None:
    """Point out what may have been typed otherwise than it was meant."""
    if len(texts) > len(numbers) > len(texts) / 2:
        others = listing((each for each in texts if each not in numbers), 3)
        _messages.finding(
            f"The sheet's column {name!r} is read as groups, since not all of its values are plain "
            f"numbers: {others}."
        )
    spellings = pd.Series(texts, [each.casefold() for each in texts], dtype=object)
    if len(alike := spellings[spellings.index.duplicated(keep=False)]):
        _messages.warn(
            f"The sheet's column {name!r} has values that differ only in letter case, and are "
            f"taken for different groups: {listing(alike)}. If they are one, spell them alike."
        )
