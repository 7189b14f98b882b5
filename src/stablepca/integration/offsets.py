"""How far each batch lies off the others in broad populations, such as all monocytes.

A type with a large batch effect gets clusters of its own in each group of batches, and within those
the effect cannot be seen. Damping does not close that gap, but taking these offsets out does. They
only decide which cells are clustered together, so another mix of subtypes costs little.
"""

from __future__ import annotations

import numpy as np
from scipy.special import softmax

from .._cells.neighbors import cluster_centers, k_means, members_of, unit_length
from .._parallel import ordered_map
from .._types import Array
from .counterparts import Study
from .matches import N_CLUSTER_STEPS

# More than the main types of a tissue. They overlap, so the number matters little.
_N_POPULATIONS = 20
# A cell belongs e times more to a population whose cosine with it is higher by this. That reaches
# across one type's two states, and not from monocytes to lymphocytes.
_REACH = 0.2
# So many cells show half of an offset, since the rest is likely noise.
_PRIOR_CELLS = 5
# An offset is biology if a batch's own cells vary along it by this share of their strongest
# variation. Batch effects reach 0.26, and the steps of a time course lie above 0.3.
_MOST_VARIATION_ALONG = 0.3


def without_offsets(points: Array, seen: Array, trust: Array, study: Study) -> Array:
    """Take each cell's offset out, given the unit vectors by which the cells are `seen`."""
    centers = cluster_centers(seen, k_means(seen, _N_POPULATIONS, 0, N_CLUSTER_STEPS))
    shares = softmax(seen @ unit_length(centers).T / _REACH, axis=1)
    weights, tiny = shares * trust.astype(shares.dtype)[:, None], np.float32(1e-9)
    totals = weights.sum(axis=0) + tiny
    means = weights.T @ points / totals[:, None]

    def shift_of(rows: Array) -> tuple[Array, Array]:
        own, sizes = points[rows], weights[rows].sum(axis=0)[:, None]
        shift = (weights[rows].T @ own - sizes * means) / (sizes + _PRIOR_CELLS)
        return shift, sizes[:, 0] * np.log((own @ unit_length(shift).T).var(axis=0) + tiny)

    batches = members_of(study.batches, len(study.compared))
    shifts, log_variances = zip(*ordered_map(shift_of, batches), strict=True)
    # The geometric mean, since a type that responds strongly varies along its response in any case.
    along = np.exp(np.sum(log_variances, axis=0) / totals)
    shares *= along < _MOST_VARIATION_ALONG * study.strongest_variance
    moved = np.empty_like(points)

    def move(batch: int) -> None:
        rows = batches[batch]
        moved[rows] = points[rows] - shares[rows] @ shifts[batch]

    list(ordered_map(move, range(len(batches))))
    return moved
