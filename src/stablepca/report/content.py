"""What a page is made of. Every string is plain text, which the template escapes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import pandas as pd

from .._messages import printable

# A long table shows its first rows, and unfolds to at most this many, which keeps the file small.
_MOST_ROWS = 1000


@dataclass(frozen=True)
class Finding:
    """A sentence or two of the verdict. A caution is something that the reader should act on."""

    text: str
    is_caution: bool = False


@dataclass(frozen=True)
class Verdict:
    """The answer in one sentence, and the findings behind it."""

    headline: str
    findings: Sequence[Finding]

    @property
    def has_caution(self) -> bool:
        """Whether any finding is a caution."""
        return any(finding.is_caution for finding in self.findings)


@dataclass(frozen=True)
class Prose:
    """A paragraph. As in all sentences, backticks mark code, and users' text stands in quotes."""

    text: str


@dataclass(frozen=True)
class Items:
    """A list of sentences."""

    texts: Sequence[str]


@dataclass(frozen=True)
class Code:
    """Lines to copy."""

    text: str


@dataclass(frozen=True)
class Picture:
    """A PNG, with its size on the page in CSS pixels, and words for those who cannot see it."""

    png: bytes = field(repr=False)
    width: int
    height: int
    description: str


@dataclass(frozen=True)
class Maps:
    """Titled pictures of cells that share a legend of `(label, colour)`."""

    title: str
    pictures: Mapping[str, Picture]
    legend: Sequence[tuple[str, str]]
    n_unlisted: int = 0


@dataclass(frozen=True)
class Table:
    """Rows of text. The first cell names its row, and marked rows call for attention."""

    header: Sequence[str]
    is_number: Sequence[bool]
    rows: Sequence[tuple[bool, Sequence[str]]]
    folded_rows: Sequence[tuple[bool, Sequence[str]]]
    n_left_out: int

    @classmethod
    def of(
        cls,
        frame: pd.DataFrame,
        first: str,
        columns: Mapping[str, tuple[str, str]],
        marked: Any = False,
        n_shown: int = 25,
    ) -> Table:
        """Write the index, and those of `{column: (heading, format)}` that the frame has."""
        shown = frame.assign(_marked=marked)[:_MOST_ROWS]
        columns = {name: each for name, each in columns.items() if name in frame}
        cells = [
            ["–" if pd.isna(value) else printable(format(value, spec)) for value in shown[name]]
            for name, (_, spec) in columns.items()
        ]
        texts = zip(map(printable, shown.index), *cells, strict=True)
        rows = list(zip(shown["_marked"], texts, strict=True))
        return cls(
            [first, *(heading for heading, _ in columns.values())],
            [False, *(bool(spec) for _, spec in columns.values())],
            rows[:n_shown],
            rows[n_shown:],
            len(frame) - len(rows),
        )


Block: TypeAlias = Prose | Items | Code | Picture | Maps | Table


@dataclass(frozen=True)
class Section:
    """A heading, and what stands under it."""

    title: str
    blocks: Sequence[Block]


@dataclass(frozen=True)
class Page:
    """A whole report."""

    title: str
    facts: Sequence[str]
    verdict: Verdict
    sections: Sequence[Section]
