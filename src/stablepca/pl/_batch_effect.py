"""`pl.batch_effect`."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from anndata import AnnData

from .._anndata.batch_genes import damped_genes
from .._anndata.stored import StoredFit, read_fit
from .._checks import check_count
from .._types import Array
from ._colors import BLUE, GREY, ORANGE
from ._figure import (
    TEXT_SIZE,
    AxesLike,
    Drawn,
    Panels,
    Save,
    in_percent,
    name_axes,
    name_rows,
    side_legend,
)
from ._labels import readable, write
from ._loadings import gene_names

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_STATES = {"Left apart": GREY, "Linked through others": "#a6d3ee", "Compared": BLUE}
# With more batches, lines between the squares would hide them.
_MOST_RULED = 40


def batch_effect(
    adata: AnnData,
    *,
    key: str | None = None,
    n_genes: int = 20,
    gene_symbols: str | None = None,
    max_batches: int | None = 20,
    ax: AxesLike = None,
    show: bool | None = None,
    save: Save = None,
    return_fig: bool = False,
) -> Drawn:
    """Plot what an integrated fit took for the batch effect, and which batches it compared.

    The first panel has the genes of :func:`stablepca.tl.batch_genes`. If they are the biology that
    you study, it coincides with the batches: name it in `condition_key`. The second has a row for
    each batch, with a square for each batch that it was compared with. The row's label gives the
    share of its cells that have a counterpart, that is, similar cells in those batches.

    Parameters
    ----------
    adata
        An object fitted with `integrate=True`.
    key
        The `key_added` of the fit.
    n_genes
        How many genes to show.
    gene_symbols
        Name the genes by this `var` column in place of `var_names`.
    max_batches
        With more batches than this, name only so many rows. `None` names all.
    ax, show, save, return_fig
        As for :func:`umap`.

    Returns
    -------
    Figure, list of Axes or None
        The figure if `return_fig`; otherwise the two axes, unless they were shown.

    Examples
    --------
    >>> import stablepca as spc
    >>> adata = spc.datasets.pbmc68k_protocols()
    >>> spc.tl.stable_pca(adata, "batch", 20, integrate=True)
    >>> [ax.get_title() for ax in spc.pl.batch_effect(adata, show=False)]
    ['Genes that the batch filter damps most', 'Batches that were compared']
    """
    check_count("n_genes", n_genes)
    if max_batches is not None:
        check_count("max_batches", max_batches)
    fit = read_fit(adata, key)
    positions, damping = damped_genes(fit)
    n_batches = len(fit.uns["batches"])
    n_named = min(n_batches, max_batches or n_batches)
    n_rows = max(min(len(positions), n_genes), n_named)

    size = (3.0, max(0.17 * n_rows, 1.6))
    with Panels("batch_effect", ax, 2, n_columns=2, size=size, save=save) as panels:
        left, right = panels.axes
        names = gene_names(fit, gene_symbols)[positions[:n_genes]]
        _draw_genes(left, fit, names, damping[:n_genes], len(positions))
        _draw_batches(right, fit, n_named)
    return panels.finish(show, return_fig)


def _draw_genes(ax: Axes, fit: StoredFit, names: Array, damping: Array, n_in_all: int) -> None:
    what = "Genes" if fit.obsm is None else "Features"
    title = f"{what} that the batch filter damps most"
    if not n_in_all:
        cause = f"No {what.lower()} stand out from chance."
        text = cause if len(fit.batch_filter) else "Nothing was removed."
        ax.text(0.5, 0.5, text, ha="center", va="center", transform=ax.transAxes, size=TEXT_SIZE)
        ax.set(xticks=[], yticks=[])
        name_axes(ax, title=title)
        return
    ax.barh(range(len(names)), damping, color=ORANGE)
    name_rows(ax, readable(names))
    note = f"\nThe first {len(names):,} of {n_in_all:,}" * (len(names) < n_in_all)
    name_axes(ax, x=f"Variance removed{note}", title=title)
    in_percent(ax)


def _draw_batches(ax: Axes, fit: StoredFit, n_named: int) -> None:
    from matplotlib.colors import ListedColormap
    from matplotlib.patches import Patch

    stored = fit.integration or {}
    shares = np.asarray(stored["counterpart_share"])
    # Before the pairs were stored, every batch was taken to be comparable with every other.
    compared = np.asarray(stored.get("compared", np.ones((len(shares),) * 2, bool)))
    family = np.asarray(stored.get("family", np.zeros(len(shares), int)))
    # Small families come first, so that the batches which were left apart are among those named.
    order = np.lexsort((family, np.bincount(family)[family]))
    states = np.where(compared, 2, family[:, None] == family)[np.ix_(order, order)]
    squares = np.ma.masked_array(states, np.eye(len(order), dtype=bool))
    lines: dict[str, Any] = (
        {"edgecolors": "white", "linewidth": 0.8} if len(order) <= _MOST_RULED else {}
    )
    edges, colors = np.arange(len(order) + 1) - 0.5, ListedColormap(list(_STATES.values()))
    ax.pcolormesh(edges, edges, squares, cmap=colors, vmin=0, vmax=2, rasterized=not lines, **lines)

    rows = np.arange(0, len(order), -(-len(order) // n_named))
    names = readable(np.asarray(fit.uns["batches"])[order[rows]])
    labels = [
        f"{name} ({share:.0%})" for name, share in zip(names, shares[order[rows]], strict=True)
    ]
    name_rows(ax, labels)
    ax.set(yticks=rows, xticks=[], ylim=(edges[-1], edges[0]))
    ax.set_yticklabels(write(ax.get_yticklabels(), labels))
    ax.grid(False)
    note = f"\n{len(rows):,} of {len(order):,} batches are named" * (len(rows) < len(order))
    x = f"The same batches, in the same order\nIn brackets: cells with a counterpart{note}"
    name_axes(ax, x=x, title="Batches that were compared")
    shown = [name for code, name in enumerate(_STATES) if (squares == code).any()][::-1]
    if shown:
        side_legend(ax, [Patch(color=_STATES[name]) for name in shown], shown)
