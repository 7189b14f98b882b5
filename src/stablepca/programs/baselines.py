"""Each batch's own baseline, such as a tumour's, which is taken off before programs are sought."""

from __future__ import annotations

import numpy as np

from .._cells.neighbors import members_of
from .._types import Array
from ..integration.counterparts import FEWEST_CELLS
from ..moments.statistics import Standardization, Statistics

# As a share of a batch's squared offset. It keeps the regression sound if batches outnumber genes.
_RIDGE = 0.1
# Within so many standard deviations of a batch's cells, an offset is only more or less of what
# varies among them.
_REACH = 2


def _unshared(means: Array) -> Array:
    """Return what a ridge regression on the other rows leaves of each.

    Rows that have nothing in common keep their whole offset from the mean row.
    """
    n, offsets = len(means), means - means.mean(axis=0)
    if not offsets.any():
        return offsets
    left, values, right = np.linalg.svd(offsets, full_matrices=False)
    fitted = values**2 / (values**2 + _RIDGE * (values**2).sum() / n)
    # Residuals over one less the leverage are those of leaving each row out in turn.
    residuals, leverages = left * ((1 - fitted) * values) @ right, left**2 @ fitted + 1 / n
    return residuals * ((1 - 1 / n) / (1 - leverages))[:, None]


def find_baselines(statistics: Statistics, units: Standardization) -> Array:
    """Return the part of each batch's mean that neither other batches nor its own cells explain.

    Centring on the whole mean would also remove a response that is in all cells of some batches.
    """
    sample = statistics.sample
    assert sample is not None
    everything = np.ones(len(statistics.counts), bool)
    means = statistics.batch_means(everything, statistics.means)
    variances = statistics.batch_means(everything, statistics.variances)
    baselines, members = np.zeros_like(means), members_of(sample.batches, len(means))
    if len(large := np.flatnonzero(statistics.batch_counts(everything) >= FEWEST_CELLS)) < 2:
        return baselines
    offsets = (means[large] - units.mean) * units.is_informative / units.scale
    for batch, own in zip(large, _unshared(offsets), strict=True):
        along = own / units.scale
        # The cells' variance that way, beyond what independent genes would give.
        excess = (sample.cells[members[batch]] @ along).var() - variances[batch] @ along**2
        explained = np.clip(_REACH**2 * excess / ((own @ own) ** 2 or 1), 0, 1)
        baselines[batch] = (1 - explained) * own * units.scale
    return baselines
