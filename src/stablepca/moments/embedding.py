"""The last pass over X: each cell's coordinates."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from .._types import Array
from . import blocks
from .blocks import Block
from .sources import Source
from .statistics import refuse_non_finite


@np.errstate(invalid="ignore", over="ignore")
def _coordinates(
    loadings: Array, shifts: Array, dtype: DTypeLike, compiled: bool, block: Block, batches: Array
) -> Array:
    return (blocks.times(block, loadings, compiled=compiled) - shifts[batches]).astype(dtype)


def embed(
    source: Source,
    batches: Array,
    centers: Array,
    loadings: Array,
    dtype: DTypeLike,
    genes: Array,
) -> Any:
    """Return (x − centers[batch]) @ loadings for every cell: lazily, if the source is lazy."""
    function = partial(_coordinates, loadings, centers @ loadings, dtype, source.repays_compiling)
    embedding = source.map(function, batches, loadings.shape[1], dtype)
    if isinstance(embedding, np.ndarray) and not np.isfinite(embedding).all():
        refuse_non_finite(source, genes)
    return embedding
