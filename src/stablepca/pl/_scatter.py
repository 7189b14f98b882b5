"""One panel of cells."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from .._types import Array
from ._coloring import Groups, Numbers
from ._figure import TEXT_SIZE, name_axes, side_legend
from ._labels import readable, write
from ._palette import GREY, MARKERS, MOST_GROUPS

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.collections import PathCollection
    from matplotlib.colors import Colormap

METHOD_NAMES = {"umap": "UMAP", "tsne": "t-SNE"}
_MOST_VECTOR_POINTS = 2000
_MOST_GROUPS_BY_COLOR_ALONE = 12
_SMALLEST_VISIBLE_SHAPE, _HIGHLIGHT_SIZE = 2.0, 5.0  # in points²


@dataclass(frozen=True)
class Scatter:
    """How the panels of one figure draw their cells."""

    size: float
    cmap: Colormap
    groups: Collection[str] | None
    legend_loc: str | None

    def draw(self, ax: Axes, method: str, points: Array, coloring: Groups | Numbers) -> None:
        """Draw one layout in one colouring."""
        title = readable([coloring.title])[0]
        if isinstance(coloring, Numbers):
            self._draw_numbers(ax, points, coloring)
        elif (n_groups := self._draw_groups(ax, points, coloring)) > MOST_GROUPS:
            title += f"\n{n_groups:,} groups, too many for a legend"
        name_axes(ax, x=f"{METHOD_NAMES[method]} 1", y=f"{METHOD_NAMES[method]} 2", title=title)
        ax.set(xticks=[], yticks=[])

    def _dots(self, ax: Axes, points: Array, **style: Any) -> PathCollection:
        (x, y), is_many = points.T, len(points) > _MOST_VECTOR_POINTS
        return ax.scatter(x, y, s=self.size, linewidths=0, rasterized=is_many, **style)

    def _draw_numbers(self, ax: Axes, points: Array, numbers: Numbers) -> None:
        order = _shuffled(np.isfinite(numbers.values))
        cmap = self.cmap.with_extremes(bad=GREY)
        dots = self._dots(ax, points[order], c=numbers.values[order], cmap=cmap, plotnonfinite=True)
        if self.legend_loc is not None:
            bar = ax.figure.colorbar(dots, cax=ax.inset_axes((1.03, 0.15, 0.035, 0.7)))
            bar.ax.tick_params(labelsize=TEXT_SIZE)

    def _draw_groups(self, ax: Axes, points: Array, groups: Groups) -> int:
        """Draw the groups, and count those that are in colour."""
        from matplotlib.colors import to_rgba_array
        from matplotlib.markers import MarkerStyle

        shown = np.arange(len(groups.labels))
        if self.groups is not None and not set(self.groups).isdisjoint(groups.labels):
            shown = shown[[label in self.groups for label in groups.labels]]
        # From here on, a code counts the groups that are shown, and the last stands for the rest.
        renumbered = np.full(len(groups.labels) + 1, len(shown))
        renumbered[shown] = range(len(shown))
        codes = renumbered[groups.codes]
        colors = to_rgba_array([*groups.colors_of(shown), GREY])
        order = _shuffled(codes < len(shown))
        dots = self._dots(ax, points[order], c=colors[codes[order]])
        if len(shown) < len(groups.labels):  # a few small groups would be lost among the grey
            is_shown = codes[order] < len(shown)
            dots.set_sizes(np.where(is_shown, max(self.size, _HIGHLIGHT_SIZE), self.size))

        markers = ["o"] * len(colors)
        is_crowded = _MOST_GROUPS_BY_COLOR_ALONE < len(shown) <= MOST_GROUPS
        if is_crowded and self.size >= _SMALLEST_VISIBLE_SHAPE:
            markers[:-1] = [MARKERS[code % len(MARKERS)] for code in range(len(shown))]
            styles = map(MarkerStyle, markers)
            paths = [style.get_path().transformed(style.get_transform()) for style in styles]
            dots.set_paths([paths[code] for code in codes[order]])

        if len(shown) <= MOST_GROUPS:
            names = readable(groups.labels[group] for group in shown)
            if self.legend_loc == "on data":
                _label_on_data(ax, points, codes, names)
            elif self.legend_loc is not None:
                if (codes == len(shown)).any():
                    names.append("(missing)" if len(shown) == len(groups.labels) else "(other)")
                _legend(ax, names, colors, markers)
        return len(shown)


def _shuffled(is_colored: Array) -> Array:
    """Order the cells at random, so that no batch hides another, with the grey ones beneath."""
    order = np.random.default_rng(0).permutation(len(is_colored))
    return order[np.argsort(is_colored[order], kind="stable")]


def _legend(ax: Axes, names: list[str], colors: Array, markers: list[str]) -> None:
    from matplotlib.lines import Line2D

    handles = [
        Line2D([], [], linestyle="", marker=marker, color=color, markeredgewidth=0, markersize=6)
        for color, marker in zip(colors, markers, strict=True)
    ]
    side_legend(ax, handles[: len(names)], names)


def _label_on_data(ax: Axes, points: Array, codes: Array, names: list[str]) -> None:
    box = {"facecolor": "white", "alpha": 0.8, "linewidth": 0, "pad": 1.5}
    artists = []
    for code in range(len(names)):
        own = points[codes == code]
        # On a cell, since the median of a group in two islands lies between them.
        x, y = own[np.linalg.norm(own - np.median(own, axis=0), axis=1).argmin()]
        artists.append(ax.text(x, y, "", ha="center", va="center", fontsize=8, bbox=box))
    write(artists, names)
