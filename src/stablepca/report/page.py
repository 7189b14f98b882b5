"""What a page is made of, and writing it as one HTML file. The template escapes every string."""

from __future__ import annotations

import base64
import io
import os
import re
import secrets
import shutil
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd
from anndata import AnnData

from .._cells.sampling import shuffled
from .._messages import printable
from .._types import Array
from ..pl._coloring import GREY, Coloring
from ..pl._layouts import draw_cells
from .verdicts import Verdict

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# A long table shows its first rows, and unfolds to at most this many, which keeps the file small.
_MOST_ROWS = 1000

SUFFIXES = (".html", ".htm")
# Messages put code in backticks, and users' text in quotes, within which a backtick is only text.
_QUOTED_OR_CODE = re.compile(r"""(?<!\w)(['"])(?:\\.|(?!\1)[^\\])*\1|`([^`]+)`""")

# Two dots for each of a browser's 96 pixels to the inch, which is sharp on phones and on paper.
_DPI, _DOTS_PER_PIXEL = 192, 2
_MAP_INCHES, _MOST_CELLS = 3.4, 5000
_MOST_LEGEND_ENTRIES = 60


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


def render(page: Page) -> str:
    """Fill the template."""
    from jinja2 import Environment, PackageLoader, StrictUndefined

    environment = Environment(
        loader=PackageLoader(__package__, "templates"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["base64"] = lambda data: base64.b64encode(data).decode()
    environment.filters["kind"] = lambda block: type(block).__name__
    environment.filters["pieces"] = _pieces
    return environment.get_template("page.html").render(page=page)


def _pieces(text: str) -> Iterator[tuple[str, str]]:
    """Cut a message into pairs of words and the code that follows them."""
    start = 0
    for match in _QUOTED_OR_CODE.finditer(text):
        if code := match[2]:
            yield text[start : match.start()], code
            start = match.end()
    yield text[start:], ""


@contextmanager
def page_writer(path: Path) -> Iterator[Callable[[Page], None]]:
    """Check, before the work, that `path` can be written, and yield the function that does it."""
    if path.suffix.lower() not in SUFFIXES or path.is_dir():
        raise ValueError(f"The report needs the name of a file that ends in .html, not {path}.")
    target = Path(os.path.realpath(path))  # so that a link stays a link
    target.parent.mkdir(parents=True, exist_ok=True)
    # Beside the target, because a rename is atomic only within one file system.
    draft = target.with_name(f".stablepca-partial-{secrets.token_hex(6)}")
    try:
        draft.touch(exist_ok=False)
    except OSError as error:
        raise OSError(f"Cannot write {path}: {error.strerror}. Choose another folder.") from error

    def write(page: Page) -> None:
        with draft.open("wb") as stream:
            with suppress(OSError):  # what was private stays private, if there is such a file
                shutil.copymode(target, draft)
            stream.write(render(page).encode("utf-8", "backslashreplace"))
            stream.flush()
            os.fsync(stream)
        draft.replace(target)

    try:
        yield write
    finally:
        draft.unlink(missing_ok=True)


@contextmanager
def page_style() -> Iterator[None]:
    """Draw on white and show nothing, whatever the user's settings. Their palette stays."""
    import matplotlib.pyplot as plt

    with (
        plt.style.context(["default", {"axes.prop_cycle": plt.rcParams["axes.prop_cycle"]}]),
        plt.ioff(),
    ):
        yield


def plotted(description: str, plot: Callable[..., Any], *arguments: Any, **options: Any) -> Picture:
    """Call one of the `pl` functions."""
    import matplotlib.pyplot as plt

    figure = plot(*arguments, **options, save=False, return_fig=True)
    try:
        return _picture(figure, description)
    finally:
        plt.close(figure)


def drawn_rows(adata: AnnData) -> Array:
    """Choose as many cells as a small picture can show."""
    return shuffled(adata.obs)[:_MOST_CELLS]


def sample_note(rows: Array, n_cells: int) -> str:
    """Say which cells the pictures show."""
    if len(rows) == n_cells:
        return "Each dot of these UMAPs is a cell."
    return f"These UMAPs show a random {len(rows):,} of the {n_cells:,} cells."


def maps(title: str, layouts: Mapping[str, Array], coloring: Coloring, rows: Array) -> Maps:
    """Draw each layout of the cells `rows`. The legend is left to the page, where it can wrap."""
    from matplotlib.colors import to_hex

    sampled = replace(coloring, title="", values=coloring.values[rows])
    pictures = {
        name: _picture(_map(points, sampled), f"UMAP. {title}. {name}.")
        for name, points in layouts.items()
    }
    labels, colors = coloring.labels or [], coloring.colors or []
    if len(labels) > _MOST_LEGEND_ENTRIES:
        return Maps(title, pictures, [], len(labels))
    legend = [
        (printable(label), to_hex(color)) for label, color in zip(labels, colors, strict=True)
    ]
    if labels and (sampled.values < 0).any():
        legend.append(("(missing)", GREY))
    return Maps(title, pictures, legend)


def _map(points: Array, coloring: Coloring) -> Figure:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(_MAP_INCHES, _MAP_INCHES))
    has_bar = coloring.labels is None
    ax = figure.add_axes((0.01, 0.01, 0.82 if has_bar else 0.98, 0.98))
    if not has_bar:  # the labels are not drawn, so no font needs to have their characters
        coloring = replace(coloring, labels=list(map(str, np.arange(len(coloring.labels or [])))))
    bar = "right" if has_bar else None
    draw_cells(ax, "umap", points, coloring, legend_loc=None, colorbar_loc=bar, frameon=False)
    return figure


def _picture(figure: Figure, description: str) -> Picture:
    figure.savefig(png := io.BytesIO(), format="png", dpi=_DPI)
    width, height = (figure.get_size_inches() * _DPI / _DOTS_PER_PIXEL).astype(int)
    return Picture(png.getvalue(), width, height, description)
