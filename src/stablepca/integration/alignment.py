"""Moving new batches onto a reference's embedding, which stays where it is."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from .._types import Array
from .clusters import group_means, k_means, unit_length


def find_landmarks(embedding: Array, batches: Array) -> dict[str, Array]:
    """Summarise a sample of the reference in a few small arrays, which are stored with the fit."""
    clusters = k_means(unit_length(embedding), 30, seed=0)
    return {"centers": group_means(embedding, clusters, clusters.max() + 1)}


def aligned(embedding: Array, batches: Array, landmarks: Mapping[str, Array]) -> Array:
    """Remove each batch's own shift from its cells."""
    centers, moved = np.asarray(landmarks["centers"]), embedding
    for _ in range(6):
        nearest = (unit_length(moved) @ unit_length(centers).T).argmax(axis=1)
        shifts = group_means(embedding - centers[nearest], batches, batches.max() + 1)
        moved = embedding - shifts[batches]
    return moved.astype(embedding.dtype)
