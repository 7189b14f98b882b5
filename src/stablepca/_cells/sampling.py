"""Choosing some cells from many.

Every sample takes the first cells of each group, in an order that looks random but follows from the
cells themselves. So it does not depend on the order in which they are stored.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from .._types import Array
from .columns import row_names

# Each group needs this many cells to show anything, even if there are so many that a sample grows.
_FEWEST_PER_GROUP = 30


def shuffled(table: Any) -> Array:
    """Return the rows of `obs` in an order that follows from the cells' names."""
    names = row_names(table)
    lots = pd.util.hash_array(names.to_numpy(object), categorize=False)
    if not names.is_unique:  # as after joining samples; they take their turns as they come
        lots = pd.util.hash_array(lots + ranks_within(pd.factorize(lots)[0]).astype(np.uint64))
    return np.argsort(lots)


def ranks_within(groups: Array) -> Array:
    """Count off the cells of each group from zero, as they come."""
    sizes, ranks = np.bincount(groups), np.empty(len(groups), int)
    # NumPy sorts narrow integers in linear time.
    order = np.argsort(groups.astype(np.min_scalar_type(len(sizes))), kind="stable")
    ranks[order] = np.arange(len(groups)) - (sizes.cumsum() - sizes)[groups[order]]
    return ranks


def shuffled_ranks(groups: Array, rng: np.random.Generator) -> Array:
    """Count off the cells of each group from zero, in random order."""
    order, ranks = np.argsort(rng.random(len(groups))), np.empty(len(groups), int)
    ranks[order] = ranks_within(groups[order])
    return ranks


def quota(sizes: Array, n_cells: int, fewest: int = _FEWEST_PER_GROUP) -> int:
    """Return the most cells that one group may give, if the smaller ones give all of theirs."""
    ascending = np.sort(sizes)
    left = n_cells - (ascending.cumsum() - ascending)
    return max(int((left / np.arange(len(sizes), 0, -1)).max()), fewest)


def sample(order: Array, groups: Array, n_cells: int, fewest: int = _FEWEST_PER_GROUP) -> Array:
    """Keep about `n_cells` of the rows `order`: small groups whole, and equally many of the rest.

    The rows stay in their order. Cells of the group −1 are left out.
    """
    order = order[groups[order] >= 0]
    if len(order) <= n_cells:
        return order
    own = groups[order]
    return order[ranks_within(own) < quota(np.bincount(own), n_cells, fewest)]
