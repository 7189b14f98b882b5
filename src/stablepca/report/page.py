"""What a page is made of, and writing it as one HTML file. The template escapes every string."""

from __future__ import annotations

import base64
import io
import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, Self, TypeAlias

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.colors import to_hex
from matplotlib.figure import Figure

from .._messages import printable
from .._types import Array
from ..pl._coloring import GREY, Coloring
from ..pl._figure import readable
from ..pl._layouts import draw_cells
from .verdicts import Verdict

# A long table shows its first rows, and unfolds to at most this many, which keeps the file small.
_MOST_ROWS = 1000
# Messages put code in backticks, and users' text in quotes, within which a backtick is only text.
_QUOTED_OR_CODE = re.compile(r"""(?<!\w)(['"])(?:\\.|(?!\1)[^\\])*\1|`([^`]+)`""")
# Two dots for each of a browser's 96 pixels to the inch, which is sharp on phones and on paper.
_DPI, _DOTS_PER_PIXEL = 192, 2
_MAP_INCHES = 3.4
# Of a map's side: the room around the cells, and the height and a letter's width of a name on it.
_MARGIN, _NAME_HEIGHT, _LETTER_WIDTH = 0.05, 0.04, 0.021
# A name stands on one of this share of its cells, the most central.
_INNER = 0.8
# In place of a number's format. A line breaks between the genes of such a column, not within one.
GENE_LIST = "genes"
_MOST_LEGEND_ENTRIES = 60


@dataclass(frozen=True)
class Picture:
    """A PNG in base64, its size in CSS pixels, and words for those who cannot see it."""

    png: str = field(repr=False)
    width: int
    height: int
    description: str
    names: Sequence[tuple[str, float, float]] = ()
    """Text that the page lays over it, with its distances from the left and the top in percent."""

    @classmethod
    def of(cls, figure: Any, description: str) -> Self:
        """Save a figure, and close it."""
        try:
            figure.savefig(png := io.BytesIO(), format="png", dpi=_DPI)
        finally:
            plt.close(figure)
        width, height = (figure.get_size_inches() * _DPI / _DOTS_PER_PIXEL).astype(int)
        return cls(base64.b64encode(png.getvalue()).decode(), width, height, description)


@dataclass
class Maps:
    """Pictures of the cells `rows`. Their legend is left to the page, where it can wrap."""

    title: str
    rows: Array
    pictures: dict[str, Picture] = field(default_factory=dict)
    legend: list[tuple[str, str]] = field(default_factory=list)
    n_unlisted: int = 0

    def draw(
        self, layouts: Mapping[str, Array], coloring: Coloring, *, named: bool = False
    ) -> Self:
        """Add a picture for each titled layout of those cells, if `named` with the labels on it."""
        sampled = replace(coloring, title="", values=coloring.values[self.rows])
        for name, layout in layouts.items():
            spans = np.ptp(layout, axis=0).clip(1e-30)
            points = _MARGIN + (1 - 2 * _MARGIN) * (layout - layout.min(axis=0)) / spans
            picture = Picture.of(_map(points, sampled), f"UMAP. {self.title}. {name}.")
            self.pictures[name] = replace(picture, names=_names(points, sampled) if named else ())
        if len(labels := coloring.labels or []) > _MOST_LEGEND_ENTRIES:
            self.n_unlisted = len(labels)
        elif labels:
            colors = map(to_hex, coloring.colors)
            self.legend = list(zip(map(printable, labels), colors, strict=True))
            if (sampled.values < 0).any():
                self.legend.append(("(missing)", GREY))
        return self


def _map(points: Array, coloring: Coloring) -> Figure:
    figure = Figure(figsize=(_MAP_INCHES, _MAP_INCHES))
    bar = "right" if coloring.labels is None else None
    ax = figure.add_axes((0.01, 0.01, 0.82 if bar else 0.98, 0.98))
    if coloring.labels:  # which are not drawn, so no font needs to have their characters
        coloring = replace(coloring, labels=list(map(str, range(len(coloring.labels)))))
    draw_cells(ax, "umap", points, coloring, legend_loc=None, colorbar_loc=bar, frameon=False)
    ax.set(xlim=(0, 1), ylim=(0, 1))
    return figure


def _names(points: Array, coloring: Coloring) -> list[tuple[str, float, float]]:
    """Put each label on its most central cell that is free. Without room, the legend has it."""
    labels, placed = coloring.labels or [], list[tuple[str, float, float]]()
    for code, label in enumerate(labels if len(labels) <= _MOST_LEGEND_ENTRIES else ()):
        if not len(own := points[coloring.values == code]):
            continue
        text, distances = readable([label])[0], np.abs(own - np.median(own, axis=0)).sum(axis=1)
        half = _LETTER_WIDTH * (len(text) + 1) / 2
        # Stray cells lie among those of other labels.
        x, y = own[np.argsort(distances)[: math.ceil(_INNER * len(own))]].T
        x, is_free = x.clip(half, 1 - half), np.ones(len(x), bool)
        for other, a, b in placed:
            reach = half + _LETTER_WIDTH * len(other) / 2
            is_free &= (np.abs(x - a) > reach) | (np.abs(y - b) > _NAME_HEIGHT)
        if is_free.any():
            placed.append((text, float(x[is_free][0]), float(y[is_free][0])))
    return [(text, 100 * x, 100 * (1 - y)) for text, x, y in placed]


@dataclass(frozen=True)
class Table:
    """A frame's index under the heading `first`, and those of the `columns` that it has."""

    frame: pd.DataFrame
    first: str
    columns: Mapping[str, tuple[str, str]]
    """Each column's heading, and its format if it holds numbers, or `GENE_LIST`."""
    marked: Any = False
    """Which rows call for attention."""
    n_shown: int = 25

    @property
    def present(self) -> dict[str, tuple[str, str]]:
        """The columns to show."""
        return {name: each for name, each in self.columns.items() if name in self.frame}

    @property
    def rows(self) -> list[tuple[bool, str, Sequence[str]]]:
        """Whether each row is marked, its name, and the text of its cells."""
        shown = self.frame.assign(_marked=self.marked)[:_MOST_ROWS]
        cells = [
            [_cell(value, spec) for value in shown[name]]
            for name, (_, spec) in self.present.items()
        ]
        rows = zip(shown["_marked"], shown.index, *cells, strict=True)
        return [(is_marked, printable(name), texts) for is_marked, name, *texts in rows]


def _cell(value: Any, spec: str) -> str:
    return "–" if pd.isna(value) else printable(format(value, spec.removeprefix(GENE_LIST)))


@dataclass(frozen=True)
class Fold:
    """Blocks that show only their title until the reader opens them."""

    title: str
    blocks: Sequence[Block]


@dataclass(frozen=True)
class Code:
    """Lines of Python."""

    lines: Sequence[str]


Block: TypeAlias = str | Picture | Maps | Table | Fold | Code
"""Text is a paragraph. As in all sentences, backticks mark code, and users' text is in quotes."""


@dataclass(frozen=True)
class Section:
    """A heading, which is a question if it has an `answer`, and what stands under it."""

    title: str
    blocks: Sequence[Block]
    answer: Verdict | None = None
    anchor: str = ""
    """The id of the answer's box, for a link or a program to find it by."""


@dataclass(frozen=True)
class Page:
    """A whole report."""

    title: str
    facts: Sequence[str]
    sections: Sequence[Section]


def render(page: Page) -> bytes:
    """Fill the template."""
    environment = Environment(
        loader=PackageLoader(__package__, "templates"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["kind"] = lambda block: type(block).__name__
    environment.filters["pieces"] = _pieces
    text = environment.get_template("page.html").render(page=page, GENE_LIST=GENE_LIST)
    return text.encode("utf-8", "backslashreplace")


def _pieces(text: str) -> Iterator[tuple[str, str]]:
    """Cut a message into pairs of words and the code that follows them."""
    start = 0
    for match in _QUOTED_OR_CODE.finditer(text):
        if code := match[2]:
            yield text[start : match.start()], code
            start = match.end()
    yield text[start:], ""


@contextmanager
def page_style() -> Iterator[None]:
    """Draw on white and show nothing, whatever the user's settings. Palette and fonts stay."""
    kept: Any = plt.rcParams.find_all(r"^(axes\.prop_cycle|font\.(family|sans-serif|serif))$")
    with plt.style.context(["default", kept]), plt.ioff():
        yield


def plotted(description: str, plot: Callable[..., Any], *arguments: Any, **options: Any) -> Picture:
    """Call one of the `pl` functions."""
    return Picture.of(plot(*arguments, **options, save=False, return_fig=True), description)
