"""Weighing an integrated fit's components by how far they stand out from the noise."""

from __future__ import annotations

import numpy as np

from .._types import Array
from ..core.spectrum import eigenvalues

# By this component, little but noise is left in most studies.
_NOISE_RANK = 50
# The noise's share of that component. The rest keeps a rare type that lives in a weak one.
_NOISE_SHARE = 0.9


def component_weights(variances: Array, points: Array) -> Array | None:
    """Weigh components so that the strongest rule less, and noise counts less.

    Each is shrunk by its share of noise, as in probabilistic PCA, and then whitened halfway: full
    whitening would blur the cell types. Their total variance stays. `points` are sampled cells in
    more components. Among few, as in a model's embedding, no noise shows, so none is weighed.
    """
    k, n_dimensions = len(variances), points.shape[1]
    if n_dimensions < 2 * _NOISE_RANK:
        return None
    weakest = np.sort(variances)[::-1][min(k, n_dimensions) - 1]
    if k < _NOISE_RANK:
        sampled = eigenvalues((points.T @ points).astype(float))
        weakest *= sampled[_NOISE_RANK - 1] / sampled[k - 1]
    if not weakest > 0:
        return None
    ratios = np.maximum(variances / weakest, 1)
    weights = np.sqrt(1 - _NOISE_SHARE / ratios) / ratios**0.25
    return weights / np.sqrt(np.average(weights**2, weights=ratios))
