"""Finding genes that a batch never measured, and that an outer join filled with zeros."""

from __future__ import annotations

import operator
from dataclasses import dataclass

import numpy as np

from .._checks import listing
from .._types import Array
from ..fitting.batches import Batches
from ..moments.blocks import Block
from ..moments.sources import Source
from ..neighbors.clusters import members_of
from .genes import FIT_ON_PANEL


@dataclass(frozen=True)
class _Settings:
    first_cells: int = 300
    """Of each batch. They raise the suspicion, and need little of a file to be read."""
    due_cells: float = 15.0
    """A gene that should be detected in so many cells is not absent from all by chance."""
    absent_share: float = 0.2
    """An older annotation of the genome lacks up to a seventh of those genes, which alignment
    makes up for like any batch effect."""
    fewest_genes: int = 5
    """Fewer absent genes may be those of one chromosome or pathway."""


_SETTINGS = _Settings()


def unmeasured_genes(source: Source, batches: Batches, mean: Array, loadings: Array) -> Array:
    """Flag, as batches × genes, the genes without any value in a batch that was padded.

    `mean` and `loadings` are the reference's, for the genes of `source`.
    """
    unmeasured, keys = np.zeros((len(batches), len(mean)), bool), np.full(source.shape[0], -1)
    for code, rows in enumerate(members_of(batches.codes, len(batches))):
        keys[rows[: _SETTINGS.first_cells]] = code
    basis = np.linalg.qr(loadings)[0]
    for _ in ("the first cells of each batch", "all cells of the suspects"):
        totals = source.reduce(keys, keys, _totals, operator.add) if (keys >= 0).any() else {}
        for code, (n_cells, sums, n_detected) in totals.items():
            is_padded = _is_padded(n_cells[0], sums, n_detected, mean, basis)
            unmeasured[code] = is_padded & (n_detected == 0)
        keys = np.where(unmeasured.any(axis=1)[batches.codes], batches.codes, -1)
    return unmeasured


@np.errstate(invalid="ignore", over="ignore")
def _totals(block: Block, _: Array) -> Array:
    """Return three rows: the number of cells, each gene's sum, and the cells that detect it."""
    block = block if isinstance(block, np.ndarray) else block.copy()  # `!=` tidies it in place
    sums, n_detected = block.sum(axis=0, dtype=float), (block != 0).sum(axis=0)
    return np.array([np.full(len(sums), block.shape[0]), sums, n_detected])


def _is_padded(n_cells: float, sums: Array, n_detected: Array, mean: Array, basis: Array) -> bool:
    if not (np.isfinite(sums).all() and sums.min() >= 0 and sums.any()):
        return False
    # The fit knows which genes go together, so it expects no B-cell genes in sorted T cells.
    expected = np.minimum(mean, mean + basis @ (basis.T @ (sums / n_cells - mean)))
    # A shallow batch detects fewer genes, with larger values.
    usual_value = sums.sum() / n_detected.sum()
    is_due = n_cells * np.minimum(expected / usual_value, 1) >= _SETTINGS.due_cells
    n_absent = (is_due & (n_detected == 0)).sum()
    return bool(n_absent >= max(_SETTINGS.absent_share * is_due.sum(), _SETTINGS.fewest_genes))


def padding_warnings(unmeasured: Array, batches: Batches, genes: Array, mean: Array) -> list[str]:
    """Word the warning about the padded batches, if there are any."""
    if not unmeasured.any():
        return []
    examples = np.argsort(-mean * unmeasured.any(axis=0), kind="stable")[:5]
    return [
        f"The embedding is less exact: up to {unmeasured.sum(axis=1).max():,} of the "
        f"{len(genes):,} fitted genes are zero in every cell of query batch "
        f"{listing(batches.labels[unmeasured.any(axis=1)])}, though the reference expresses many "
        f"of them widely, such as {listing(genes[examples])}. They look unmeasured, as after "
        '`anndata.concat(join="outer")`, so they count as missing and were taken to be at their '
        f"mean. {FIT_ON_PANEL}"
    ]
