"""The graph of nearest neighbours that UMAP lays out and Leiden cuts into clusters."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import sparse

from .._types import Array
from .clusters import within_unit_box
from .search import NeighborIndex

# Scanpy's default, which counts the point itself.
_N_NEIGHBORS = 15
_POINTS_AT_ONCE = 50_000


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
    """Cluster points with scanpy's Leiden, which needs igraph."""
    import scanpy as sc
    from anndata import AnnData

    scratch = AnnData(shape=(len(points), 0), uns={"neighbors": {}})
    scratch.obsp["connectivities"] = sparse.csr_matrix(neighbor_graph(points))
    sc.tl.leiden(scratch, resolution, flavor="igraph", n_iterations=2)
    return pd.Categorical(scratch.obs["leiden"])
