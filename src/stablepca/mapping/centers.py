"""What each batch is centred on, when cells are embedded with a fit of `center="batch"`."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from .._types import Array
from ..fitting.batches import Batches
from ..moments.sources import Source
from ..moments.statistics import collect_diagonal


def batch_centers(
    source: Source, batches: Batches, genes: Array, *, fitted: Mapping[str, Array]
) -> Array:
    """Return batches × genes: the centre in `fitted` for a batch named there, else its own mean.

    `tl.project` names none, since a query's batch "1" need not be the reference's. The estimator
    and the command's left-out cells name the fitted batches, whose cells these are.
    """
    is_new = np.array([label not in fitted for label in batches.labels])
    centers = np.empty((len(batches), source.shape[1]))
    if is_new.any():
        centers[:] = collect_diagonal(source, batches.codes, genes).means
    for code in np.flatnonzero(~is_new):
        centers[code] = fitted[batches.labels[code]]
    return centers
