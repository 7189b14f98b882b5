"""What some columns, such as the batch and its covariates, explain among similar cells."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from .._cells.columns import cross
from .._cells.design import is_measurement
from .._cells.neighbors import cluster_centers, group_means, group_sums
from .._types import Array

# In cells. It shares an effect out between columns that coincide.
_RIDGE = 0.1
# Clusters are not pure, so another mix of cell types leaves this share of a direction's variance
# between the batches. Among many cells, that would pass for evidence.
_LEAKAGE = 0.02
_N_SHUFFLES, _CELLS_PER_COORDINATE = 3, 2


@dataclass(frozen=True)
class Regression:
    """A weighted ridge regression in each cluster, in which the columns' effects add up."""

    predictors: list[sparse.csr_array]
    """For each column, cells × effects: in each cluster, one for each group or two for a curve."""
    effects: Array
    """Those of all columns × coordinates."""
    scatter: Array
    """The covariance of what the columns explain together."""

    @classmethod
    def within(
        cls, clusters: Array, points: Array, columns: Sequence[Array], weights: Array | None = None
    ) -> Regression:
        """Regress the cells' differences from their cluster's mean."""
        weights = np.ones(len(points)) if weights is None else weights / (weights.mean() or 1)

        def centred(values: Array) -> Array:
            return values - group_means(values, clusters, clusters.max() + 1, weights)[clusters]

        def predictors(column: Array) -> sparse.csr_array:
            rows = np.arange(len(column) + 1)
            if not is_measurement(column):
                return sparse.csr_array((np.ones(len(column)), cross(clusters, column), rows))
            # Its square lets the effect bend, as it does when a gene's counts run out.
            line = _standardized(column)
            both = centred(np.c_[line, _standardized(line[:, 0] ** 2)])
            return sparse.hstack([sparse.csr_array((v, clusters, rows)) for v in both.T], "csr")

        each = [predictors(column) for column in columns]
        weighted = (both := sparse.hstack(each, "csr")).T * weights
        gram, sums = weighted @ both, weighted.astype(points.dtype) @ centred(points)
        if len(columns) == 1 and not is_measurement(columns[0]):  # far quicker for many batches
            sizes = gram.diagonal()
            effects = sums / (sizes + _RIDGE).astype(sums.dtype)[:, None]
            return cls(each, effects, scatter_of(effects, sizes / len(points)))
        factors = splu(sparse.csc_array(gram + _RIDGE * sparse.eye_array(gram.shape[0])))
        effects = factors.solve(sums.astype(float))
        return cls(each, effects, effects.T @ (gram @ effects) / len(points))

    def of(self, n_columns: int) -> Array:
        """Return what the first columns explain of each cell, less its mean, in float32."""
        predictors = sparse.hstack(self.predictors[:n_columns], "csr")
        explained = predictors @ self.effects[: predictors.shape[1]]
        return (explained - explained.mean(axis=0)).astype(np.float32)


def _standardized(measurement: Array) -> Array:
    """Return one column with unit variance. It is scaled first, so that no square overflows."""
    values = measurement[:, None] / (np.abs(measurement).max() or 1)
    return (values - values.mean()) / (values.std() or 1)


def scatter_of(rows: Array, shares: Array) -> Array:
    """Add up each row's outer product, times its share."""
    weighted = rows * np.sqrt(shares).astype(rows.dtype)[:, None]
    return (weighted.T @ weighted).astype(float)


def evidence(points: Array, column: Array, clusters: Array) -> float:
    """Tell how much a column explains within clusters, over what chance and leakage give.

    It is measured along the strongest direction. So one odd batch among hundreds shows, and a
    different mix of cell types does not.
    """
    # In as many coordinates as cells, all directions would look alike, that of a shift too.
    points = points[:, : max(len(points) // _CELLS_PER_COORDINATE, 1)]
    residuals = points - cluster_centers(points, clusters)[clusters]
    spreads = np.sqrt(np.einsum("ij,ij->j", residuals, residuals) / len(points))
    residuals /= np.where(spreads > 0, spreads, 1)
    rng, by_cluster = np.random.default_rng(0), np.argsort(clusters, kind="stable")

    def strongest(values: Array) -> float:
        if is_measurement(values):
            return float(np.square(_standardized(values).T @ residuals).sum() / len(values))
        sizes = np.bincount(values)
        means = group_sums(residuals, values, len(sizes)) / np.sqrt(sizes)[:, None]
        return float(np.linalg.norm(means, 2) ** 2)

    def shuffled() -> Array:
        values = np.empty_like(column)
        values[by_cluster] = column[np.lexsort((rng.random(len(column)), clusters))]
        return values

    chance = np.mean([strongest(shuffled()) for _ in range(_N_SHUFFLES)])
    return strongest(column) / float(chance + _LEAKAGE * len(points))
