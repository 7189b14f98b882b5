"""Reading which genes a stored batch filter damps."""

from __future__ import annotations

import numpy as np

from .. import _messages
from .._types import Array
from .stored import StoredFit


def damped_genes(fit: StoredFit) -> tuple[Array, Array]:
    """Return those beyond chance, most damped first: their places in `genes`, and their shares."""
    if fit.integration is None or "gene_damping" not in fit.integration:
        raise ValueError(
            "This fit has no batch filter to show. "
            "Run `stablepca.tl.stable_pca` with `integrate=True` first."
        )
    damping = np.asarray(fit.integration["gene_damping"])
    if (is_real := fit.integration.get("gene_beyond_chance")) is None:
        _messages.finding(
            "This fit was stored without a test of its genes, so some of those listed may be "
            "damped by chance. Fit again to leave them out."
        )
    positions = np.flatnonzero((damping > 0) & (True if is_real is None else np.asarray(is_real)))
    positions = positions[np.argsort(-damping[positions], kind="stable")]
    return positions, damping[positions]
