"""`pl.loadings`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from anndata import AnnData

from .._anndata import reading
from .._anndata.stored import StoredFit, read_fit
from .._checks import check_count
from .._types import Array
from ._colors import BLUE, ORANGE
from ._figure import AxesLike, Drawn, Panels, Save, name_axes, name_rows
from ._labels import readable


def loadings(
    adata: AnnData,
    components: int | Sequence[int] | None = None,
    *,
    key: str | None = None,
    n_genes: int = 15,
    gene_symbols: str | None = None,
    ncols: int = 4,
    ax: AxesLike = None,
    show: bool | None = None,
    save: Save = None,
    return_fig: bool = False,
) -> Drawn:
    """Plot the genes with the largest loadings, of either sign, in one panel per component.

    Parameters
    ----------
    adata
        The fitted object.
    components
        Which components, counted from 1. By default the first three.
    key
        The `key_added` of the fit.
    n_genes
        How many genes to show for each.
    gene_symbols
        Name the genes by this `var` column in place of `var_names`.
    ncols, ax, show, save, return_fig
        As for :func:`umap`.

    Returns
    -------
    Figure, Axes, list of Axes or None
        The figure if `return_fig`; otherwise the axes, unless they were shown.

    Examples
    --------
    >>> import stablepca as spc
    >>> adata = spc.datasets.simulate_shared_subspace(4, n_cells=200)
    >>> spc.tl.stable_pca(adata, "batch", 3)
    >>> spc.pl.loadings(adata, 2, show=False).get_title()
    'Component 2'
    """
    check_count("n_genes", n_genes)
    check_count("ncols", ncols)
    fit = read_fit(adata, key)
    matrix, genes = fit.loadings(), gene_names(fit, gene_symbols)
    numbers = _numbers(components, matrix.shape[1])

    size = (1.8, max(0.19 * min(n_genes, len(genes)), 0.8))
    panels = Panels("loadings", ax, len(numbers), n_columns=ncols, size=size, save=save)
    for each, number in zip(panels.axes, numbers, strict=True):
        values = matrix[:, number - 1]
        top = np.argsort(-np.abs(values), kind="stable")[:n_genes]
        top = top[np.argsort(-values[top], kind="stable")]
        each.barh(range(len(top)), values[top], color=np.where(values[top] < 0, ORANGE, BLUE))
        each.axvline(0, color="black", linewidth=0.8)
        each.spines["left"].set_visible(False)
        name_rows(each, readable(genes[top]))
        name_axes(each, x="Loading", title=f"Component {number}")
    return panels.finish(show, return_fig)


def gene_names(fit: StoredFit, gene_symbols: str | None) -> Array:
    """Name the fitted genes by a `var` column. One without a symbol keeps its name."""
    if gene_symbols is None:
        return fit.genes
    if fit.obsm is not None:
        raise ValueError(
            f"This is a fit of `obsm[{fit.obsm!r}]`, whose columns are not genes. "
            "Leave out `gene_symbols`."
        )
    symbols = reading.column(fit.adata.var, gene_symbols, "`var` column")
    if (rows := fit.positions_in(fit.adata)) is None:
        raise ValueError(
            "Fitted genes were dropped or renamed after the fit, so their symbols cannot be "
            "found. Leave out `gene_symbols`, or run `stablepca.tl.stable_pca` again."
        )
    return np.where(symbols.isna().to_numpy()[rows], fit.genes, symbols.to_numpy(object)[rows])


def _numbers(components: Any, k: int) -> list[int]:
    if components is None:
        return list(range(1, min(k, 3) + 1))
    numbers = list(components) if np.ndim(components) else [components]
    for number in numbers or [components]:
        check_count("components", number)
        if number > k:
            raise ValueError(f"There is no component {number}: this fit has components 1 to {k}.")
    return numbers
