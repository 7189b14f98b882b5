"""`tl.umap` and `tl.tsne`."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from numbers import Integral

import numpy as np
from anndata import AnnData

from .._cells.layouts import tsne_of, umap_of
from .._checks import check_count, check_number
from .._store.fits import read_embedded
from .._store.writing import check_can_store, store
from .._types import Array


def umap(
    adata: AnnData,
    *,
    key: str | None = None,
    n_pcs: int | None = None,
    n_neighbors: int = 15,
    min_dist: float = 0.5,
    rng: int | np.random.Generator | None = 0,
) -> None:
    """Lay the embedding out with UMAP, leaving your own graph and layouts as they are.

    Parameters
    ----------
    adata
        Cells embedded by :func:`stable_pca` or :func:`project`. X is not read.
    key
        The `key_added` of the fit.
    n_pcs
        Use only this many leading components. See `order` in :func:`stable_pca`.
    n_neighbors
        The size of each cell's neighbourhood. It is lowered if there are too few cells.
    min_dist
        From 0 to 1: how far apart the closest points are drawn.
    rng
        A seed or a generator.

    Returns
    -------
    None
        Sets `obsm["X_stablepca_umap"]`, or `obsm[f"{key}_umap"]`.

    Examples
    --------
    >>> import stablepca as spc
    >>> adata = spc.datasets.simulate_shared_subspace(3, n_cells=60)
    >>> spc.tl.stable_pca(adata, "batch", 3)
    >>> spc.tl.umap(adata)
    >>> adata.obsm["X_stablepca_umap"].shape
    (180, 2)
    """
    check_count("n_neighbors", n_neighbors, 2)
    check_number("min_dist", min_dist, 0, 1)
    compute = partial(umap_of, n_neighbors=int(n_neighbors), min_dist=min_dist, seed=_seed(rng))
    _add_layout(adata, key, "umap", n_pcs, compute)


def tsne(
    adata: AnnData,
    *,
    key: str | None = None,
    n_pcs: int | None = None,
    perplexity: float = 30,
    rng: int | np.random.Generator | None = 0,
) -> None:
    """Lay the embedding out with t-SNE, leaving your own layouts as they are.

    Parameters
    ----------
    adata, key, n_pcs, rng
        As for :func:`umap`.
    perplexity
        The effective number of neighbours. It is lowered to a third of the cells if need be.

    Returns
    -------
    None
        Sets `obsm["X_stablepca_tsne"]`, or `obsm[f"{key}_tsne"]`.

    Examples
    --------
    >>> import stablepca as spc
    >>> adata = spc.datasets.simulate_shared_subspace(2, n_cells=60)
    >>> spc.tl.stable_pca(adata, "batch", 3)
    >>> spc.tl.tsne(adata)
    >>> adata.obsm["X_stablepca_tsne"].shape
    (120, 2)
    """
    check_number("perplexity", perplexity, 1)
    _add_layout(adata, key, "tsne", n_pcs, partial(tsne_of, perplexity=perplexity, seed=_seed(rng)))


def _add_layout(
    adata: AnnData, key: str | None, method: str, n_pcs: int | None, run: Callable[[Array], Array]
) -> None:
    check_can_store(adata)
    cells = read_embedded(adata, key)
    points = cells.points()
    if n_pcs is not None:
        check_count("n_pcs", n_pcs)
        if n_pcs > points.shape[1]:
            raise ValueError(
                f"`n_pcs` is {n_pcs}, but the embedding has {points.shape[1]} components. "
                "Ask for fewer, or fit again with a larger `n_comps`."
            )
    store(adata, {("obsm", cells.keys.layout(method)): run(points[:, :n_pcs])})


def _seed(rng: int | np.random.Generator | None) -> int:
    if rng is None or isinstance(rng, np.random.Generator):
        return int(np.random.default_rng(rng).integers(2**32))
    if isinstance(rng, bool) or not isinstance(rng, Integral) or not 0 <= rng < 2**32:
        raise ValueError(f"`rng` must be a seed from 0 to 2³² − 1 or a Generator, not {rng!r}.")
    return int(rng)
