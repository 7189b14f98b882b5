"""The report's dot plot of marker genes."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from .._store.formats import Markers
from ._figure import TEXT_SIZE, Panels, name_rows, name_ticks, readable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_ROW_INCHES, _COLUMN_INCHES = 0.22, 0.17
# In square points, for a gene that every cell has.
_LARGEST_DOT = 110
# More genes go on in a further panel, so that the figure stays as wide as a page.
_MOST_COLUMNS = 45


def draw_markers(markers: Markers) -> Figure:
    """Draw each label's share of cells with each gene, and its mean against the other labels'."""
    n_labels = len(markers.labels) - markers.n_groups
    groups = (", ".join(genes.split(", ")[:2]) for genes in markers.labels[n_labels:])
    names = [*markers.labels[:n_labels], *(f"Unknown: {each}" for each in groups)]
    rows = [f"{name} ({n:,})" for name, n in zip(readable(names), markers.n_cells, strict=True)]
    lifted = markers.means - markers.means.min(axis=0).clip(max=0)
    levels = lifted / np.where(lifted.any(axis=0), lifted.max(axis=0), 1)
    parts = np.array_split(np.arange(len(markers.genes)), -(-len(markers.genes) // _MOST_COLUMNS))
    size = (max(_COLUMN_INCHES * len(parts[0]), 1), max(_ROW_INCHES * len(rows), 1.8))
    with Panels("markers", len(parts), size=size, save=False, return_fig=True) as panels:
        for ax, own in zip(panels.axes, parts, strict=True):
            y, x = np.indices((len(rows), len(own)))
            ax.bar(x[0], 1, 1, markers.marked[own] - 0.5, color="0.85", linewidth=0)
            sizes, colors = _LARGEST_DOT * markers.shares[:, own], levels[:, own].ravel()
            ax.scatter(x, y, sizes, colors, cmap="Reds", vmin=0, vmax=1, ec="0.4", lw=0.3)
            name_rows(ax, rows)
            name_ticks(ax.xaxis, [readable([gene])[0] for gene in markers.genes[own]])
            ax.tick_params(axis="x", length=0, labelrotation=90)
            ax.set_xlim(-0.6, len(parts[0]) - 0.4)
        _legend(panels.axes[0])
    panels.finish()
    return panels.figure


def _legend(ax: Axes) -> None:
    from matplotlib import colormaps

    reds = colormaps["Reds"]
    keys = [(f"in {x:.0%} of cells", _LARGEST_DOT * x, (1.0, 1.0, 1.0, 1.0)) for x in (0.1, 0.5, 1)]
    keys += [("low mean", 70, reds(0.1)), ("highest mean", 70, reds(1.0))]
    for label, size, color in keys:
        ax.scatter([], [], size, color=color, ec="0.4", lw=0.3, label=label)
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1), fontsize=TEXT_SIZE, frameon=False)
