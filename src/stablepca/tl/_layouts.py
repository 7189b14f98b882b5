"""`tl.umap` and `tl.tsne`."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, partial
from inspect import signature
from numbers import Integral
from typing import Any

import numpy as np
from anndata import AnnData

from .. import _messages
from .._anndata.stored import read_embedded
from .._anndata.writing import check_can_store, store
from .._checks import check_count, check_number
from .._types import Array

# Both methods square distances in float32, and search for bandwidths from 1.
_SAFE_SPREAD = (1e-3, 1e6)
# The approximate search for neighbours is slow to compile, which only large data repay.
_MOST_CELLS_FOR_EXACT_SEARCH = 50_000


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
    compute = partial(_run_umap, n_neighbors=int(n_neighbors), min_dist=min_dist, seed=_seed(rng))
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
    adata
        Cells embedded by :func:`stable_pca` or :func:`project`. X is not read.
    key
        The `key_added` of the fit.
    n_pcs
        Use only this many leading components. See `order` in :func:`stable_pca`.
    perplexity
        The effective number of neighbours. It is lowered to a third of the cells if need be.
    rng
        A seed or a generator.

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
    _add_layout(adata, key, "tsne", n_pcs, partial(_run_tsne, perplexity, _seed(rng)))


def umap_of(points: Array) -> Array:
    """Lay finite points out as `umap` does by default."""
    return _lay_out(points, _run_umap)


def _add_layout(
    adata: AnnData, key: str | None, method: str, n_pcs: int | None, run: Callable[[AnnData], None]
) -> None:
    check_can_store(adata)
    fit = read_embedded(adata, key)
    points = fit.embedding()
    if n_pcs is not None:
        check_count("n_pcs", n_pcs)
        if n_pcs > points.shape[1]:
            raise ValueError(
                f"`n_pcs` is {n_pcs}, but the embedding has {points.shape[1]} components. "
                "Ask for fewer, or fit again with a larger `n_comps`."
            )
    if n_bad := int((~np.isfinite(points).all(axis=1)).sum()):
        raise ValueError(
            f"{n_bad:,} cells have NaN or infinity in `obsm[{fit.keys.obsm!r}]`. "
            "Embed them with `stablepca.tl.project`, or leave them out."
        )
    store(adata, {("obsm", fit.keys.layout(method)): _lay_out(points[:, :n_pcs], run)})
    _messages.hint(f"added obsm[{fit.keys.layout(method)!r}]")


def _lay_out(points: Array, run: Callable[[AnnData], None]) -> Array:
    spread = np.ptp(points, axis=0).max()
    if spread and not _SAFE_SPREAD[0] < spread < _SAFE_SPREAD[1]:
        points = points / spread
    points = np.pad(points.astype(np.float32), [(0, 0), (0, int(points.shape[1] == 1))])
    if len(points) <= 3 or not np.ptp(points, axis=0).any():
        # Too few distinct points for either method, and they lie in a plane as they are.
        left, lengths, _ = np.linalg.svd(points - points.mean(axis=0), full_matrices=False)
        layout = np.pad(left * lengths, [(0, 0), (0, 1)])[:, :2]
    else:
        # Scanpy writes its graph and parameters beside the layout, so it gets an object of its own.
        # In every release, `n_pcs=0` means X as it is; the layout's key varies.
        run(scratch := AnnData(points))
        [layout] = map(np.asarray, scratch.obsm.values())
    return layout.astype(np.float32)


def _run_umap(
    scratch: AnnData, *, n_neighbors: int = 15, min_dist: float = 0.5, seed: int = 0
) -> None:
    _say_once_that_umap_compiles()
    import scanpy as sc

    size = min(n_neighbors, scratch.n_obs - 1)
    search = "sklearn" if scratch.n_obs <= _MOST_CELLS_FOR_EXACT_SEARCH else None
    with _threads_that_numba_allows():
        _seeded(sc.pp.neighbors, seed, scratch, n_neighbors=size, n_pcs=0, transformer=search)
    _seeded(sc.tl.umap, seed, scratch, min_dist=min_dist)


@cache
def _say_once_that_umap_compiles() -> None:
    _messages.finding(
        "umap-learn is compiling its code, which can take a minute or two. "
        "Later UMAPs in this Python process start at once."
    )


def _run_tsne(perplexity: float, seed: int, scratch: AnnData) -> None:
    import scanpy as sc

    _seeded(
        sc.tl.tsne,
        seed,
        scratch,
        n_pcs=0,
        perplexity=min(perplexity, (scratch.n_obs - 1) / 3),
        # Scanpy's fixed rate of 1000 tears small data sets apart.
        learning_rate=max(scratch.n_obs / 48, 50),
    )


@contextmanager
def _threads_that_numba_allows() -> Iterator[None]:
    """Cap scanpy's `n_jobs`: its approximate search fails above `NUMBA_NUM_THREADS`."""
    import numba
    import scanpy as sc

    n_jobs = sc.settings.n_jobs
    sc.settings.n_jobs = min(n_jobs, numba.get_num_threads())
    try:
        yield
    finally:
        sc.settings.n_jobs = n_jobs


def _seed(rng: int | np.random.Generator | None) -> int:
    if rng is None or isinstance(rng, np.random.Generator):
        return int(np.random.default_rng(rng).integers(2**32))
    if isinstance(rng, bool) or not isinstance(rng, Integral) or not 0 <= rng < 2**32:
        raise ValueError(f"`rng` must be a seed from 0 to 2³² − 1 or a Generator, not {rng!r}.")
    return int(rng)


def _seeded(function: Callable[..., Any], seed: int, scratch: AnnData, **options: Any) -> None:
    """Call a scanpy function, whose `random_state` became `rng` in newer releases."""
    name = "rng" if "rng" in signature(function).parameters else "random_state"
    function(scratch, **options, **{name: seed})
