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
from ._colors import VERMILION
from ._figure import AxesLike, Drawn, Panels, Save, name_axes, side_legend
from ._labels import name_ticks, readable

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

_INDEX = ["method", "n_comps", "setting"]
_SETTINGS = {"in_dist": "Training batches", "out_dist": "Held-out batches"}
_VARIANCES = {
    "explained_variance": "Explained variance, worst batch",
    "scaled": "Explained variance, worst batch\n÷ top eigenvalue of any batch",
    "explained_variance_ratio": "Share of variance explained,\nworst batch",
}
_SCORES = {"mixing": "Mixing", "transfer": "Label transfer"}
_METHOD_NAMES = {"pooled": "PCA", "stable": "StablePCA"}
_LONGEST_UPRIGHT_NAME = 10


def explained_variance(
    adata_or_table: AnnData | pd.DataFrame,
    *,
    key: str | None = None,
    column: str | None = None,
    n_comps: int | Sequence[int] | None = None,
    setting: Literal["in_dist", "out_dist"] | None = None,
    ax: AxesLike = None,
    show: bool | None = None,
    save: Save = None,
    return_fig: bool = False,
) -> Drawn:
    """Plot each method's scores over the splits of :func:`stablepca.tl.evaluate`.

    There is a row for each number of components. It has the worst batch's explained variance, in
    the training batches and in the held-out batches, and then mixing and label transfer if the
    table has them. A star marks each method's worst split. Integrated fits remove variance on
    purpose, so they are left out of the panels of variance.

    Parameters
    ----------
    adata_or_table
        The evaluated object, or the table that the evaluation returned.
    key
        The `key_added` of the evaluation.
    column
        Plot only this column of the table. By default, those that the evaluation prints. The
        paper plots `"scaled"`.
    n_comps
        Plot only these numbers of components.
    setting
        Plot only `"in_dist"` or `"out_dist"`.
    ax, show, save, return_fig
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
    ['Training batches, k = 3', 'Held-out batches, k = 3']
    """
    table = _read_table(adata_or_table, key)
    sizes = _selected("n_comps", n_comps, sorted(table["n_comps"].unique().tolist()))
    settings = _selected("setting", setting, [s for s in _SETTINGS if s in set(table["setting"])])
    row = [
        (score, name)
        for score, name in product(_columns(table, column), settings)
        if table.loc[table["setting"] == name, score].notna().any()
    ]
    if not row:
        raise ValueError(
            "The table has no such scores to plot. Leave out `column` and `setting`. Integrated "
            "fits have only `mixing` and `transfer`, since their variance cannot be compared."
        )
    names = _method_names(table)
    colors = {method: f"C{index}" for index, method in enumerate(names)}

    size, count = (max(0.8 * len(names), 2.0), 2.4), len(sizes) * len(row)
    panels = Panels("explained_variance", ax, count, n_columns=len(row), size=size, save=save)
    for each, (k, (score, name)) in zip(panels.axes, product(sizes, row), strict=True):
        methods = list(table.dropna(subset=score)["method"].unique())
        rows = table[(table["n_comps"] == k) & (table["setting"] == name)].dropna(subset=score)
        scores = [rows.loc[rows["method"] == method, score].to_numpy() for method in methods]
        stars = _boxes(each, scores, [names[m] for m in methods], [colors[m] for m in methods])
        name_axes(each, y=(_VARIANCES | _SCORES)[score], title=f"{_SETTINGS[name]}, k = {k}")
        if (k, (score, name)) == (sizes[0], row[-1]):
            side_legend(each, [stars], ["Worst split"])
    return panels.finish(show, return_fig)


def _read_table(source: AnnData | pd.DataFrame, key: str | None) -> pd.DataFrame:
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
    read = pd.DataFrame(table if isinstance(table, pd.DataFrame) else table.to_memory(), copy=True)
    read = read.reset_index(drop=True).astype({"method": object, "setting": object})
    if not read["setting"].isin(_SETTINGS).any():
        raise ValueError("The table has no rows to plot. Check how it was filtered.")
    # In tables that were joined, the rows of one without integrated fits have NaN here.
    read["integrated"] = read["integrated"].isin([True]) if "integrated" in read else False
    for name in _VARIANCES.keys() & set(read):
        read[name] = read[name].mask(read["integrated"])
    return read


def _columns(table: pd.DataFrame, column: str | None) -> list[str]:
    present = [name for name in _VARIANCES | _SCORES if name in table]
    if column is not None:
        check_choice("column", column, present)
        return [column]
    scores = [name for name in present if name in _SCORES]
    has_rivals = table.loc[~table["integrated"], "method"].nunique() > 1
    return [
        name for name in present[:1] if name in _VARIANCES and (has_rivals or not scores)
    ] + scores


def _method_names(table: pd.DataFrame) -> dict[str, str]:
    integrates = table.groupby("method", sort=False)["integrated"].any()
    names = [
        f"{_METHOD_NAMES.get(method, method)}{', integrated' * (flag and method in _METHOD_NAMES)}"
        for method, flag in integrates.items()
    ]
    return dict(zip(integrates.index, readable(names), strict=True))


def _selected(what: str, asked: Any, present: list[Any]) -> list[Any]:
    if asked is None:
        return present
    chosen = list(dict.fromkeys(np.atleast_1d(asked).tolist()))
    for value in chosen or [asked]:
        if value not in present:
            raise ValueError(unknown_choice(what, value, present))
    return chosen


def _boxes(ax: Axes, scores: list[Array], names: list[str], colors: list[str]) -> Artist:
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
    for box, color in zip(parts["boxes"], colors, strict=True):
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
