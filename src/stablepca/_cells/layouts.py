"""The graph of nearest neighbours, and its UMAP, t-SNE and Leiden clusters through scanpy."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, partial
from inspect import signature
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from .. import _messages
from .._types import Array
from .neighbors import NeighborIndex, within_unit_box

# Both methods square distances in float32 and search for bandwidths from 1, so points whose
# spread is outside this range are rescaled first.
_SAFE_SPREAD = (1e-3, 1e6)
# The approximate search for neighbours is slow to compile, which only large data repay.
_MOST_CELLS_FOR_EXACT_SEARCH = 50_000

# Scanpy's default, which counts the point itself.
_N_NEIGHBORS = 15
_POINTS_AT_ONCE = 50_000


def umap_of(points: Array, *, n_neighbors: int = 15, min_dist: float = 0.5, seed: int = 0) -> Array:
    """Lay finite points out with UMAP."""
    return _lay_out(points, partial(_run_umap, n_neighbors, min_dist, seed))


def tsne_of(points: Array, *, perplexity: float, seed: int) -> Array:
    """Lay finite points out with t-SNE."""
    return _lay_out(points, partial(_run_tsne, perplexity, seed))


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


def _run_umap(n_neighbors: int, min_dist: float, seed: int, scratch: AnnData) -> None:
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


def _seeded(function: Callable[..., Any], seed: int, scratch: AnnData, **options: Any) -> None:
    """Call a scanpy function, whose `random_state` became `rng` in newer releases."""
    name = "rng" if "rng" in signature(function).parameters else "random_state"
    function(scratch, **options, **{name: seed})


def neighbor_graph(points: Array) -> sparse.csr_array:
    """Join two or more points to their neighbours with UMAP's weights, as scanpy does."""
    n, centred = len(points), within_unit_box(points)
    index, blocks = NeighborIndex(centred), []
    for start in range(0, n, _POINTS_AT_ONCE):
        found, squares = index.search(centred[start : start + _POINTS_AT_ONCE], _N_NEIGHBORS)
        weights = _weights(np.sqrt(squares[:, 1:], dtype=float))
        starts = np.arange(len(found) + 1) * weights.shape[1]
        parts = weights.ravel(), found[:, 1:].ravel(), starts
        blocks.append(sparse.csr_array(parts, (len(found), n)))
    graph = sparse.vstack(blocks, format="csr")
    return graph + graph.T - graph * graph.T


def _weights(distances: Array) -> Array:
    """Let them fall off from 1, at a rate found by bisection that gives every row the same sum."""
    n, beyond_nearest = distances.shape[1], distances - distances[:, :1]
    low, high = np.zeros((len(distances), 1)), beyond_nearest[:, -1:] * n + 1e-12
    for _ in range(30):
        weights = np.exp(-beyond_nearest / (bandwidth := (low + high) / 2))
        is_wide = weights.sum(axis=1, keepdims=True) > np.log2(n + 1)
        low, high = np.where(is_wide, low, bandwidth), np.where(is_wide, bandwidth, high)
    return weights


def leiden_clusters(points: Array, resolution: float) -> pd.Categorical:
    """Cluster points with scanpy's Leiden, and number the clusters from the largest."""
    import scanpy as sc

    scratch = AnnData(shape=(len(points), 0), uns={"neighbors": {}})
    scratch.obsp["connectivities"] = sparse.csr_matrix(neighbor_graph(points))
    sc.tl.leiden(scratch, resolution, flavor="igraph", n_iterations=2)
    found = pd.factorize(scratch.obs["leiden"])[0]
    ranks = np.argsort(np.argsort(-np.bincount(found), kind="stable"))
    return pd.Categorical.from_codes(ranks[found], pd.Index(map(str, range(len(ranks))), object))
