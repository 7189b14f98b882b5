"""The genes behind a mapping: of a batch's shift, of each label, and of groups of unknown cells."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from .._cells.neighbors import (
    N_REFERENCE_NEIGHBORS,
    group_means,
    group_sums,
    nearest,
    nearest_neighbors,
)
from .._cells.sampling import sample
from .._store.fits import StoredFit
from .._store.formats import NAMELESS, LinearModel, Markers
from .._types import Array
from .novelty import MOST_PROBES, POPULATION_CELLS
from .query import Query

# They give each of twenty groups a few hundred cells, whose means show any marker.
_READ_CELLS = 5000
_N_LEADING, _N_MARKERS = 5, 3
# In standard errors. Among a few thousand genes, hardly one gets so far by chance.
_CLEAR = 4
# The dot plot has room for so many labels, the commonest, and for so many groups, the largest.
_MOST_LABELS, _MOST_GROUPS = 30, 10


@dataclass(frozen=True)
class Profiles:
    """The expression of some groups of a query's cells, as groups × fitted genes."""

    fit: StoredFit
    is_measured: Array
    rows: Array
    """The cells that were read."""
    means: Array
    errors: Array
    shares: Array
    """Of the cells in which a gene is above zero."""

    @classmethod
    def read(
        cls, fit: StoredFit, cells: Query, unmeasured: Array | None, order: Array, groups: Array
    ) -> Profiles:
        """Read the first cells in `order` of each group, but not those of the group −1."""
        rows, n_groups = sample(order, groups, _READ_CELLS), groups.max() + 1
        values, own = cells.source.take(rows).astype(float), groups[rows]
        sizes = np.bincount(own, minlength=n_groups).clip(1)[:, None]
        means, squares, shares = found = np.zeros((3, n_groups, len(fit.genes)))
        for total, each in zip(found, (values, values * values, 1.0 * (values > 0)), strict=True):
            total[:, cells.present] = group_sums(each, own, n_groups) / sizes
        is_measured = cells.present | cells.genes.undetected
        if unmeasured is not None:
            is_measured &= ~unmeasured.any(axis=0)
        errors = np.sqrt((squares - means**2).clip(0) / sizes)
        return cls(fit, is_measured, rows, means, errors, shares)

    def excess_over(self, places: Array) -> Array:
        """Subtract from each group what reference cells at its place in the embedding express.

        What the reference's own batches differ by is damped, as it is in the embedding.
        """
        fit, components = self.fit, self.fit.gene_loadings
        values = (np.where(self.is_measured, self.means - fit.mean, 0) / fit.scale).T
        if fit.integration is not None:
            damping = fit.integration.filter
            values, components = damping.times(values), damping.inverse().times(components)
        return (values - np.linalg.pinv(components).T @ places.T).T * fit.scale * self.is_measured

    def leading(self, excess: Array, group: int) -> Array:
        """Return the genes in which a group has the largest `excess`, if that is beyond chance."""
        first = np.argsort(-excess, kind="stable")[:_N_LEADING]
        return first[excess[first] > _CLEAR * self.errors[group, first]]

    def named(self, genes: Array) -> str:
        """Join the names of some genes."""
        return ", ".join(map(str, self.fit.genes[genes]))


def unknown_groups(embedding: Array, order: Array, is_unlike: Array) -> Array:
    """Give a number to each patch in which most cells are unlike the reference, the largest first.

    All other cells get −1.
    """
    groups, probes = np.full(len(embedding), -1), order[:MOST_PROBES]
    if (is_odd := is_unlike[probes]).sum() < POPULATION_CELLS:
        return groups
    points = embedding[probes].astype(float)
    near = nearest_neighbors(points, N_REFERENCE_NEIGHBORS, cells=is_odd)
    is_inner = is_odd & (is_odd[near].mean(axis=1) > 0.5)
    links = np.argwhere(is_inner[:, None] & is_inner[near])
    ends = links[:, 0], near[links[:, 0], links[:, 1]]
    graph = sparse.coo_array((np.ones(len(links)), ends), (len(probes),) * 2)
    patches = connected_components(graph, directed=False)[1]
    # A cell at the edge of a patch joins it, if it has a neighbour within.
    for rank in reversed(range(near.shape[1])):
        joins = is_odd & ~is_inner & is_inner[near[:, rank]]
        patches[joins] = patches[near[joins, rank]]
    sizes = np.bincount(patches)
    largest = np.argsort(-sizes, kind="stable")[:_MOST_GROUPS]
    numbers = pd.Index(largest[sizes[largest] >= POPULATION_CELLS]).get_indexer(patches)
    groups[is_unlike] = numbers[is_odd][nearest(embedding[is_unlike], points[is_odd])]
    return groups


def label_evidence(
    fit: StoredFit,
    cells: Query,
    unmeasured: Array | None,
    order: Array,
    *,
    names: Array,
    places: Array,
    model: LinearModel,
    predicted: Array,
    is_accepted: Array,
    groups: Array,
) -> tuple[Markers | None, list[str]]:
    """Return the dot plot's numbers, and the genes that set each of the `unknown_groups` apart.

    `names`, `places` and the columns of the gene `model` are those of the labels, into which
    `predicted` points. A label's place is the mean of its reference cells.
    """
    counts = np.bincount(predicted[is_accepted], minlength=len(names))
    shown = np.argsort(-counts, kind="stable")[: min(np.count_nonzero(counts), _MOST_LABELS)]
    own = np.where(is_accepted, pd.Index(shown).get_indexer(predicted), -1)
    own = np.where(groups >= 0, groups + len(shown), own)
    if own.max() < 0:
        return None, []
    found = Profiles.read(fit, cells, unmeasured, order, own)
    read, n_rows = found.rows, len(found.means)
    excess = found.excess_over(group_means(places[predicted[read]], own[read], n_rows))
    # What the known types have in excess too is the batch effect, and no marker.
    if len(known := np.flatnonzero(counts[shown] >= POPULATION_CELLS)) > 1:
        excess -= np.median(excess[known], axis=0).clip(0)
    apart = [found.leading(excess[row], row) for row in range(len(shown), n_rows)]
    titles = [found.named(genes) for genes in apart]

    # A gene marks only the label for which it counts most.
    is_own = found.is_measured & (model.weights.argmax(axis=1) == shown[:, None])
    weights = np.where(is_own, model.weights[:, shown].T, 0)
    markers = [np.argsort(-each, kind="stable")[:_N_MARKERS] for each in weights]
    markers = [genes[each[genes] > 0] for genes, each in zip(markers, weights, strict=True)] + apart
    if not len(genes := np.concatenate(markers)):
        return None, titles
    record = Markers(
        labels=np.array([*names[shown], *group_names(titles)], object),
        n_cells=np.bincount(own + 1)[1:],
        n_groups=len(apart),
        genes=fit.genes[genes],
        marked=np.repeat(np.arange(n_rows), [len(each) for each in markers]),
        means=found.means[:, genes].astype(np.float32),
        shares=found.shares[:, genes].astype(np.float32),
    )
    return record, titles


def group_names(genes: list[str]) -> list[str]:
    """Name each group by its genes, which unlike a number still hold after a concatenation."""
    return [each or f"{NAMELESS}{number}" for number, each in enumerate(genes, 1)]
