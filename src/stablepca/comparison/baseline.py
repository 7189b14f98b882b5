"""The cells before integration: scanpy's PCA if it is theirs, or else one of their expression."""

from __future__ import annotations

import operator
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from anndata import AnnData
from scipy import sparse

from .._anndata import reading
from .._anndata.features import Features
from .._anndata.scanpy_pca import PCA_KEYS, holds_a_copy, is_stale
from .._anndata.stored import StoredFit
from .._types import Array
from ..fitting.options import resolve_n_comps
from ..metrics.pca import principal_components
from ..moments import blocks
from ..preparation.units import UNLOGGED, units_of

_CELLS_THAT_SHOW_THE_UNITS = 100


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


def _with_rows(block: blocks.Block, rows: Array) -> list[tuple[blocks.Block, Array]]:
    # Always a copy: a slice of a dense block would keep all of that block alive.
    return [(block.astype(np.result_type(block.dtype, np.float32)), rows)]


@dataclass(frozen=True)
class Expression:
    """Some ascending `rows` of what a fit read, or else of what `sc.pp.pca` would read."""

    adata: AnnData
    fit: StoredFit | None
    rows: Array

    @property
    def _params(self) -> Mapping[str, Any]:
        return {} if self.fit is None else self.fit.uns["params"]

    @cached_property
    def features(self) -> Features:
        """The genes, or the columns of the `obsm` entry that was fitted."""
        mask: reading.MaskVar = reading.Default.HIGHLY_VARIABLE
        fit = self.fit
        if fit and fit.obsm is None and (fitted := fit.positions_in(self.adata)) is not None:
            mask = np.isin(np.arange(self.adata.n_vars), fitted)
        return Features.find(self.adata, self._params.get("layer"), self._params.get("obsm"), mask)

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
        keys = np.full(self.adata.n_obs, -1, np.int8)
        keys[self.rows] = 0
        found = source.reduce(keys, np.arange(len(keys)), _with_rows, operator.add)[0]
        found.sort(key=lambda each: each[1][0])
        cells = blocks.stack_rows([block for block, _ in found])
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
        n_comps = n_comps or self._params.get("n_comps") or resolve_n_comps(None, *self.cells.shape)
        scale = bool(self._params.get("scale", False))
        return principal_components(self.cells, int(n_comps), weights, scale=scale)
