"""`pl.explained_variance`."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import product
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd
from anndata import AnnData

from .._anndata import reading
from .._anndata.keys import EVALUATION
from .._checks import check_choice, listing, unknown_choice
from .._types import Array
from ._figure import AxesLike, Drawn, Panels, name_axes, side_legend
from ._labels import name_ticks, readable
from ._palette import VERMILION, distinct_colors

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

_INDEX = ["method", "n_comps", "setting"]
_SETTINGS = {"in_dist": "In distribution", "out_dist": "Held-out batches"}
_COLUMNS = {
    "scaled": "Explained variance, worst batch\n÷ top eigenvalue of any batch",
    "explained_variance": "Explained variance, worst batch",
    "explained_variance_ratio": "Share of variance explained,\nworst batch",
}
_LONGEST_UPRIGHT_NAME = 8


def explained_variance(
    adata_or_table: AnnData | pd.DataFrame,
    *,
    key: str | None = None,
    column: Literal["scaled", "explained_variance", "explained_variance_ratio"] = "scaled",
    n_comps: int | Sequence[int] | None = None,
    setting: Literal["in_dist", "out_dist"] | None = None,
    ax: AxesLike = None,
    show: bool | None = None,
    return_fig: bool = False,
) -> Drawn:
    """Plot each method's worst-batch variance over the splits of :func:`stablepca.tl.evaluate`.

    There is a row for each number of components, with one panel for the training batches and
    one for the held-out batches. A star marks each method's worst split.

    Parameters
    ----------
    adata_or_table
        The evaluated object, or the table that the evaluation returned.
    key
        The `key_added` of the evaluation.
    column
        The column of the table to plot. The paper plots `"scaled"`.
    n_comps
        Plot only these numbers of components.
    setting
        Plot only `"in_dist"` or `"out_dist"`.
    ax, show, return_fig
        As for :func:`umap`.

    Returns
    -------
    Figure, Axes, list of Axes or None
        The figure if `return_fig`; otherwise the axes row by row, unless they were shown.

    Examples
    --------
    >>> import stablepca as spc
    >>> adata = spc.datasets.simulate_shared_subspace(6, n_cells=200)
    >>> table = spc.tl.evaluate(adata, "batch", 3, methods=["stable", "pooled"], n_splits=5)
    >>> [ax.get_title() for ax in spc.pl.explained_variance(table, show=False)]
    ['In distribution, k = 3', 'Held-out batches, k = 3']
    """
    check_choice("column", column, _COLUMNS)
    table = _read_table(adata_or_table, key, column)
    sizes = _selected("n_comps", n_comps, sorted(table["n_comps"].unique().tolist()))
    settings = _selected("setting", setting, [s for s in _SETTINGS if s in set(table["setting"])])
    methods = list(table["method"].unique())

    size = (max(0.65 * len(methods), 2.0), 2.4)
    panels = Panels(ax, len(sizes) * len(settings), n_columns=len(settings), size=size)
    for each, (k, name) in zip(panels.axes, product(sizes, settings), strict=True):
        rows = table[(table["n_comps"] == k) & (table["setting"] == name)].dropna(subset=column)
        scores = [rows.loc[rows["method"] == method, column].to_numpy() for method in methods]
        stars = _boxes(each, scores, readable(methods))
        y = _COLUMNS[column] if name == settings[0] else ""
        name_axes(each, y=y, title=f"{_SETTINGS[name]}, k = {k}")
        if (k, name) == (sizes[0], settings[-1]):
            side_legend(each, [stars], ["Worst split"])
    return panels.finish(show, return_fig)


def _read_table(source: AnnData | pd.DataFrame, key: str | None, column: str) -> pd.DataFrame:
    def is_evaluation(entry: Any) -> bool:
        return set(_INDEX) <= set(getattr(entry, "columns", ()))

    table: Any = source
    if isinstance(source, AnnData):
        name = EVALUATION if key is None else key
        table = reading.read_result(source, name, is_evaluation, "evaluation", made_by="evaluate")
    elif not is_evaluation(table):
        raise TypeError(
            "Expected an AnnData, or the table from `stablepca.tl.evaluate`, with its columns "
            f"{listing(_INDEX)}."
        )
    read = {name: reading.column(table, name, "column").to_numpy() for name in [*_INDEX, column]}
    if not np.isin(read["setting"], list(_SETTINGS)).any():
        raise ValueError("The table has no rows to plot. Check how it was filtered.")
    return pd.DataFrame(read)


def _selected(what: str, asked: Any, present: list[Any]) -> list[Any]:
    if asked is None:
        return present
    chosen = list(dict.fromkeys(np.atleast_1d(asked).tolist()))
    for value in chosen or [asked]:
        if value not in present:
            raise ValueError(unknown_choice(what, value, present))
    return chosen


def _boxes(ax: Axes, scores: list[Array], names: list[str]) -> Artist:
    """Draw a box for each method, and return the stars."""
    from matplotlib.colors import to_rgba

    parts = ax.boxplot(
        scores,
        positions=range(len(scores)),
        widths=0.6,
        patch_artist=True,
        medianprops={"color": "black", "linewidth": 1.5},
        flierprops={"marker": "o", "markersize": 2.5, "markeredgecolor": "0.4"},
    )
    for box, color in zip(parts["boxes"], distinct_colors(len(scores)), strict=True):
        box.set_facecolor(to_rgba(color, 0.6))
    name_ticks(ax.xaxis, names)
    if max(map(len, names)) > _LONGEST_UPRIGHT_NAME:
        for label in ax.get_xticklabels():
            label.set(rotation=40, horizontalalignment="right", rotation_mode="anchor")
    ax.ticklabel_format(axis="y", useOffset=False)
    ax.margins(y=0.08)
    worst = [values.min() if len(values) else np.nan for values in scores]
    return ax.scatter(
        range(len(worst)), worst, 110, VERMILION, marker="*", edgecolors="black", lw=0.5, zorder=3
    )
