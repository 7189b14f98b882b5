"""Expression without the batch effect, from each batch's means within groups of like cells.

A gene's mean among batch l's cells of group c is modelled as μ_c + p_c δ_l + ε_cl. The batch's
shift δ_l acts in proportion to p_c, the share of the group's cells in which the gene is seen, so
a group that does not express a gene keeps its zeros. ε_cl is the batch's own effect on that group.
"""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from .._cells.neighbors import cluster_centers, group_sums, k_means, nearest
from .._types import Array
from ..moments import blocks
from ..moments.blocks import Block
from ..moments.pairs import Pairs
from ..moments.sources import Source

# The sizes that the correction works with.

# Small, or batches that differ in their subtypes would lose those differences too.
_CELLS_PER_CLUSTER = 40
# More than most tissues have types, so that few clusters hold two.
_MOST_CLUSTERS = 50
# The centres come from a sample of this size.
_CELLS_CLUSTERED = 20_000
# A batch with this many cells gets half of its shift δ, since the rest is likely noise.
_PRIOR_CELLS_OF_BATCH = 5
# The same for ε, which is smaller, and is more easily mistaken for a difference in types.
_PRIOR_CELLS_OF_GROUP = 10
# Of k-means, and of fitting μ and δ in turn. More change little.
_N_ROUNDS = 10
# The size of a dense block of cells, of which each thread holds a few.
_VALUES_AT_ONCE = 2**24


def cluster(embedding: Array, order: Array) -> Array:
    """Group the cells, around centres that the first of the rows `order` give."""
    sample = embedding[order[:_CELLS_CLUSTERED]].astype(float)
    count = int(np.clip(len(embedding) // _CELLS_PER_CLUSTER, 1, _MOST_CLUSTERS))
    return nearest(embedding, cluster_centers(sample, k_means(sample, count, n_steps=_N_ROUNDS)))


def batch_effects(totals: Array, pairs: Pairs) -> Array:
    """Return p_c δ_l + ε_cl for each pair and gene, by least squares with shrinkage.

    A batch that shares no group with another gets exactly zero.
    """
    sums, n_seen, squares = totals
    by_group = partial(group_sums, groups=pairs.group, n_groups=pairs.group.max() + 1)
    by_batch = partial(group_sums, groups=pairs.batch, n_groups=pairs.batch.max() + 1)
    sizes = pairs.sizes[:, None].astype(float)
    group_sizes, means = by_group(sizes), sums / sizes
    seen = (by_group(n_seen) / group_sizes)[pairs.group]
    # A group that lies in one batch says nothing of that batch's shift, but is moved with it.
    is_shared = pairs.is_shared[:, None]
    weights = sizes * is_shared * seen
    evidence = by_batch(weights * seen)
    evidence += _PRIOR_CELLS_OF_BATCH * np.average(seen**2, axis=0, weights=sizes[:, 0])
    evidence[evidence == 0] = 1

    effects = np.zeros_like(means)
    for _ in range(_N_ROUNDS):
        residuals = means - (by_group(sums - sizes * effects) / group_sizes)[pairs.group]
        effects = seen * (by_batch(weights * residuals) / evidence)[pairs.batch]
    residuals -= effects
    # Where a batch's groups disagree on δ by more than noise, it would give each the others'
    # difference. So ε is believed at least as far as it makes up their disagreement.
    n_free = np.maximum(by_group(sizes - 1), 1)
    noise = (by_group(np.maximum(squares - sums * means, 0)) / n_free)[pairs.group] / sizes
    counted = sizes * is_shared
    excess = by_batch(counted * (residuals**2 - noise)) / np.maximum(by_batch(counted), 1)
    excess = np.maximum(excess, 0)[pairs.batch]
    own_share = np.maximum(
        sizes / (sizes + _PRIOR_CELLS_OF_GROUP), excess / np.maximum(excess + noise, 1e-300)
    )
    return effects + is_shared * own_share * residuals


def _subtract(effects: Array | None, dtype: DTypeLike, block: Block, pairs: Array) -> Array:
    values = blocks.densely(block.astype(dtype))
    if effects is not None:
        values -= effects[pairs]
    return values


def without_effects(source: Source, pairs: Array, effects: Array | None, dtype: DTypeLike) -> Any:
    """Return the cells as a dense matrix, each less its pair's `effects`: lazily, if they are."""
    n_genes = source.shape[1]
    source.block_rows = min(source.block_rows, max(_VALUES_AT_ONCE // n_genes, 1))
    effects = None if effects is None else effects.astype(dtype)
    return source.map(partial(_subtract, effects, dtype), pairs, n_genes, dtype)
