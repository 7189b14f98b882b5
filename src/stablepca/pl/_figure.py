"""The life of a figure: making or borrowing its panels, sizing it, and handing it back."""

from __future__ import annotations

import math
import sys
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from ._labels import name_ticks, write

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

AxesLike: TypeAlias = "Axes | Sequence[Axes] | np.ndarray | None"
Drawn: TypeAlias = "Figure | Axes | list[Axes] | None"

TEXT_SIZE, TITLE_SIZE = 9, 10
_PADDING_INCHES = 0.2
_LEGEND_ROW_HEIGHT = 1.35  # in font sizes


class Panels:
    """The axes of one plot: the caller's, or a new grid whose panels measure `size` inches."""

    def __init__(
        self, ax: AxesLike, count: int = 1, *, n_columns: int = 1, size: tuple[float, float]
    ) -> None:
        import matplotlib.pyplot as plt

        self._size, self._is_ours = size, ax is None
        n_columns = min(n_columns, count)
        n_rows = math.ceil(count / n_columns)
        self._grid = n_rows, n_columns
        if ax is None:
            figure = plt.figure(figsize=(size[0] * n_columns, size[1] * n_rows))
            cells = figure.add_gridspec(*self._grid, left=0, right=1, bottom=0, top=1)
            self.axes = [figure.add_subplot(cells[index]) for index in range(count)]
        else:
            self.axes = _borrowed(ax, count)
        for each in self.axes:
            each.grid(False)
            each.spines[["top", "right"]].set_visible(False)
            each.tick_params(labelsize=TEXT_SIZE)

    def finish(self, show: bool | None, return_fig: bool) -> Drawn:
        """End as scanpy's plots do: return the figure, or show it, or return the axes."""
        import matplotlib.pyplot as plt

        figure: Any = self.axes[0].figure.figure  # the second step leaves a subfigure
        if self._is_ours:
            self._make_room(figure)
        if return_fig:
            return figure
        if show is None:
            # Nobody can have changed scanpy's setting without importing it, so we need not.
            show = "scanpy" not in sys.modules or sys.modules["scanpy"].settings.autoshow
        if show:
            plt.show()
            return None
        return self.axes[0] if len(self.axes) == 1 else self.axes

    def _make_room(self, figure: Figure) -> None:
        """Grow the figure by its labels and legends, so that they never squeeze the panels."""
        margins = np.zeros((math.prod(self._grid), 4))
        for index, ax in enumerate(self.axes):
            if (outer := ax.get_tightbbox()) is not None:
                overhang = np.subtract(outer.extents, ax.bbox.extents) * [-1, -1, 1, 1]
                margins[index] = overhang / figure.dpi
        left, bottom, right, top = margins.clip(0).T.reshape(4, *self._grid)
        width = left.max(axis=0) + self._size[0] + right.max(axis=0) + _PADDING_INCHES
        height = bottom.max(axis=1) + self._size[1] + top.max(axis=1) + _PADDING_INCHES
        figure.set_size_inches(width.sum(), height.sum())
        figure.set_layout_engine("constrained", wspace=0, hspace=0, w_pad=0.1, h_pad=0.1)


def _borrowed(ax: Any, count: int) -> list[Axes]:
    from matplotlib.axes import Axes

    axes = list(np.asarray(ax, dtype=object).flat)
    if not all(isinstance(each, Axes) for each in axes):
        raise TypeError(f"`ax` must be a matplotlib Axes or a list of them, not {ax!r:.80}.")
    if len(axes) != count:
        raise ValueError(
            f"This plot has {count} panel(s), but `ax` holds {len(axes)}. "
            "Pass one Axes per panel, or leave `ax` out."
        )
    return axes


def name_axes(ax: Axes, *, x: str = "", y: str = "", title: str = "") -> None:
    """Set the axis labels and the title, which may hold users' text."""
    write([ax.set_xlabel("", fontsize=TEXT_SIZE)], [x])
    write([ax.set_ylabel("", fontsize=TEXT_SIZE)], [y])
    write([ax.set_title("", fontsize=TITLE_SIZE)], [title])


def name_rows(ax: Axes, names: Sequence[str]) -> None:
    """Name the rows of a horizontal bar chart, from the top down."""
    name_ticks(ax.yaxis, names)
    ax.set_ylim(len(names) - 0.4, -0.6)
    ax.tick_params(axis="y", length=0)


def side_legend(ax: Axes, handles: Sequence[Artist], names: Sequence[str]) -> None:
    """Put a legend to the right of a panel, in as many columns as keep it to the panel's height."""
    size = TEXT_SIZE if len(names) <= 16 else 7
    height = ax.bbox.height / ax.figure.dpi * 72
    n_rows = max(int(height / (size * _LEGEND_ROW_HEIGHT)), 8)
    legend = ax.legend(
        handles,
        ["-"] * len(names),  # some matplotlib releases drop labels that start with "_"
        loc="center left",
        bbox_to_anchor=(1, 0.5),
        ncols=math.ceil(len(names) / n_rows),
        fontsize=size,
        frameon=False,
        borderpad=0,
        labelspacing=0.3,
        handlelength=1.4,
        handletextpad=0.3,
        columnspacing=0.6,
    )
    write(legend.get_texts(), names)
