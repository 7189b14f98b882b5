"""The one pass over X that every fit starts with: its sums, its sample, and the centring."""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from itertools import chain
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from .._cells.columns import cross
from .._cells.sampling import quota, ranks_within
from .._types import Array, Centering, Scaling
from . import blocks
from .blocks import Block, Summary
from .products import MAX_EXPLICIT_GENES, Products, StackedProducts, StreamedProducts
from .sources import Source
from .sources.base import with_row_numbers

# Enough to give each of 100 clusters a dozen cells from each of ten batches.
SAMPLE_CELLS = 12_000
# From here on, every float32 is a whole number.
LARGEST_COUNT = 2**23

# With more groups, each fit's own small matrices take too much memory to run fits side by side.
_FEW_GROUPS = 128
# A spread this small beside the mean is rounding error.
_CONSTANT = 1e-14


def cell_lots(block: Block) -> Array:
    """Give each cell a number from 0 to 1 that looks random, but follows from its values alone.

    Their bits are added as integers, so neither the genes' order nor stored zeros matter.
    """
    values = block if isinstance(block, np.ndarray) else block.data
    with np.errstate(over="ignore"):
        bits = np.abs(values, dtype=np.float32, casting="unsafe").view(np.uint32)
    if isinstance(block, np.ndarray):
        sums = bits.sum(axis=1, dtype=np.uint64)
    else:
        sums, is_filled = np.zeros(block.shape[0], np.uint64), np.diff(block.indptr) > 0
        sums[is_filled] = np.add.reduceat(bits, block.indptr[:-1][is_filled], dtype=np.uint64)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):  # SplitMix64
        sums = (sums ^ sums >> np.uint64(shift)) * np.uint64(factor)
    return sums / 2.0**64


class Drawn(NamedTuple):
    """The cells of one block that may be in the sample."""

    cells: Block
    rows: Array
    lots: Array


@dataclass(frozen=True)
class Lottery:
    """Chooses the cells with the lowest lots in each batch, block by block, within any pass.

    So the sample does not depend on the order of cells, batches or genes, or on how X is stored.
    """

    quota: int
    highest_lots: Array
    """For each batch, a lot above which a cell is all but sure not to be chosen."""

    @classmethod
    def of(cls, batches: Array, n_cells: int = SAMPLE_CELLS) -> Lottery:
        """Plan a sample of about `n_cells`, given each cell's batch."""
        most = quota(sizes := np.bincount(batches), n_cells)
        return cls(most, (most + 5 * most**0.5) / np.maximum(sizes, 1))

    def draw(self, block: Block, labels: Array) -> Drawn:
        """Copy the candidates from a block, whose labels are each cell's row and batch."""
        lots = cell_lots(block)
        places = np.flatnonzero(lots <= self.highest_lots[labels[:, 1]])
        return Drawn(block[places], labels[places, 0].astype(int), lots[places])

    def sample(self, drawn: Iterable[Drawn], batches: Array, source: Source) -> Sample:
        """Join the candidates. `batches` is that of all cells."""
        parts, of_rows, of_lots = zip(*drawn, strict=True)
        rows, lots = np.concatenate(of_rows), np.concatenate(of_lots)
        if self._is_fair(batches, rows, lots):
            order = np.lexsort((rows, lots))
            order = order[ranks_within(batches[rows[order]]) < self.quota]
            # Sorting by lot would put large batches first, since their winning lots are lower. The
            # lots' later digits are still uniform, so they shuffle the sample.
            order = order[np.argsort(lots[order] * 2**24 % 1, kind="stable")]
            cells, rows = blocks.stack_rows(list(parts))[order], rows[order]
        else:  # at the cost of a pass, and of depending on the cells' order
            rows = np.random.default_rng(0).permutation(len(batches))
            cells = source.take(rows := rows[ranks_within(batches[rows]) < self.quota])
        if sparse.issparse(cells) and cells.dtype.kind != "f":
            cells = cells.astype(float)
        return Sample(cells, rows, batches[rows])

    def _is_fair(self, batches: Array, rows: Array, lots: Array) -> bool:
        """Tell whether the lots differ enough. Cells of ranks all hold the same values."""
        sizes = np.bincount(batches)
        distinct = np.unique(batches[rows] + lots, return_index=True)[1]
        n_distinct = np.bincount(batches[rows[distinct]], minlength=len(sizes))
        return bool((n_distinct >= self.quota / 2)[sizes > self.quota].all())


@dataclass(frozen=True)
class Sample:
    """Some cells as they were read, with each one's row in X and its batch, in random order."""

    cells: Block
    rows: Array
    batches: Array

    def subset(self, chosen: Array) -> Sample:
        """Keep the cells in a mask."""
        if chosen.all():
            return self
        return Sample(self.cells[chosen], self.rows[chosen], self.batches[chosen])

    def coordinates(self, centers: Array, projection: Array) -> Array:
        """Return (x − centers[batch]) @ projection for each cell."""
        along = blocks.Projection(projection, centers @ projection, compiled=False)
        return along.of(self.cells, self.batches)


@dataclass(frozen=True)
class Statistics:
    """Raw statistics of groups of cells. A group is one fold of one batch.

    Folds let held-out cells be told from training cells without reading X again.
    """

    batch: Array
    fold: Array
    counts: Array
    means: Array
    variances: Array
    products: Products
    has_counts: bool
    """Whether some group holds only whole numbers, as raw counts are."""
    sample: Sample | None = None

    @property
    def n_batches(self) -> int:
        """The number of batches."""
        return int(self.batch.max()) + 1

    @property
    def allows_parallel_fits(self) -> bool:
        """Whether fits may run side by side: their cells are at hand, and take little memory."""
        if isinstance(self.products, StackedProducts):
            return True
        is_small = len(self.counts) <= _FEW_GROUPS and self.means.shape[1] <= MAX_EXPLICIT_GENES
        return is_small and self.products.source.is_at_hand

    def group_of(self, batches: Array, folds: Array) -> Array:
        """Find the group of each cell from its batch and its fold."""
        n_folds = int(self.fold.max()) + 1
        return np.searchsorted(self.batch * n_folds + self.fold, batches * n_folds + folds)

    def batch_counts(self, groups: Array) -> Array:
        """Count each batch's cells within some groups, given as a mask."""
        return np.bincount(self.batch, self.counts * groups).astype(int)

    def batch_means(self, groups: Array, per_group: Array) -> Array:
        """Average rows, one per group, over each batch's cells within some groups."""
        shares = self.counts / np.maximum(self.batch_counts(groups), 1)[self.batch]
        out = np.zeros((self.n_batches, per_group.shape[1]))
        for group in np.flatnonzero(groups):
            out[self.batch[group]] += shares[group] * per_group[group]
        return out


_Found: TypeAlias = tuple[Summary, list[Drawn]]


def _summarise(
    summarise: Callable[[Block], Summary], lottery: Lottery | None, block: Block, labels: Array
) -> _Found:
    return summarise(block), [lottery.draw(block, labels)] if lottery else []


def _merged(first: _Found, second: _Found) -> _Found:
    return first[0].merged(second[0]), first[1] + second[1]


def collect(
    source: Source,
    batches: Array,
    folds: Array,
    genes: Array,
    *,
    stack: type | None = None,
    lottery: Lottery | None = None,
) -> Statistics:
    """Summarise each group of cells, and draw a sample.

    With a dtype for a `stack`, each group's d × d products are held too.
    """
    groups = cross(batches, folds).astype(np.int32)
    counts = np.bincount(groups)
    batch, fold = np.empty((2, len(counts)), np.int64)
    batch[groups], fold[groups] = batches, folds
    summarise: Callable[[Block], Summary] = blocks.summarise_diagonal
    if stack:
        compiled = source.repays_compiling
        summarise = partial(blocks.summarise_stacked, compiled=compiled, dtype=stack)
    labels = with_row_numbers(batches) if lottery else groups
    totals = source.reduce(groups, labels, partial(_summarise, summarise, lottery), _merged)
    summaries, drawn = zip(*(totals[group] for group in range(len(counts))), strict=True)

    means = np.stack([each.mean for each in summaries])
    squares = np.stack([each.squares for each in summaries])
    if not (np.isfinite(squares).all() and np.abs(means).max() < 1e150):
        refuse_non_finite(source, genes)
    held = [each.packed for each in summaries if each.packed]
    return Statistics(
        batch=batch,
        fold=fold,
        counts=counts,
        means=means,
        variances=squares / counts[:, None],
        products=StackedProducts(held) if held else StreamedProducts(source, groups, counts, means),
        has_counts=any(1 < each.largest_count < LARGEST_COUNT for each in summaries),
        sample=lottery.sample(chain.from_iterable(drawn), batches, source) if lottery else None,
    )


def collect_diagonal(source: Source, batches: Array, genes: Array) -> Statistics:
    """Summarise whole batches by each gene's mean and variance."""
    return collect(source, batches, np.zeros(len(batches), np.int8), genes)


def refuse_non_finite(source: Source, genes: Array) -> None:
    """Explain why a result was not finite, at the cost of one more pass."""
    everything = np.zeros(source.shape[0], np.int8)
    counts = source.reduce(
        everything, everything, lambda block, _: blocks.count_non_finite(block), operator.add
    )[0]
    if not counts.any():
        raise ValueError(
            "The values are so large that they overflow. Divide the matrix by a constant, "
            "or pass `dtype='float64'` if it is the embedding that overflows."
        )
    raise ValueError(
        f"The fitted genes hold {counts.sum():,} NaN or infinite values, for example in the gene "
        f"{str(genes[counts.argmax()])!r}. Replace them, or leave those cells or genes out."
    )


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
        cls, statistics: Statistics, training: Array, center: Centering, scaling: Scaling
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
        divisor = np.sqrt(np.where(is_variable & (scaling == "unit"), variance, 1.0))
        if scaling == "noise" and is_variable.any():
            # Unit variance would blow up the noise of genes that are seldom seen.
            divisor = np.sqrt(variance + variance[is_variable].mean())

        if center == "batch":
            return cls(mean, divisor, means, varies.any(axis=0), varies.any(axis=1))
        if center == "none":
            is_variable, mean = is_variable | (mean != 0), np.zeros_like(mean)
        centers = np.broadcast_to(mean, means.shape)
        return cls(mean, divisor, centers, is_variable, varies.any(axis=1))
