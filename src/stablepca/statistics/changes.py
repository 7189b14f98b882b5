"""What a condition changed in each group of cells: its genes, its programs, and its share."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .._cells.neighbors import group_means, group_sums, members_of
from .._types import Array
from ..moments.pairs import Pairs
from ..preprocessing.scale import TOLERANCE
from .ambient import Ambient
from .contrast import ROUNDING, Contrast
from .logarithms import logged, size_factors
from .moderated import Changes, any_of, moderated_t
from .pseudobulk import Pseudobulk

# A gene needs this many counts for each sample of the smaller condition, as in edgeR's filter.
_FEWEST_COUNTS = 10
# Donors differ far more in a few genes, by sex or genotype, than the others let one expect. With
# a surer prior, those genes make findings between random arms.
_MOST_PRIOR = 4.0
# Normalising takes most genes to be unchanged. That fails in a handful, and in a short list that
# was picked from a larger set.
_FEWEST_GENES, _SHORT_LIST = 10, 200
# The odds of being in a group must change by more than a tenth. All shares shift a little when one
# changes, and with the handling of a lane, which the donors that are pooled in it cannot show.
_LEAST_SHIFT = np.log(1.1)


@dataclass(frozen=True)
class Tested:
    """One group's genes or programs. Arrays have an entry, or a column, for each tested one."""

    contrast: Contrast
    """The samples that were used."""
    features: Array
    """Their places among those that were asked for."""
    values: Array
    noise: Array
    changes: Changes
    levels: Array
    """The normalised expression of the control, and of the condition."""
    may_be_ambient: Array

    @property
    def p_value(self) -> float:
        """That of a change in any feature. One that may be ambient is no evidence."""
        return any_of(np.where(self.may_be_ambient, 1, self.changes.p_values))


def _groups(
    pairs: Pairs, sizes: Array, contrast: Contrast
) -> Iterator[tuple[int, Contrast, Array]]:
    """Yield each group that can be tested, with its usable samples and their pairs."""
    for group, members in enumerate(members_of(pairs.group, pairs.group.max() + 1)):
        places = np.full(pairs.batch.max() + 1, -1)
        places[pairs.batch[members]] = members
        own = contrast.usable(np.where(places < 0, 0, sizes[places])[contrast.rows])
        if own.is_testable:
            yield group, own, places[own.rows]


def changed_genes(bulk: Pseudobulk, contrast: Contrast) -> dict[int, Tested]:
    """Test the genes of every group that has enough samples and counts."""
    arms = ~contrast.is_treated, contrast.is_treated
    before, after = (Ambient.of(bulk, contrast.rows[each]) for each in arms)
    found = {}
    for group, own, rows in _groups(bulk.pairs, bulk.sizes, contrast):
        # Rounded, so that the order of the cells cannot move a gene across a limit.
        totals = bulk.counts[rows].sum(axis=0).round(1)
        genes = np.flatnonzero(totals >= _FEWEST_COUNTS * np.bincount(own.is_treated).min())
        if not (is_asked := bulk.is_asked[genes]).any():
            continue
        values, noise, depths = _normalised(bulk, own, rows, genes, totals[genes])
        changes = moderated_t(own, values, noise, np.ones(len(genes)), _MOST_PRIOR)

        changes, genes = Changes(*(x[is_asked] for x in vars(changes).values())), genes[is_asked]
        control = totals[genes] / (depths @ np.exp(np.outer(own.condition, changes.effects)))
        levels = np.array([control, control * np.exp(changes.effects)])
        marks = before.explains(group, genes, *levels) | after.explains(group, genes, *levels[::-1])
        places = bulk.is_asked.cumsum()[genes] - 1
        values, noise = values[:, is_asked], noise[:, is_asked]
        found[group] = Tested(own, places, values, noise, changes, levels, marks)
    return found


def changed_programs(genes: Tested, weights: Array) -> Tested | None:
    """Test weighted means of a group's logged genes, given as all genes × programs.

    The cells' own scores would not do: within a type they follow depth enough to be significant.
    """
    seen = weights[genes.features]
    # Where its leading genes are silent, a program would stand for the few that are left.
    programs = np.flatnonzero(2 * (seen**2).sum(axis=0) > (weights**2).sum(axis=0))
    if not len(programs):
        return None
    shares = seen[:, programs] / np.abs(seen[:, programs]).sum(axis=0)
    values, noise = genes.values @ shares, genes.noise @ shares**2
    changes = moderated_t(genes.contrast, values, noise, np.ones(len(programs)), _MOST_PRIOR)
    levels = genes.levels[0] @ np.abs(shares) * np.exp(np.outer([0, 1], changes.effects))
    of_ambient = genes.may_be_ambient * genes.changes.effects @ shares
    marks = 2 * of_ambient * changes.effects > changes.effects**2
    return Tested(genes.contrast, programs, values, noise, changes, levels, marks)


def _normalised(
    bulk: Pseudobulk, contrast: Contrast, rows: Array, genes: Array, totals: Array
) -> tuple[Array, Array, Array]:
    """Return some pairs' logarithms, their sampling variances, and their corrected depths."""
    counts = bulk.counts[np.ix_(rows, genes)]
    depths, typical = bulk.depths[rows], totals >= np.median(totals)
    sums = bulk.counts[rows].sum(axis=1) / depths  # which are equal if no gene was dropped
    is_whole = len(bulk.is_asked) >= _SHORT_LIST or np.ptp(sums) < TOLERANCE * sums.mean()
    # A few rising genes lower all others' share, so the typical gene is what counts as unchanged.
    if normalises := is_whole and len(genes) >= _FEWEST_GENES:
        depths = depths * size_factors(counts[:, typical], depths)
    values, of_counting = logged(contrast, counts, depths)
    of_cells = bulk.noise_of_cells(rows, genes)
    values += of_cells / 2  # a noisy sum's logarithm is so much too low
    if normalises:  # a small sample's median is biased, which many samples would make significant
        left = np.median(contrast.own @ values[:, typical]) / (contrast.own @ contrast.own)
        values -= left * contrast.condition[:, None]
    return values, of_counting + of_cells, depths


@dataclass(frozen=True)
class Scores:
    """Any numbers of the cells that are no expression, by pair of a sample and a group."""

    pairs: Pairs
    means: Array
    squares: Array
    """The summed squares of the cells' differences from those means."""

    @classmethod
    def of(cls, points: Array, pairs: Pairs) -> Scores:
        """Sum up cells × scores."""
        means = group_means(points.astype(float), pairs.of_cell, len(pairs.batch))
        squares = group_sums(np.square(points - means[pairs.of_cell]), pairs.of_cell, len(means))
        return cls(pairs, means, squares)

    def p_values(self, contrast: Contrast) -> list[float]:
        """Test, in every group that has enough samples, whether any mean score changed."""
        found = []
        for _, own, rows in _groups(self.pairs, self.pairs.sizes, contrast):
            sizes, means = self.pairs.sizes[rows, None], self.means[rows]
            variances = self.squares[rows].sum(axis=0) / (sizes - 1).sum() + ROUNDING * means.var(0)
            if (varies := variances > (ROUNDING * means[0]) ** 2).any():
                means, variances = means[:, varies], variances[varies]
                found.append(any_of(moderated_t(own, means, variances / sizes, variances).p_values))
        return found


def changed_shares(sizes: Array, contrast: Contrast) -> tuple[Array, Array]:
    """Test the log-odds that a cell is in each group, from the cells of samples × groups.

    It returns the effects and the p-values, which are NaN where there is no test.
    """
    own = contrast.usable(sizes[contrast.rows].sum(axis=1))
    found = np.full((2, sizes.shape[1]), np.nan)
    counts = sizes[own.rows]
    groups = np.flatnonzero(counts.any(axis=0))
    if own.is_testable and len(groups) > 1:
        totals, counts = counts.sum(axis=1), 1.0 * counts[:, groups]
        within, beside = (logged(own, each, totals) for each in (counts, totals[:, None] - counts))
        odds, noise = within[0] - beside[0], within[1] + beside[1]
        changes = moderated_t(own, odds, noise, np.ones(len(groups)), _MOST_PRIOR, _LEAST_SHIFT)
        found[:, groups] = changes.effects, changes.p_values
    return found[0], found[1]
