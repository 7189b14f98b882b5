"""The matrix that a fit reads: some genes of X or of a layer, or an `obsm` entry."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._checks import UnknownKeyError, unknown_choice
from .._types import Array
from ..moments.sources import Source, open_source
from .reading import Default, MaskVar, read_mask, read_matrix


def read_obsm(adata: AnnData, obsm: str) -> Any:
    """Return an `obsm` entry as a matrix of cells × features."""
    if not isinstance(obsm, str) or obsm not in adata.obsm:
        raise UnknownKeyError(unknown_choice("`obsm` entry", obsm, adata.obsm))
    matrix = adata.obsm[obsm]
    matrix = matrix.to_numpy() if isinstance(matrix, pd.DataFrame) else matrix
    if len(matrix.shape) != 2 or matrix.shape[1] == 0:
        raise ValueError(
            f"`obsm[{obsm!r}]` has the shape {matrix.shape}. Name a matrix of cells × features."
        )
    return matrix


@dataclass(frozen=True)
class Features:
    """The columns to fit, with their names."""

    adata: AnnData
    layer: str | None
    obsm: str | None
    positions: Array
    names: Array

    @classmethod
    def find(cls, adata: AnnData, layer: str | None, obsm: str | None, mask: MaskVar) -> Features:
        """Resolve the options, without reading any values."""
        if obsm is None:
            positions = read_mask(adata, mask)
            return cls(adata, layer, None, positions, adata.var_names[positions].to_numpy(object))
        if layer is not None or not (mask is None or isinstance(mask, Default)):
            raise ValueError(
                "`obsm` is fitted whole, in place of the genes, so leave out `layer` and "
                "`mask_var`."
            )
        positions = np.arange(read_obsm(adata, obsm).shape[1])
        names = getattr(adata.obsm[obsm], "columns", [f"{obsm}_{i + 1}" for i in positions])
        return cls(adata, None, obsm, positions, np.array(list(map(str, names)), dtype=object))

    def open(self) -> Source:
        """Start reading."""
        if self.obsm is None:
            return open_source(read_matrix(self.adata, self.layer), self.positions)
        return open_source(read_obsm(self.adata, self.obsm), self.positions)
