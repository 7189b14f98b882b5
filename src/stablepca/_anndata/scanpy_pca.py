"""Where scanpy keeps its PCA, and whether what is there is one."""

from __future__ import annotations

import sys
from collections.abc import Mapping

import numpy as np
from anndata import AnnData

from .features import read_obsm
from .keys import Keys

# Scanpy 1 uses the first, and its preview of version 2 the second. Both look in this order.
PCA_KEYS = (Keys("X_pca", "PCs", "pca"), Keys("pca", "pca", "pca"))
# The entry of `uns["pca"]["params"]` that names a copied embedding. `sc.pp.pca` wipes it.
COPIED_FROM = "stablepca_embedding"
# The share by which the components' variances may differ from those recorded. A random part of
# the cells, which the whole's PCA suits as well, stays below it; a cluster is far above.
_MOST_DRIFT = 0.1
_CELLS_CHECKED = 50_000


def previews_scanpy_2() -> bool:
    """Tell whether the user chose the preset that moves scanpy's keys and plots."""
    # Nobody can have changed scanpy's setting without importing it, so we need not.
    settings = getattr(sys.modules.get("scanpy"), "settings", None)
    return getattr(getattr(settings, "preset", None), "name", "ScanpyV1") != "ScanpyV1"


def holds_a_copy(adata: AnnData) -> bool:
    """Tell whether `tl.use_as_pca` was the last to write scanpy's PCA."""
    entry = adata.uns.get(PCA_KEYS[0].uns)
    return isinstance(entry, Mapping) and COPIED_FROM in entry.get("params", {})


def is_stale(adata: AnnData, key: str) -> bool:
    """Tell whether `obsm[key]` lacks the variances that scanpy recorded when it computed it.

    A subset inherits its parent's PCA, whose components follow differences that it has lost.
    """
    entry = adata.uns.get(PCA_KEYS[0].uns)
    if not isinstance(entry, Mapping) or "variance" not in entry or adata.n_obs < 2:
        return False
    rows = np.sort(np.random.default_rng(0).permutation(adata.n_obs)[:_CELLS_CHECKED])
    points, recorded = np.asarray(read_obsm(adata, key)[rows], float), np.ravel(entry["variance"])
    width = min(points.shape[1], len(recorded))  # users often keep only the first components
    drift = np.abs(points.var(axis=0, ddof=1)[:width] - recorded[:width]).sum()
    return bool(drift > _MOST_DRIFT * recorded[:width].sum())
