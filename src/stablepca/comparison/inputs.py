"""Reading what is to be compared: fits, embeddings and labels."""

from __future__ import annotations

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from .._anndata import reading
from .._anndata.features import read_obsm
from .._anndata.stored import StoredFit, read_fit
from .._checks import UnknownKeyError, listing
from .._types import Array


def fits_in(adata: AnnData) -> dict[str, StoredFit]:
    """Find the whole fits, by the key of their embedding."""
    fits = {}
    for key in adata.uns:
        try:
            fit = read_fit(adata, key)
        except ValueError:  # any other entry, or a fit that has lost fields
            continue
        if fit.keys.obsm in adata.obsm:
            fits[fit.keys.obsm] = fit
    return fits


def read_points(adata: AnnData, key: str, rows: Array | slice) -> Array:
    """Return some cells' coordinates in an `obsm` entry."""
    points = read_obsm(adata, key)[rows]
    points = np.asarray(points.toarray() if sparse.issparse(points) else points)
    if points.dtype.kind not in "biuf" or not np.isfinite(points).all():
        raise ValueError(
            f"`obsm[{key!r}]` holds NaN, infinity or text, so it cannot be scored. "
            "Leave those cells out, or name another embedding."
        )
    return points.astype(float)


def read_labels(adata: AnnData, label_key: str | None) -> tuple[Array, pd.Index]:
    """Return each cell's label as a number, −1 for none, and the names. No key gives one label."""
    codes, names = np.zeros(adata.n_obs, int), pd.Index(["all"])
    if label_key is not None:
        labels = pd.Categorical(reading.column(adata.obs, label_key, "label key"))
        labels = labels.remove_unused_categories()
        codes, names = labels.codes.astype(int), labels.categories
    if not (codes >= 0).any():
        what = "cells" if label_key is None else f"cells with a label in {label_key!r}"
        raise ValueError(f"There are no {what}. Check the steps that came before.")
    return codes, names


def read_conditions(adata: AnnData, fit: StoredFit | None) -> Array:
    """Return each cell's condition as a number, if the fit was asked to keep conditions apart."""
    keys = [] if fit is None else np.atleast_1d(fit.uns["params"].get("condition_key", [])).tolist()
    if not keys:
        return np.zeros(adata.n_obs, int)
    if lost := [key for key in keys if key not in list(adata.obs.columns)]:
        raise UnknownKeyError(
            f"The fit keeps the conditions in {listing(lost)} apart, but `obs` has lost that "
            "column. Put it back, or fit again."
        )
    return reading.read_batches(adata, keys, to_fit=False).codes
