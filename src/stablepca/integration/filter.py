"""From a sample of cells to the batch filter, by way of the sample's leading components."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd
import scipy.linalg
from scipy import sparse
from scipy.special import chdtri

from .._cells.columns import cross, n_alike
from .._cells.design import Design, is_measurement
from .._cells.neighbors import cluster_centers, group_sums
from .._parallel import ordered_map
from .._store.formats import Integration
from .._types import Array
from ..core.spectrum import eigenpairs
from ..moments import blocks
from ..moments.blocks import Block
from ..moments.embedding import BatchFilter
from ..moments.statistics import Sample, Standardization
from ..statistics.moderated import SIGNIFICANCE
from .balance import Balance
from .batch_effect import BatchEffect, find_batch_effect
from .counterparts import FEWEST_CELLS, families_of

# At strength 1, a unit of batch effect counts as much as this many units of anything else.
_EFFECT_WEIGHT = 25.0
# B is a weighted estimate, so it can seem to explain all of a direction's variance.
_LEAST_UNEXPLAINED = 0.05
# A direction that keeps more than this is not worth its cost in the fit.
_LARGEST_FACTOR = 0.99
# A gene that should be detected in so many cells is not absent from all by chance.
DUE_CELLS = 15.0
# An older annotation of the genome lacks up to a seventh of those genes, which is made up for like
# any batch effect.
ABSENT_SHARE = 0.2

# The principal components in which all is learnt. Few batch effects reach beyond them.
_N_DIMENSIONS = 200
# These find a space that holds the strong directions; exact eigenvectors are not needed.
_N_POWER_STEPS = 3
_DENSE_ENOUGH = 0.25
# Centring after a float32 product would lose the digits of a gene whose mean is this many
# standard deviations.
_LARGE_OFFSET = 30
# Below this share of the largest variance, float32 leaves only rounding error.
_NO_VARIANCE = 1e-6
# A fit whose sample stores this many values has in most cases compiled the kernels already.
_LARGE_SAMPLE_VALUES = 1e6
# Fixed, so that the sums do not depend on the number of threads.
_ROWS_AT_ONCE = 3000


def learn(
    sample: Sample, standardization: Standardization, strength: float, design: Design
) -> tuple[Integration, Balance | None]:
    """Find the directions in which similar cells differ between batches, and damp them."""
    n_batches, n_genes = standardization.centers.shape
    units = _units(sample.batches, design)
    are_copies = ~standardization.batch_varies[sample.batches] & (n_alike(sample.batches) > 1)
    chosen = (n_alike(units) >= FEWEST_CELLS) & ~are_copies
    sample, design = sample.subset(chosen), design[chosen]
    sizes = np.bincount(sample.batches, minlength=n_batches)
    found = Integration(
        **vars(BatchFilter.identity(n_genes)),
        took_part=sizes > 0,
        compared=np.zeros((n_batches, n_batches), bool),
        family=np.arange(n_batches),
        circle=np.zeros(n_batches, int),
        counterpart_share=np.zeros(n_batches),
        gene_damping=np.zeros(n_genes),
        gene_beyond_chance=np.zeros(n_genes, bool),
    )
    if not sizes.any() or not len((pca := rough_pca(sample, standardization)).variances):
        return found, None
    if np.count_nonzero(sizes) == 1 and not design.covariates:
        return found, Balance(pca.points, sample.batches)

    # The sample's order follows from its values, so these numbers do not depend on the names.
    units = pd.factorize(units[chosen])[0]
    effect = find_batch_effect(sample.cells, pca.points, units, design)
    found = _with_findings(found, effect, sample.batches, units, design)
    found = replace(found, n_absent_genes=_n_absent_genes(sample, n_batches))
    if not effect.scatter.any():
        return found, Balance(pca.points, sample.batches)
    vectors, factors = wiener_filter(effect.scatter, pca.variances, strength)
    found = replace(
        found,
        directions=pca.basis @ vectors,
        factors=factors,
        gene_damping=_gene_damping(pca, vectors, factors),
        gene_beyond_chance=_genes_beyond_chance(sample.cells, effect.columns, effect.clusters),
    )
    return found, Balance(BatchFilter(vectors, factors).times(pca.points.T).T, sample.batches)


def _units(batches: Array, design: Design) -> Array:
    """Return the groups that are matched: the batches or, if they are tiny, a batch column."""
    candidates = [batches, *design.batch_columns.values()]
    typical = np.array([np.median(n_alike(each)) for each in candidates])
    is_enough = typical >= min(2 * FEWEST_CELLS, typical.max())
    return candidates[np.where(is_enough, typical, np.inf).argmin()]


def _with_findings(
    found: Integration, effect: BatchEffect, batches: Array, units: Array, design: Design
) -> Integration:
    """Record for each batch what was found of its unit."""
    present, examples = np.unique(batches, return_index=True)
    own, families = units[examples], effect.column_families
    sides = cross(0 * own, *(families[name][examples] for name in design.batch_columns))
    for batch, unit, side in zip(present, own, sides, strict=True):
        found.compared[batch, present] = effect.compared[unit, own] & (sides == side)
    np.fill_diagonal(found.compared, False)
    found.circle[present] = effect.circles[own]
    shares = np.bincount(batches, effect.has_counterpart)[present] / np.bincount(batches)[present]
    found.counterpart_share[present] = shares
    found = replace(found, evidence=effect.evidence, family=families_of(found.compared))
    if names := list(design.covariates):
        found = replace(
            found,
            covariate_evidence=np.array([effect.column_evidence[name] for name in names]),
            covariate_follows_types=np.array([families[name].any() for name in names]),
        )
    if (conditions := effect.conditions) is None:
        return found
    return replace(
        found,
        conditions=design.condition_names,
        condition_groups=conditions.groups,
        conditions_kept=bool(conditions.groups.any()),
        has_one_sample=conditions.has_one_sample,
    )


def _n_absent_genes(sample: Sample, n_batches: int) -> Array:
    """Count the genes that a batch lacks though they are common, if it lacks many of those."""
    is_seen = (sample.cells.copy() != 0).astype(np.float32)  # `!=` tidies its matrix in place
    seen = group_sums(is_seen, sample.batches, n_batches)
    sizes = np.bincount(sample.batches, minlength=n_batches)
    # The average cell of the batches that show the gene at all.
    is_due = np.outer(sizes, seen.sum(axis=0) / np.maximum(sizes @ (seen > 0), 1)) >= DUE_CELLS
    n_absent = (is_due & (seen == 0)).sum(axis=1)
    return n_absent * (n_absent >= ABSENT_SHARE * is_due.sum(axis=1))


def _gene_damping(pca: RoughPCA, vectors: Array, factors: Array) -> Array:
    """Return 1 − diag(W Σ W) / diag(Σ)."""
    change = pca.basis @ vectors * (1 - factors)
    within = vectors.T * pca.variances @ vectors
    removed = ((2 * pca.gene_covariances @ vectors - change @ within) * change).sum(axis=1)
    return np.clip(removed / np.where(pca.gene_variances > 0, pca.gene_variances, np.inf), 0, 1)


def wiener_filter(shifts: Array, variances: Array, strength: float) -> tuple[Array, Array]:
    """Return orthonormal directions and their factors, ascending, given B and a diagonal Σ.

    A = (Σ − B)(Σ − B + weight · B)⁻¹ estimates a cell without its batch effect, by least squares.
    Unlike a function of B alone, it spares a direction in which cells differ far more than batches
    do. Its singular vectors give a symmetric filter with the same distances between cells.
    """
    spreads = np.sqrt(variances)
    shares, axes = eigenpairs(shifts / np.outer(spreads, spreads))
    odds = np.maximum(shares, 0) / np.maximum(1 - shares, _LEAST_UNEXPLAINED)
    kept = 1 / (1 + _EFFECT_WEIGHT * strength * odds)
    # Chance alone puts some B in every direction, so only what exceeds the typical one is damped.
    kept = np.minimum(kept / np.median(kept), 1)
    estimator = spreads[:, None] * (axes * kept @ axes.T) / spreads
    _, factors, directions = np.linalg.svd(estimator)
    damped = np.flatnonzero(factors < _LARGEST_FACTOR)[::-1]
    return directions[damped].T, factors[damped]


def _genes_beyond_chance(cells: Block, columns: list[Array], clusters: Array) -> Array:
    """Flag the genes whose level depends on any of the columns within clusters, by a χ² test.

    The threshold allows for the number of genes and columns.
    """
    cells, sizes = cells.astype(float), np.bincount(clusters)
    means = cluster_centers(cells, clusters)
    variances = (cells * cells).sum(axis=0) - sizes @ means**2
    variances /= max(len(clusters) - len(sizes), 1)
    is_beyond = np.zeros(len(variances), bool)
    for column in columns:
        # A measurement is cut at its median.
        groups = cross(column > np.median(column)) if is_measurement(column) else column
        table = sparse.csr_array((np.ones(len(groups)), (groups, clusters)))
        shifts = group_sums(cells, groups, table.shape[0]) - table @ means
        limit = chdtri(groups.max(), SIGNIFICANCE / cells.shape[1] / len(columns))
        is_beyond |= (1 / table.sum(axis=1)) @ shifts**2 > limit * variances
    return is_beyond & (variances > 0)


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

    def times(self, along: blocks.Projection) -> tuple[Array, Array]:
        """Return Z @ vectors, and Zᵀ times that."""
        points, image = along.with_image(self.values, self.batches)
        return points, image - self.offsets.T @ group_sums(points, self.batches, len(self.offsets))


def rough_pca(sample: Sample, standardization: Standardization) -> RoughPCA:
    """Run a few steps of subspace iteration. Constant genes get no weight."""
    # Rounding depends on the order of a sum, and k-means would magnify it. So the genes are put
    # in an order that follows from their values.
    genes = np.flatnonzero(standardization.is_informative)
    keys = np.sqrt(np.arange(len(sample.batches)) + 1.0) @ sample.cells
    genes = genes[np.argsort(keys[genes], kind="stable")]
    cells, gene_variances = _standardized(sample, standardization, genes)
    n_vectors = min(_N_DIMENSIONS, len(genes), len(sample.batches))
    compiled = sum(each.values.size for each in cells) >= _LARGE_SAMPLE_VALUES
    # Sums of random cells lean toward the strong directions already, and cost almost nothing.
    # Sums within batches would lean toward their noise too, which would then pass for evidence.
    image: Any = sum(each.sums(n_vectors) for each in cells)
    for _ in range(1 if n_vectors == len(genes) else _N_POWER_STEPS):
        basis = np.ascontiguousarray(scipy.linalg.qr(image, mode="economic")[0])
        along = blocks.Projection(basis, cells[0].offsets @ basis, compiled)
        products = list(ordered_map(partial(_Cells.times, along=along), cells))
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
