"""`pl.labels_by_cluster`."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from anndata import AnnData

from .._checks import UnknownKeyError, check_count, listing
from .._types import Array
from ..fitting.batches import is_placeholder
from ._coloring import Coloring, read_groups
from ._figure import TEXT_SIZE, Drawn, Panels, Save, name_axes, name_rows
from ._labels import name_ticks, readable
from ._transferred import Transferred, final_labels, transferred_keys

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SQUARE_INCHES = 0.3
_LEAST_SHARE_WRITTEN = 0.05


def labels_by_cluster(
    adata: AnnData,
    label_key: str,
    cluster_key: str,
    *,
    max_clusters: int | None = 50,
    ax: Axes | None = None,
    show: bool | None = None,
    save: Save = None,
    return_fig: bool = False,
) -> Drawn:
    """Plot which transferred labels the cells of each of your own clusters got.

    A cluster with one dark square is one of the reference's types. A cluster that is mostly
    `"Unknown"` may be a type that the reference lacks, so look at its marker genes.

    Parameters
    ----------
    adata
        A query, after :func:`stablepca.tl.transfer_labels`.
    label_key
        The column that was transferred, such as `"cell_type"`. Its accepted labels are shown.
        For others, name their column in full, such as `"cell_type_predicted"`.
    cluster_key
        The `obs` column of your clusters, or of your own cell types.
    max_clusters
        With more clusters than this, show the largest. `None` shows all.
    ax, show, save, return_fig
        As for :func:`umap`.

    Returns
    -------
    Figure, Axes or None
        The figure if `return_fig`; otherwise the axes, unless they were shown.

    Examples
    --------
    >>> import stablepca as spc
    >>> cells = spc.datasets.pbmc68k_channels()
    >>> is_new = cells.obs["batch"] == "8"
    >>> reference, query = cells[~is_new].copy(), cells[is_new].copy()
    >>> spc.tl.stable_pca(reference, "batch", 10, shrinkage=1)
    >>> spc.tl.project(query, reference)
    >>> spc.tl.transfer_labels(query, reference, "cell_type")
    >>> query.obs["mine"] = query.obs["cell_type"]
    >>> spc.pl.labels_by_cluster(query, "cell_type", "mine", show=False).get_ylabel()
    'mine (cells)'
    """
    if max_clusters is not None:
        check_count("max_clusters", max_clusters)
    labels = read_groups(adata, [_label_column(adata, label_key)])
    clusters = read_groups(adata, [cluster_key], "cluster key")
    label_names, cluster_names = (np.array(each.labels, object) for each in (labels, clusters))
    counts = _cross_table(clusters, labels)
    if not (sizes := counts.sum(axis=1)).any():
        raise ValueError(f"No cell has both a label and a cluster in {cluster_key!r}.")
    rows = np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes)][:max_clusters]
    columns = np.flatnonzero(counts[rows].any(axis=0))
    columns = columns[np.argsort(is_placeholder(label_names[columns]), kind="stable")]
    # Sorted by their commonest label, the clusters that agree with the labels form a diagonal.
    rows = rows[np.argsort(counts[np.ix_(rows, columns)].argmax(axis=1), kind="stable")]
    shares = counts[np.ix_(rows, columns)] / sizes[rows, None]

    size = (max(_SQUARE_INCHES * len(columns), 2.6), max(_SQUARE_INCHES * len(rows), 1))
    with Panels("labels_by_cluster", ax, size=size, save=save) as panels:
        [ax] = panels.axes
        _draw_shares(ax, shares)
        names = zip(readable(cluster_names[rows]), sizes[rows], strict=True)
        name_rows(ax, [f"{name} ({n:,})" for name, n in names])
        name_ticks(ax.xaxis, readable(label_names[columns]))
        ax.tick_params(axis="x", length=0, labelrotation=90)
        ax.set_ylim(len(rows) - 0.5, -0.5)
        title, n_clusters = "Share of each cluster's cells (%)", np.count_nonzero(sizes)
        if len(rows) < n_clusters:
            title += f"\nThe largest {len(rows):,} of {n_clusters:,} clusters"
        [x], [y] = readable([labels.title]), readable([clusters.title])
        name_axes(ax, x=x, y=f"{y} (cells)", title=title)
    return panels.finish(show, return_fig)


def _label_column(adata: AnnData, label_key: str) -> str:
    if label_key in (keys := transferred_keys(adata)):
        return final_labels(adata, label_key)
    if (column := Transferred.of(adata, str(label_key))) and not column.is_score:
        return label_key
    others = f", or pass one of these: {listing(keys)}" if keys else ""
    raise UnknownKeyError(
        f"The labels {label_key!r} were not transferred to these cells. "
        f"Run `stablepca.tl.transfer_labels` first{others}."
    )


def _cross_table(first: Coloring, second: Coloring) -> Array:
    counts = np.zeros((len(first.labels or []), len(second.labels or [])), int)
    has_both = (first.values >= 0) & (second.values >= 0)
    np.add.at(counts, (first.values[has_both], second.values[has_both]), 1)
    return counts


def _draw_shares(ax: Axes, shares: Array) -> None:
    ax.imshow(shares, cmap="Blues", vmin=0, vmax=1, aspect="auto", interpolation="nearest")
    ax.spines[:].set_visible(False)
    for row, column in np.argwhere(shares >= _LEAST_SHARE_WRITTEN):
        share = shares[row, column]
        color = "white" if share > 0.55 else "black"
        text = f"{100 * share:.0f}"
        ax.text(column, row, text, color=color, size=TEXT_SIZE - 1, ha="center", va="center")
