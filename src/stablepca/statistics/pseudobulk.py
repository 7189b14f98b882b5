"""Pseudobulk: each sample's counts in each group of cells, from one pass over the matrix."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import sparse

from .._cells.neighbors import group_sums
from .._memory import free_memory
from .._store.reading import Features, read_counted, read_var
from .._types import Array
from ..moments.blocks import Block
from ..moments.pairs import Pairs, not_finite, pair_totals
from ..moments.sources import Source
from ..preprocessing.inspection import Inspection
from ..preprocessing.scale import LARGEST_LOGARITHM

# Droplet cells have 2 to 10 counts of a detected gene. Beyond this many, the counts are reads of
# amplified molecules or fractions, and would let one cell outweigh its sample.
_MOST_COUNTS_PER_GENE = 20
# Among so many genes, every cell has zeros unless they were filled in.
_ENOUGH_FOR_ZEROS = 200
# Arrays of pairs × genes in the pass and in the results, and of samples × genes in a test.
_ARRAYS_TO_READ, _ARRAYS_KEPT, _ARRAYS_TO_TEST = 6, 2, 16
_REMEDY = "Use the counts or the log-normalised values, with `layer` or `use_raw` if need be."


@dataclass(frozen=True)
class Pseudobulk:
    """A row for each pair of a sample and a group that has cells."""

    pairs: Pairs
    sizes: Array
    """The cells that have any counts."""
    counts: Array
    squares: Array
    """The sums of each cell's squared counts."""
    products: Array
    """The sums of each cell's counts times its depth."""
    depths: Array
    """What to divide the counts by, to get normalised values."""
    n_effective: Array
    """How many cells of one depth would be as steady as these, in which the deep count more."""
    is_asked: Array
    """The genes to report. All of them set the samples' sizes and the typical variance."""

    @classmethod
    def read(cls, features: Features, pairs: Pairs, n_tested: int) -> Pseudobulk:
        """Sum all genes of an AnnData, if there is room to test `n_tested` pairs, with repeats."""
        asked, counted = features.positions, read_counted(var := read_var(features.adata))
        is_mostly_genes = counted[asked].mean() > 0.5
        columns = np.union1d(asked, np.flatnonzero(counted)) if is_mostly_genes else asked
        _check_memory(pairs, n_tested, len(columns))
        features = replace(features, positions=columns, names=var.index.to_numpy(object)[columns])
        inspection = Inspection.of(features, pairs.batch[pairs.of_cell])
        cells = inspection.fitted
        is_full = len(columns) >= _ENOUGH_FOR_ZEROS and cells.nnz == math.prod(cells.shape)
        if is_full and (cells.data % 1).any():
            raise _corrected("hold no zeros, as after denoising, scaling or batch correction")
        source, base = inspection.normalised(features), inspection.scale.base or math.e
        totals = pair_totals(source, pairs, partial(_summed_counts, features.names, math.log(base)))
        n_whole, n_seen = (np.bincount(pairs.batch, totals[:, i]) for i in (-2, -1))
        inspection.check_groups(bool(((n_whole == n_seen) & (n_seen > 0)).any()))
        if not np.isfinite(totals).all():
            raise ValueError(f"Some values are too large to be logarithms. {_REMEDY}")
        return cls._from_totals(pairs, totals, np.isin(columns, asked))

    @classmethod
    def of(cls, source: Source, pairs: Pairs) -> Pseudobulk:
        """Sum log-normalised values that are known to be sound."""
        totals = pair_totals(source, pairs, partial(_summed_counts, np.arange(source.shape[1]), 1))
        return cls._from_totals(pairs, totals, np.ones(source.shape[1], bool))

    @classmethod
    def _from_totals(cls, pairs: Pairs, totals: Array, is_asked: Array) -> Pseudobulk:
        counts, squares, products = np.hsplit(totals[:, :-4], 3)
        depths, squared = totals[:, -4:-2].T
        n_effective = depths**2 / squared.clip(1e-300)
        return cls(pairs, totals[:, -1], counts, squares, products, depths, n_effective, is_asked)

    def noise_of_cells(self, rows: Array, genes: Array) -> Array:
        """Return what the differences between cells add to the variance of a sum's logarithm.

        It is large for a gene that a few cells have very much of, as doublets do.
        """
        chosen, n_cells = np.ix_(rows, genes), self.n_effective[rows, None]
        counts, squares, products = self.counts[chosen], self.squares[chosen], self.products[chosen]
        # The cells' squared differences from what their depths would give, beyond counting's.
        scatter = squares - 2 * counts / self.depths[rows, None] * products + counts**2 / n_cells
        n_others = (n_cells - 1).clip(1)
        excess = (scatter * n_cells / n_others - counts).sum(axis=0).clip(0)
        # The squared mean comes from pairs of cells, so that a single high one cannot raise it.
        squared_means = ((counts**2 - squares) / n_others).sum(axis=0).clip(1)
        return np.log1p(excess / squared_means / n_cells)


@np.errstate(over="ignore", invalid="ignore")
def _summed_counts(genes: Array, log_base: float, block: Block, own: Array, count: int) -> Array:
    """Undo the log-normalisation, in which a cell's smallest value stands for one count.

    The columns have the genes' counts, squares and products, and then the depths, their squares,
    the cells that look like raw counts, and the cells that have any value.
    """
    cells = sparse.csr_array(block, dtype=float, copy=True)
    cells.sum_duplicates()
    cells.eliminate_zeros()
    if not np.isfinite(cells.data).all():
        raise not_finite(genes[np.unique(cells.indices[~np.isfinite(cells.data)])])
    n_genes = np.diff(cells.indptr)
    starts, is_seen = cells.indptr[:-1][n_genes > 0], n_genes > 0
    least, most = (each.reduceat(cells.data, starts) for each in (np.minimum, np.maximum))
    if (least < 0).any():
        raise _corrected("are partly negative, as after scaling or batch correction")
    cells.data = np.expm1(cells.data * log_base)
    typical = np.add.reduceat(cells.data, starts) / n_genes[is_seen]
    depths = 1 / np.maximum(np.expm1(least * log_base), typical / _MOST_COUNTS_PER_GENE)
    depths[most > LARGEST_LOGARITHM] = np.inf
    cells.data *= np.repeat(depths, n_genes[is_seen])
    own = own[is_seen]
    cells = sparse.csr_array(
        (cells.data, cells.indices, np.r_[starts, cells.nnz]), (len(own), len(genes))
    )
    of_genes = (cells, None), (cells.power(2), None), (cells, depths)
    of_cells = depths, depths**2, (least % 1 == 0) & (most % 1 == 0), np.ones(len(depths))
    return np.column_stack(
        [group_sums(values, own, count, weights) for values, weights in of_genes]
        + [np.bincount(own, each, count) for each in of_cells]
    )


def _corrected(how: str) -> ValueError:
    return ValueError(
        f"The values {how}. Such values have lost the differences between samples that a test "
        f"needs, and would give false findings. {_REMEDY}"
    )


def _check_memory(pairs: Pairs, n_tested: int, n_genes: int) -> None:
    rows = len(pairs.batch) * _ARRAYS_TO_READ + n_tested * _ARRAYS_KEPT
    rows += (pairs.batch.max() + 1) * _ARRAYS_TO_TEST
    if (needed := rows * n_genes * 8) > (free := free_memory()):
        raise MemoryError(
            f"The sums of {n_genes:,} genes in each sample and group would take "
            f"{needed / 1e9:,.2f} GB, and {free / 1e9:,.2f} GB are left. Take fewer groups at a "
            "time, or drop the rarely seen genes from the object."
        )
