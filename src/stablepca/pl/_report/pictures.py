"""The plots as pictures for a page."""

from __future__ import annotations

import io
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._messages import printable
from ..._types import Array
from ...report.content import Maps, Picture
from .._coloring import Coloring
from .._colors import GREY
from .._scatter import draw_cells

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Two dots for each of a browser's 96 pixels to the inch, which is sharp on phones and on paper.
_DPI, _DOTS_PER_PIXEL = 192, 2
_MAP_INCHES, _MOST_CELLS = 3.4, 5000
_MOST_LEGEND_ENTRIES = 60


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


def drawn_rows(n_cells: int) -> Array:
    """Choose as many cells as a small picture can show."""
    return np.sort(np.random.default_rng(0).permutation(n_cells)[:_MOST_CELLS])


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
