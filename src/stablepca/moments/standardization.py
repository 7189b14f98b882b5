"""The centring and scaling that turn a cell x into z, estimated from training cells alone."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._types import Array, Centering
from .statistics import Statistics

# A spread this small beside the mean is rounding error.
_CONSTANT = 1e-14


def has_spread(variance: Array, mean: Array) -> Array:
    """Tell true variance from what rounding leaves of a constant."""
    return np.sqrt(variance) > _CONSTANT * np.abs(mean)


@dataclass(frozen=True)
class Standardization:
    """z = (x − centers[batch]) / scale."""

    mean: Array
    scale: Array
    centers: Array
    is_informative: Array
    """For each gene, whether z is anything but zero in the training cells."""
    batch_varies: Array
    """For each batch, whether its training cells differ from each other at all."""

    @classmethod
    def estimate(
        cls, statistics: Statistics, training: Array, center: Centering, scale: bool
    ) -> Standardization:
        """Pool the groups in the mask `training`."""
        counts = statistics.batch_counts(training)
        # A batch that is held out whole has no training cells, and is centred on all of its own.
        own = training | (counts == 0)[statistics.batch]
        means = statistics.batch_means(own, statistics.means)
        offsets = statistics.means - means[statistics.batch]
        variances = statistics.batch_means(training, statistics.variances + offsets**2)
        varies = has_spread(variances, means)

        shares, anchor = counts / counts.sum(), means[counts.argmax()]
        mean = anchor + shares @ (means - anchor)  # exact for a constant gene
        variance = shares @ (variances + (means - mean) ** 2)
        is_variable = has_spread(variance, mean)
        divisor = np.sqrt(np.where(is_variable & bool(scale), variance, 1.0))

        if center == "batch":
            return cls(mean, divisor, means, varies.any(axis=0), varies.any(axis=1))
        if center == "none":
            is_variable, mean = is_variable | (mean != 0), np.zeros_like(mean)
        centers = np.broadcast_to(mean, means.shape)
        return cls(mean, divisor, centers, is_variable, varies.any(axis=1))
