"""Reading a sample sheet or another small table, as people and spreadsheets save it."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import pandas as pd
from natsort import natsorted

from .. import _messages
from .._cells.columns import refuse_too_many
from .._checks import listing
from ..moments.intact import blamed_on

SUFFIXES = (".csv", ".tsv", ".txt")
SAMPLE, PATH = "sample", "path"
_NO_SHEET = "Add that header. If it is a table of counts, save it as h5ad with scanpy."
_SEPARATORS = ",;\t|"
# A leading zero, or more digits than a float holds, makes it a name. So does an exponent without
# the sign that programs write, as in the well 1E3.
_NUMBER = re.compile(r"[-+]?(0|[1-9]\d{0,14})(\.\d+)?(e[-+]?\d+|E[-+]\d+)?")
_WITH_THOUSANDS = re.compile(r"[-+]?\d{1,3}(,\d{3})+\.\d+")
# What R, Excel and pandas write for a missing number.
_NO_NUMBER = {"", "na", "n/a", "#n/a", "nan"}


@dataclass(frozen=True)
class Sheet:
    """The rows below the header, as text, by their line in the file."""

    rows: dict[int, dict[str, str]]
    separator: str = ","
    commented_out: Sequence[int] = ()

    @classmethod
    def read(
        cls, path: Path, needed: tuple[str, str] = (SAMPLE, PATH), remedy: str = _NO_SHEET
    ) -> Sheet:
        """Find the header with the `needed` columns, below any title, and check the rows."""
        separator, header, lines = _table(path, needed, remedy)
        # A header that is written in capitals, or with them, names the same columns.
        header = header if needed[0] in header else [name.lower() for name in header]
        header = [name.lower() if name.lower() in needed else name for name in header]
        if repeated := sorted({name for name in header if name and header.count(name) > 1}):
            raise ValueError(f"{path} has the column {listing(repeated)} twice. Rename one.")
        rows, commented_out = {}, []
        for line, cells in lines.items():
            if cells[0].startswith("#"):
                commented_out += [line] * any(cells[1:])
            elif any(cells[len(header) :]):
                raise ValueError(
                    f"Line {line} of {path} has more values than the header has columns. Put a "
                    f"value that holds {separator!r} in double quotes."
                )
            else:
                rows[line] = dict.fromkeys(header, "") | dict(zip(header, cells, strict=False))
        if not rows:
            raise ValueError(
                f"{path} has no {needed[0]} below its header. Add a row for each, with no '#' in "
                "front."
            )
        refuse_too_many(needed[:1], len(rows), "sheet")
        return cls(rows, separator, commented_out)

    @property
    def columns(self) -> list[str]:
        """Those that go into `obs`. The row numbers that R writes have no name."""
        return [name for name in next(iter(self.rows.values())) if name not in ("", PATH)]

    def table(self) -> pd.DataFrame:
        """Return a row for each sample, with what goes into `obs`."""
        if self.commented_out:
            lines = ", ".join(map(str, self.commented_out))
            _messages.finding(f"The sheet's rows that start with '#' are left out: line {lines}.")
        texts = {name: [row[name] for row in self.rows.values()] for name in self.columns}
        return pd.DataFrame({name: _typed(name, texts[name], self.separator) for name in texts})


def _table(
    path: Path, needed: tuple[str, str], remedy: str
) -> tuple[str, list[str], dict[int, list[str]]]:
    """Return the separator, the header, and the rows below it that are not empty."""
    with blamed_on(path):
        text = path.read_text("utf-8-sig", "replace")
    if "\ufffd" in text:
        raise ValueError(f"{path} is not UTF-8 text. In a spreadsheet, save it as 'CSV UTF-8'.")
    for separator in _SEPARATORS:
        reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
        header, rows, first = None, {}, 1
        with blamed_on(path):
            for row in reader:
                cells = [each.strip() for each in row]
                if header is None:
                    names = [each.lstrip("# ") for each in cells[:1]] + cells[1:]
                    header = names if set(needed) <= set(map(str.lower, names)) else None
                elif any(cells):
                    rows[first] = cells
                first = reader.line_num + 1
        if header is not None:
            _check_quotes(path, rows, separator, len(header))
            return separator, header, rows
    raise ValueError(
        f"{path} is not a {needed[0]} sheet: no line of it names the columns {needed[0]!r} and "
        f"{needed[1]!r}. {remedy}"
    )


def _check_quotes(path: Path, rows: dict[int, list[str]], separator: str, n_columns: int) -> None:
    """Refuse a stray quote, which makes one value of the rows after it."""
    for line, cells in rows.items():
        later = [each for cell in cells for each in cell.split("\n")[1:]]
        if later and (len(cells) < n_columns or later[0].count(separator) >= n_columns - 1):
            raise ValueError(
                f"Line {line} of {path} opens a double quote that it does not close. Remove it."
            )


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
    plain = {x: x.replace(",", "") if _WITH_THOUSANDS.fullmatch(x) else x for x in texts}
    commas = [each for each in plain.values() if "," in each]
    # Before three digits, a comma may mark thousands, except where semicolons are the custom.
    if commas and (separator == ";" or not all(re.search(r",\d{3}$", x) for x in commas)):
        plain = {each: text.translate(str.maketrans(",.", ".,")) for each, text in plain.items()}
    return {each: pd.to_numeric(text) for each, text in plain.items() if _NUMBER.fullmatch(text)}


def _tell_of_slips(name: str, texts: Sequence[str], numbers: dict[str, float]) -> None:
    """Point out what may have been typed otherwise than it was meant."""
    n_like_numbers = len({*numbers, *(x for x in texts if re.fullmatch(r"\d[\d.]*,[\d.,]+", x))})
    if len(texts) > len(numbers) and n_like_numbers > len(texts) / 2:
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
