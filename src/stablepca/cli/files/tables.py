"""Writing a table that both spreadsheets and programs read as it is meant."""

from __future__ import annotations

import csv
import re
from pathlib import Path

import pandas as pd

# What starts a formula, and the mark itself, so that removing one mark always restores the label.
_NEEDS_MARK = r"^(?=\s*[=+\-@＝＋－＠]|['\t\r\n])"


def write_table(table: pd.DataFrame, path: Path) -> None:
    """Write CSV or TSV, with an apostrophe before any text that would be run as a formula."""
    marked = {
        name: [re.sub(_NEEDS_MARK, "'", str(text)) for text in table[name]]
        for name in table.select_dtypes(exclude="number")
    }
    text = table.assign(**marked).to_csv(
        sep="\t" if path.suffix == ".tsv" else ",",
        index=False,
        quoting=csv.QUOTE_NONNUMERIC,
        lineterminator="\n",
    )
    # Excel takes a file for UTF-8 only by its byte-order mark, which other tools can do without.
    path.write_bytes(text.encode("ascii" if text.isascii() else "utf-8-sig"))
