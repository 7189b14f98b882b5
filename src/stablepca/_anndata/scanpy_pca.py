"""Where scanpy keeps its PCA, and whether what is there is one."""

from __future__ import annotations

import sys
from collections.abc import Mapping

from anndata import AnnData

from .keys import Keys

# Scanpy 1 uses the first, and its preview of version 2 the second. Both look in this order.
PCA_KEYS = (Keys("X_pca", "PCs", "pca"), Keys("pca", "pca", "pca"))
# The entry of `uns["pca"]["params"]` that names a copied embedding. `sc.pp.pca` wipes it.
COPIED_FROM = "stablepca_embedding"


def previews_scanpy_2() -> bool:
    """Tell whether the user chose the preset that moves scanpy's keys and plots."""
    # Nobody can have changed scanpy's setting without importing it, so we need not.
    settings = getattr(sys.modules.get("scanpy"), "settings", None)
    return getattr(getattr(settings, "preset", None), "name", "ScanpyV1") != "ScanpyV1"


def holds_a_copy(adata: AnnData) -> bool:
    """Tell whether `tl.use_as_pca` was the last to write scanpy's PCA."""
    entry = adata.uns.get(PCA_KEYS[0].uns)
    return isinstance(entry, Mapping) and COPIED_FROM in entry.get("params", {})
