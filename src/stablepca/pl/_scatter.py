"""One panel of cells, drawn by `scanpy.pl.embedding` from a shuffled stand-in for the object."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._cells.columns import label_text
from .._types import Array
from ._coloring import GREY, Coloring, default_colors, scanpy_plots
from ._figure import TEXT_SIZE, name_axes, readable, write

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Scanpy names the axes by appending 1 and 2 to the basis.
_BASES = {"umap": "UMAP ", "tsne": "t-SNE "}
# A longer legend would be larger than its panel.
_MOST_LEGEND_ENTRIES = 120
# More dots are drawn as one picture, which keeps a PDF or an SVG small.
_MOST_VECTOR_DOTS = 2000
_PER_CELL = ("size", "mask_obs", "alpha", "linewidths")
# Matplotlib hides a label that starts with "_", and scanpy calls cells without one "NA". This
# invisible prefix gets such labels past both.
_GUARD = "\N{ZERO WIDTH SPACE}"


def draw_cells(
    ax: Axes,
    method: str,
    points: Array,
    coloring: Coloring,
    *,
    beneath: Array | None = None,
    graph: Any = None,
    **options: Any,
) -> None:
    """Draw a layout, over the grey points `beneath`. The options are scanpy's."""
    embedding, basis = scanpy_plots().embedding, _BASES[method]
    fixed = {"ax": ax, "show": False, "save": False}
    if beneath is not None:
        grey = AnnData(shape=(len(beneath), 0), obsm={basis: beneath})
        axes = {name: options.get(name) for name in ("components", "dimensions")}
        embedding(grey, basis, frameon=True, marker="o", size=_dot_size(beneath), **fixed, **axes)
        ax.scatter([], [], c=GREY, label="(reference)")
    size = options.pop("size", options.pop("s", None))
    options = {"marker": "o", "legend_fontsize": TEXT_SIZE, **options}
    options["size"] = _dot_size(points) if size is None else size

    # In the order of the rows, the last batch would hide the others.
    order = np.random.default_rng(0).permutation(len(points))
    cells = AnnData(shape=(len(points), 0), obsm={basis: points[order]})
    per_cell = [name for name in _PER_CELL if np.shape(options.get(name, 0)) == order.shape]
    options |= {name: np.asarray(options[name])[order] for name in per_cell}
    if graph is not None:
        cells.obsp["connectivities"] = graph[order][:, order]
        cells.uns["neighbors"] = {}

    title, n_texts = readable([coloring.title])[0], len(ax.texts)
    if coloring.labels is None:
        cells.obs["color"] = np.where(np.isfinite(coloring.values), coloring.values, np.nan)[order]
        options = _score_options(options) if coloring.is_score else options
        options["groups"] = None
    else:
        names = [
            _GUARD * (name[0] == "_" or name == "NA") + name for name in readable(coloring.labels)
        ]
        cells.obs["color"] = pd.Categorical.from_codes(coloring.values[order], names)
        options |= _group_options(coloring, dict(zip(coloring.labels, names, strict=True)), options)
        if (n_shown := len(options["groups"] or names)) > _MOST_LEGEND_ENTRIES:
            title += f"\n{n_shown:,} groups, too many for a legend"
            options["legend_loc"] = None
    bar = options.setdefault("colorbar_loc", "right" if options.get("legend_loc", True) else None)
    if has_own_bar := coloring.labels is None and bar == "right":
        # Scanpy's colour bar would lie beyond the legends of other rows, so we draw our own.
        options["colorbar_loc"] = None
    options.setdefault("na_in_legend", options.get("legend_loc") != "on data")
    own_title = options.pop("title", None)
    embedding(cells, basis, color="color", **fixed, **options)

    if has_own_bar:
        dots = next(each for each in ax.collections[::-1] if each.get_array() is not None)
        box = ax.inset_axes((1.03, 0.15, 0.035, 0.7))
        ax.figure.colorbar(dots, cax=box).ax.tick_params(labelsize=TEXT_SIZE)
    for dots in ax.collections:  # a PDF of very many would hardly open
        is_many = np.shape(dots.get_offsets())[0] > _MOST_VECTOR_DOTS
        dots.set_rasterized(dots.get_rasterized() or is_many)
    is_subset = options["groups"] or options.get("mask_obs") is not None
    _write_labels(ax, n_texts, "(other)" if is_subset else "(missing)")
    name_axes(ax, x=ax.get_xlabel(), y=ax.get_ylabel(), title=title)
    if own_title is not None:  # which, unlike a column's name, may hold mathematics
        ax.title.set(text=own_title, parse_math=True)
    ax.spines[:].set_visible(True)


def _score_options(options: Mapping[str, Any]) -> dict[str, Any]:
    """Span 0 to 1. And leave the order random: scanpy would hide low scores beneath high ones."""
    limits = {} if options.get("norm") is not None else {"vmin": 0, "vmax": 1}
    unset = {name: limit for name, limit in limits.items() if options.get(name) is None}
    return {"sort_order": False, **options, **unset}


def _dot_size(points: Array) -> float:
    """Return an area in points². Scanpy's has no bounds, and makes blots of a few cells."""
    return float(np.clip(25_000 / max(len(points), 1), 0.15, 16))


def _write_labels(ax: Axes, n_earlier_texts: int, grey_name: str) -> None:
    """Turn the labels that scanpy drew into literal text."""
    legend = ax.get_legend()
    texts = [*ax.texts[n_earlier_texts:], *(legend.get_texts() if legend else [])]
    drawn = [text.get_text() for text in texts]
    write(texts, [grey_name if name == "NA" else name.removeprefix(_GUARD) for name in drawn])


def _group_options(
    coloring: Coloring, names: dict[str, str], options: Mapping[str, Any]
) -> dict[str, Any]:
    """Translate `groups` and `palette` from labels to the names that are drawn."""
    palette = options.get("palette")
    if palette is None or isinstance(palette, Mapping):  # scanpy's mapping must be complete
        given = {label_text(label): color for label, color in (palette or {}).items()}
        colors = coloring.colors or default_colors(len(coloring.labels or []))
        palette = [given.get(*pair) for pair in zip(coloring.labels or [], colors, strict=True)]
    elif isinstance(palette, np.ndarray | pd.Series):
        palette = palette.tolist()
    groups = [names[label] for label in options.get("groups") or [] if label in names]
    return {"palette": palette, "groups": groups or None}
