"""Writing a table that both spreadsheets and programs read as it is meant."""

from __future__ import annotations

import codecs
import csv
import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

# Text that a spreadsheet would run as a formula gets an apostrophe. So does text that starts with
# one, so that removing a single apostrophe always restores the label.
_NEEDS_MARK = r"^(?=\s*[=+\-@＝＋－＠]|['\t\r\n])"


def write_table(table: pd.DataFrame, path: Path) -> None:
    """Write CSV or TSV, with an apostrophe before any text that would be run as a formula.

    A missing value is left empty.
    """
    columns = [_marked(values) for _, values in table.items()]
    marked = pd.DataFrame(dict(enumerate(columns)), index=range(len(table)))
    text = marked.to_csv(
        sep="\t" if path.suffix.lower() == ".tsv" else ",",
        header=[_as_text(name) for name in table.columns],
        index=False,
        quoting=csv.QUOTE_NONNUMERIC,
        lineterminator="\n",
    )
    # Excel takes a file for UTF-8 only by its byte-order mark, which other tools can do without.
    path.write_bytes((b"" if text.isascii() else codecs.BOM_UTF8) + text.encode())


def _marked(values: pd.Series) -> Any:
    if values.dtype == np.float32:  # or 0.1 would be written as 0.10000000149011612
        return values.to_numpy().astype(str).astype(float)
    if pd.api.types.is_numeric_dtype(values.dtype):
        return values.array
    codes, distinct = pd.factorize(values)
    return np.array([*map(_as_text, distinct), None], dtype=object)[codes]


def _as_text(value: object) -> str:
    return re.sub(_NEEDS_MARK, "'", str(value))
