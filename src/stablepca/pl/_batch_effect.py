"""`pl.batch_effect`."""

from __future__ import annotations

import numpy as np
from anndata import AnnData

from .._anndata.stored import read_fit
from .._checks import check_count
from ._colors import BLUE, ORANGE
from ._figure import AxesLike, Drawn, Panels, Save, in_percent, name_axes, name_rows
from ._labels import readable
from ._loadings import gene_names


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
    """Plot what an integrated fit took for the batch effect, and how much the batches share.

    The first panel has the genes that the batch filter damps most. If they are the biology that
    you study, it coincides with the batches and was removed with them. The second has each batch's
    share of cells with a counterpart, that is, with similar cells in other batches. Trust the
    integration of a batch less when its share is low.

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
        With more batches than this, show those with the lowest shares. `None` shows all.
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
    ['Genes that the batch filter damps most', 'Cells with a counterpart in other batches']
    """
    check_count("n_genes", n_genes)
    if max_batches is not None:
        check_count("max_batches", max_batches)
    fit = read_fit(adata, key)
    if fit.integration is None or "gene_damping" not in fit.integration:
        raise ValueError(
            "This fit has no batch filter to show. "
            "Run `stablepca.tl.stable_pca` with `integrate=True` first."
        )
    genes, damping = gene_names(fit, gene_symbols), np.asarray(fit.integration["gene_damping"])
    shares = np.asarray(fit.integration["counterpart_share"])
    top = np.argsort(-damping, kind="stable")[:n_genes]
    lowest = np.argsort(shares, kind="stable")[:max_batches]

    size = (2.8, max(0.19 * max(len(top), len(lowest)), 0.8))
    with Panels("batch_effect", ax, 2, n_columns=2, size=size, save=save) as panels:
        left, right = panels.axes
        left.barh(range(len(top)), damping[top], color=ORANGE)
        name_rows(left, readable(genes[top]))
        title = f"{'Genes' if fit.obsm is None else 'Features'} that the batch filter damps most"
        name_axes(left, x="Variance removed", title=title)

        right.barh(range(len(lowest)), shares[lowest], color=BLUE)
        name_rows(right, readable(np.asarray(fit.uns["batches"])[lowest]))
        right.set_ylim(bottom=max(len(lowest), len(top) / 2) - 0.4)  # two bars would be slabs
        note = f"\nThe lowest {len(lowest):,} of {len(shares):,} batches" * (
            len(lowest) < len(shares)
        )
        title = "Cells with a counterpart in other batches"
        name_axes(right, x=f"Share of the batch{note}", title=title)
        for each in panels.axes:
            each.set_xlim(0, 1)
            in_percent(each)
    return panels.finish(show, return_fig)
