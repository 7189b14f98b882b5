"""The cells before integration: scanpy's PCA if it is theirs, or else one of their expression."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from anndata import AnnData
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, eigsh

from .. import _messages
from .._cells.sampling import shuffled
from .._store.fits import Keys, StoredFit
from .._store.reading import Default, Features, MaskVar, read_rows
from .._types import Array
from ..fitting.options import resolve_n_comps
from ..mapping.units import UNLOGGED, units_of
from ..moments import blocks
from ..moments.statistics import has_spread

_CELLS_THAT_SHOW_THE_UNITS = 100

# Scanpy 1 uses the first, and its preview of version 2 the second. Both look in this order.
PCA_KEYS = (Keys("X_pca", "PCs", "pca"), Keys("pca", "pca", "pca"))
# The entry of `uns["pca"]["params"]` that names a copied embedding. `sc.pp.pca` wipes it.
COPIED_FROM = "stablepca_embedding"
# The share by which the components' variances may differ from those recorded. A random part of
# the cells, which the whole's PCA suits as well, stays below it; a cluster is far above.
_MOST_DRIFT = 0.1
_CELLS_CHECKED = 50_000

# ARPACK's relative error in each variance. Neighbours do not depend on more digits.
_TOLERANCE = 1e-4


def stored_pca(adata: AnnData, fits: Mapping[str, StoredFit]) -> str | None:
    """Name scanpy's PCA, unless a fit was put in its place, or it is that of other cells."""
    key = next((keys.obsm for keys in PCA_KEYS if keys.obsm in adata.obsm), None)
    if key is None or holds_a_copy(adata) or any(are_alike(adata, key, each) for each in fits):
        return None
    # A subset that has lost its expression still has nothing better than its parent's PCA.
    can_compute = adata.isbacked or adata.X is not None
    return None if can_compute and is_stale(adata, key) else key


def are_alike(adata: AnnData, first: str, second: str) -> bool:
    """Tell from one cell whether two `obsm` entries are the same."""
    return np.array_equal(np.asarray(adata.obsm[first][:1]), np.asarray(adata.obsm[second][:1]))


class NoExpressionError(ValueError):
    """The matrix that was fitted is not there any more."""


@dataclass(frozen=True)
class Expression:
    """Some `rows` of what a fit read, or else of what `sc.pp.pca` would read."""

    adata: AnnData
    fit: StoredFit | None
    rows: Array

    @cached_property
    def features(self) -> Features:
        """The genes, or the columns of the `obsm` entry that was fitted."""
        mask: MaskVar = Default.HIGHLY_VARIABLE
        fit = self.fit
        if fit and fit.params.obsm is None and fit.rows is not None:
            mask = np.isin(np.arange(self.adata.n_vars), fit.rows)
        layer, obsm = (fit.params.layer, fit.params.obsm) if fit else (None, None)
        return Features.find(self.adata, layer, obsm, mask)

    @cached_property
    def cells(self) -> blocks.Block:
        """The values, read in one pass. Counts that no fit has read are normalised and logged."""
        try:
            source = self.features.open()
        except ValueError as error:
            raise NoExpressionError(
                "There is no PCA to compare with, and the matrix that was fitted cannot be read "
                f"to compute one. Run `sc.pp.pca` while the object still has that matrix. ({error})"
            ) from error
        cells = source.take(self.rows)
        cells = cells.astype(np.result_type(cells.dtype, np.float32), copy=False)
        if blocks.count_non_finite(cells).any():
            raise ValueError(
                "The expression holds NaN or infinity, so it has no PCA to compare with. "
                "Replace those values, or leave out their cells or genes."
            )
        # A model such as scVI takes counts, whose own PCA would show little but each cell's depth.
        if self.fit is None and units_of(cells[:_CELLS_THAT_SHOW_THE_UNITS]).kind in UNLOGGED:
            totals = cells.sum(axis=1)
            factors = np.median(totals[totals > 0]) / np.where(totals > 0, totals, 1)
            return np.log1p(sparse.diags_array(factors) @ cells)
        return cells

    def pca(self, n_comps: int | None = None, weights: Array | None = None) -> Array:
        """Embed the cells by their own PCA, by default as wide as the fit."""
        fitted = self.fit.params.n_comps if self.fit else resolve_n_comps(None, *self.cells.shape)
        scale = self.fit is not None and self.fit.params.scale
        return principal_components(self.cells, n_comps or fitted, weights, scale=scale)


def previews_scanpy_2() -> bool:
    """Tell whether the user chose the preset that moves scanpy's keys and plots."""
    return getattr(_messages.scanpy_setting("preset", None), "name", "ScanpyV1") != "ScanpyV1"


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
    points = read_rows(adata, key, shuffled(adata.obs)[:_CELLS_CHECKED]).astype(float)
    recorded = np.ravel(entry["variance"])
    width = min(points.shape[1], len(recorded))  # users often keep only the first components
    drift = np.abs(points.var(axis=0, ddof=1)[:width] - recorded[:width]).sum()
    return bool(drift > _MOST_DRIFT * recorded[:width].sum())


def principal_components(
    cells: blocks.Block, n_comps: int, weights: Array | None = None, *, scale: bool = False
) -> Array:
    """Return the cells' leading components, without densifying them.

    `weights` tells how many cells each one stands for, in a sample that favours rare types.
    """
    n_cells, n_genes = cells.shape
    shares = np.full(n_cells, 1 / n_cells) if weights is None else weights / weights.sum()
    summary = blocks.summarise_diagonal(cells)
    variances = summary.products / n_cells
    varies = has_spread(variances, summary.mean)
    if not varies.any():
        return np.zeros((n_cells, 1))
    # ARPACK's tolerance has an absolute floor, so it works in units near 1.
    unit = 1 if scale else np.sqrt(variances.max())
    factors = varies / (unit * np.sqrt(np.where(varies & scale, variances, 1)))
    cells, factors = cells.astype(float), factors[:, None]
    mean = cells.T @ shares

    def project(vectors: Array) -> Array:
        vectors = factors * vectors.reshape(n_genes, -1)
        return cells @ vectors - mean @ vectors

    def covariance_times(vectors: Array) -> Array:
        # The weighted coordinates sum to zero, so this second product needs no centring.
        return factors * (cells.T @ (shares[:, None] * project(vectors)))

    n_comps = min(n_comps, n_cells, n_genes)
    if n_genes <= 4 * n_comps:  # ARPACK needs spare dimensions
        axes = np.linalg.eigh(covariance_times(np.eye(n_genes)))[1][:, -n_comps:]
    else:
        covariance = LinearOperator((n_genes, n_genes), covariance_times, dtype=float)
        start = np.random.default_rng(0).standard_normal(n_genes)
        axes = eigsh(covariance, n_comps, v0=start, tol=_TOLERANCE)[1]
    return unit * project(axes[:, ::-1])
