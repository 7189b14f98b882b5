"""The ordinary PCA that an embedding is measured against."""

from __future__ import annotations

import numpy as np
from scipy.sparse.linalg import LinearOperator, eigsh

from .._types import Array
from ..moments import blocks
from ..moments.standardization import has_spread

# ARPACK's relative error in each variance. Neighbours do not depend on more digits.
_TOLERANCE = 1e-4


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
