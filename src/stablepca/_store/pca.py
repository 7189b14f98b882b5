"""The copy of an embedding that scanpy takes for its PCA."""

from __future__ import annotations

from typing import Any

import numpy as np

from .. import _messages
from .._types import Array
from .fits import Embedded, Keys, StoredFit
from .ownership import COPIED_FROM, PCA_KEYS, PCA_PLACES
from .reading import read_varm


def previews_scanpy_2() -> bool:
    """Tell whether the user chose the preset that moves scanpy's keys and plots."""
    return getattr(_messages.scanpy_setting("preset", None), "name", "ScanpyV1") != "ScanpyV1"


def pca_keys() -> Keys:
    """Return where scanpy looks for a PCA."""
    return PCA_KEYS[previews_scanpy_2()]


def pca_entries(cells: Embedded) -> dict[tuple[str, str], Any]:
    """Return the copy, without any part of an older PCA, which would pass for the new."""
    fit, target = cells.fit, pca_keys()
    # The loadings have a row for every gene, so `sc.tl.ingest` needs no mask.
    is_centred = fit is None or fit.params.center != "none"
    params = {"zero_center": is_centred, "use_highly_variable": False, "mask_var": None}
    uns: dict[str, Any] = {"params": params | {COPIED_FROM: cells.keys.obsm}}
    entries: dict[tuple[str, str], Any] = dict.fromkeys(PCA_PLACES)
    entries |= {("obsm", target.obsm): np.array(cells.points()), ("uns", target.uns): uns}
    if fit is not None:
        uns |= {"variance": fit.variance.copy(), "variance_ratio": fit.variance_ratio.copy()}
        entries["varm", target.varm] = _loadings_for_x(fit)
    return entries


def _loadings_for_x(fit: StoredFit) -> Array | None:
    """Fold the fit's scaling into its loadings."""
    is_scaled = (fit.scale != 1).any()
    if fit.keys.varm not in fit.adata.varm or (is_scaled and fit.rows is None):
        return None
    loadings = read_varm(fit.adata, fit.keys.varm)
    if is_scaled:
        loadings[fit.rows] /= fit.scale[:, None]
    return loadings
