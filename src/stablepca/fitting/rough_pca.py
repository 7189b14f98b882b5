"""The space in which the batch filter is learnt: a sample's leading principal components."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

import numpy as np
import scipy.linalg
from scipy import sparse

from .._cells.clusters import group_sums
from .._parallel import ordered_map
from .._types import Array
from ..core.spectrum import eigenpairs
from ..moments import blocks
from ..moments.sample import Sample
from ..moments.statistics import Standardization

# The principal components in which all is learnt. Few batch effects reach beyond them.
_N_DIMENSIONS = 200
# These find a space that holds the strong directions; exact eigenvectors are not needed.
_N_POWER_STEPS = 2
_DENSE_ENOUGH = 0.25
# Centring after a float32 product would lose the digits of a gene whose mean is this many
# standard deviations.
_LARGE_OFFSET = 30
# Below this share of the largest variance, float32 leaves only rounding error.
_NO_VARIANCE = 1e-6
# Fixed, so that the sums do not depend on the number of threads.
_ROWS_AT_ONCE = 3000


@dataclass(frozen=True)
class RoughPCA:
    """The leading components, in units in which the average gene has variance 1."""

    basis: Array
    """Genes × components, orthonormal."""
    variances: Array
    points: Array
    """The centred cells' coordinates, in float32."""
    gene_variances: Array
    gene_covariances: Array
    """Genes × components: the covariance matrix times `basis`."""


@dataclass(frozen=True)
class _Cells:
    """Some centred and scaled cells, `values − offsets[batches]`, in float32."""

    values: blocks.Block
    offsets: Array
    batches: Array

    def sums(self, n_groups: int) -> Array:
        """Deal the cells into groups, and return their sums as columns."""
        groups = np.arange(len(self.batches)) % n_groups
        members = sparse.csr_array(np.arange(n_groups)[:, None] == groups, dtype=np.float32)
        sums = blocks.densely(members @ self.values)
        counts = np.zeros((n_groups, len(self.offsets)), np.float32)
        np.add.at(counts, (groups, self.batches), 1)
        return (sums - counts @ self.offsets).T

    def times(self, vectors: Array) -> tuple[Array, Array]:
        """Return Z @ vectors, and Zᵀ times that."""
        points = self.values @ vectors - (self.offsets @ vectors)[self.batches]
        sums = group_sums(points, self.batches, len(self.offsets))
        return points, self.values.T @ points - self.offsets.T @ sums


def rough_pca(sample: Sample, standardization: Standardization) -> RoughPCA:
    """Run a few steps of subspace iteration. Constant genes get no weight."""
    # Rounding depends on the order of a sum, and k-means would magnify it. So the genes are put
    # in an order that follows from their values.
    genes = np.flatnonzero(standardization.is_informative)
    keys = np.sqrt(np.arange(len(sample.batches)) + 1.0) @ sample.cells
    genes = genes[np.argsort(keys[genes], kind="stable")]
    cells, gene_variances = _standardized(sample, standardization, genes)
    n_vectors = min(_N_DIMENSIONS, len(genes), len(sample.batches))
    # Sums of random cells lean toward the strong directions already, and cost almost nothing.
    image: Any = sum(each.sums(n_vectors) for each in cells)
    for _ in range(1 if n_vectors == len(genes) else _N_POWER_STEPS):
        basis = np.ascontiguousarray(scipy.linalg.qr(image, mode="economic")[0])
        products = list(ordered_map(partial(_Cells.times, vectors=basis), cells))
        image = sum(each for _, each in products) / np.float32(len(sample.batches))
    variances, rotation = eigenpairs(basis.T.astype(float) @ image)
    has_variance = variances > _NO_VARIANCE * variances.max(initial=0)
    rotation = rotation[:, has_variance]
    points = np.vstack([each for each, _ in products]) @ rotation.astype(np.float32)

    def on_all_genes(rows: Array) -> Array:
        full = np.zeros((len(standardization.scale), *rows.shape[1:]))
        full[genes] = rows
        return full

    # The filter's inverse needs directions that are orthonormal to the last digit.
    basis = basis @ rotation
    basis = basis @ (1.5 * np.eye(basis.shape[1]) - 0.5 * basis.T @ basis)
    return RoughPCA(
        on_all_genes(basis),
        variances[has_variance],
        points,
        on_all_genes(gene_variances),
        on_all_genes(image @ rotation),
    )


def _standardized(
    sample: Sample, standardization: Standardization, genes: Array
) -> tuple[list[_Cells], Array]:
    """Cut the sample into blocks, and give each gene's variance.

    The values alone decide whether blocks are sparse, so every storage of X gives the same bits.
    """
    cells = sample.cells[:, genes]
    n_cells, shares = len(sample.batches), np.bincount(sample.batches) / len(sample.batches)
    rows = [slice(start, start + _ROWS_AT_ONCE) for start in range(0, n_cells, _ROWS_AT_ONCE)]
    summary = reduce(blocks.Summary.merged, (blocks.summarise_diagonal(cells[r]) for r in rows))
    variances, offsets, batches = summary.squares / n_cells, summary.mean[None], 0 * sample.batches
    centers = standardization.centers[: len(shares), genes]
    if (centers != centers[0]).any():
        offsets, batches = centers + summary.mean - shares @ centers, sample.batches
    scale = standardization.scale[genes]
    scale = scale * (np.sqrt(np.mean(variances / scale**2)) or 1)
    n_stored = np.count_nonzero(cells) if isinstance(cells, np.ndarray) else cells.count_nonzero()
    stays_sparse = n_stored < _DENSE_ENOUGH * n_cells * len(genes) and bool(
        (summary.mean**2 <= _LARGE_OFFSET**2 * variances).all()
    )

    def block(each: slice) -> _Cells:
        if not stays_sparse:
            values = (blocks.densified(cells[each]) - offsets[batches[each]]) / scale
            return _Cells(
                values.astype(np.float32), np.zeros_like(offsets, np.float32), batches[each]
            )
        values = sparse.csr_array(cells[each], dtype=float, copy=True)
        values.sum_duplicates()
        values.data = (values.data / scale[values.indices]).astype(np.float32)
        return _Cells(values, (offsets / scale).astype(np.float32), batches[each])

    return list(ordered_map(block, rows)), variances / scale**2
