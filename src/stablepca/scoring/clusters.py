"""What a biologist names clusters by: their marker genes, and signs that one is no cell type."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.cluster.hierarchy import leaves_list, linkage

from .._cells.columns import Batches, cross_table
from .._cells.neighbors import group_sums, nearest_neighbors, unit_length
from .._store.formats import Markers
from .._store.reading import Features, read_var
from .._types import Array
from ..moments.blocks import Block
from ..moments.pairs import Pairs, pair_totals
from ..preprocessing.inspection import Inspection
from .quality import GENES, MITOCHONDRIAL, is_mitochondrial, outliers

_N_MARKERS, _N_BESIDE_NEAREST, _N_DRAWN = 10, 5, 3
# A marker is detected in at least this much more of a cluster's cells than of the others'.
_WEAKEST = 0.1
# A gene that most of a cluster's cells have, beyond any sound cluster's, shows a type of its own.
_OWN_MARKER = 0.5
# A cluster is of one sample if the others give it under this part of the cells that are due.
_FROM_OTHERS = 0.2
# The dot plot has room for so many clusters, the largest.
_MOST_DRAWN = 40


@dataclass(frozen=True)
class Clusters:
    """How each cluster expresses each gene, as clusters × genes."""

    groups: Batches
    genes: Array
    is_mitochondrial: Array
    means: Array
    shares: Array
    """Of the cells in which a gene is detected."""

    @classmethod
    def read(cls, features: Features, groups: Batches) -> Clusters:
        """Read all cells once. Counts are log-normalised."""
        pairs = Pairs.of(everywhere := np.zeros(len(groups.codes), int), groups.codes)
        source = Inspection.of(features, everywhere).normalised(features).in_small_reads()
        means = pair_totals(source, pairs, _sums) / pairs.sizes[:, None]
        mitochondrial = is_mitochondrial(read_var(features.adata))[features.positions]
        # Any cells without a cluster come first.
        return cls(groups, features.names, mitochondrial, *means[:, -len(groups) :])

    @cached_property
    def sizes(self) -> Array:
        """Each cluster's cells."""
        return np.bincount(self.groups.codes + 1)[1:]

    @cached_property
    def leads(self) -> Array:
        """How much more often a gene is detected than in the average other cluster.

        A difference in means would favour ribosomal genes, and one from all other cells would hide
        the markers of a common type that fills several clusters.
        """
        others = (self.shares.sum(axis=0) - self.shares) / max(len(self.groups) - 1, 1)
        return (self.shares - others) * (len(self.groups) > 1)

    def table(self, samples: Batches, quality: pd.DataFrame) -> pd.DataFrame:
        """Give each cluster the row that `tl.describe_clusters` explains."""
        nearest = nearest_neighbors(unit_length(self.leads), 1)[:, 0]
        beside = self.shares - self.shares[nearest]
        notes = zip(self._damage(quality), self._lone_samples(samples), strict=True)
        columns = {
            "n_cells": self.sizes,
            "markers": [self._named(each, _N_MARKERS) for each in self.leads],
            "nearest": np.append(self.groups.labels, "")[nearest],
            "markers_vs_nearest": [self._named(each, _N_BESIDE_NEAREST) for each in beside],
            "note": [" ".join(filter(None, each)) for each in notes],
        }
        return pd.DataFrame(columns, pd.Index(self.groups.labels, name="cluster"))

    def _named(self, leads: Array, count: int) -> str:
        return ", ".join(map(str, self.genes[_leading(leads, count)]))

    def _damage(self, quality: pd.DataFrame) -> list[str]:
        """Spare a type that is rich in mitochondria, or has few genes, as platelets have."""
        medians = quality.filter([MITOCHONDRIAL, GENES]).groupby(self.groups.codes).median()
        medians, notes = medians.reindex(range(len(self.groups))), [""] * len(self.groups)
        poor = outliers(medians)
        in_sound = np.delete(self.shares, list(poor), axis=0).max(axis=0, initial=0)
        for row, signs in poor.items():
            if not ((self.shares[row] - in_sound > _OWN_MARKER) & ~self.is_mitochondrial).any():
                notes[row] = f"Looks like damaged cells: {'; '.join(signs.values())}."
        return notes

    def _lone_samples(self, samples: Batches) -> list[str]:
        counts = cross_table(self.groups.codes + 1, samples.codes + 1)[1:, 1:]
        chief, shares = counts.argmax(axis=1), counts.max(axis=1) / self.sizes
        due = 1 - counts.sum(axis=0)[chief] / counts.sum()
        return [
            f"Comes from one sample: {share:.0%} of its cells are of {str(name)!r}." * bool(is_lone)
            for name, share, is_lone in zip(
                samples.labels[chief], shares, 1 - shares < _FROM_OTHERS * due, strict=True
            )
        ]

    def dots(self, names: Array) -> Markers | None:
        """Lay out a dot plot under some `names`, with related clusters side by side."""
        rows = np.argsort(-self.sizes, kind="stable")[:_MOST_DRAWN]
        if len(rows) > 2:
            tree = linkage(unit_length(self.leads[rows]), "average", optimal_ordering=True)
            rows = rows[leaves_list(tree)]
        is_free, markers = np.ones(len(self.genes), bool), []
        for row in rows:  # each gene is drawn once
            markers.append(_leading(self.leads[row] * is_free, _N_DRAWN))
            is_free[markers[-1]] = False
        if not len(genes := np.concatenate(markers)):
            return None
        return Markers(
            labels=names[rows],
            n_cells=self.sizes[rows],
            n_groups=0,
            genes=self.genes[genes],
            marked=np.repeat(np.arange(len(rows)), [len(each) for each in markers]),
            means=self.means[np.ix_(rows, genes)],
            shares=self.shares[np.ix_(rows, genes)],
        )


def _sums(block: Block, own: Array, count: int) -> Array:
    return np.stack([group_sums(each.astype(float), own, count) for each in (block, block > 0)])


def _leading(leads: Array, count: int) -> Array:
    first = np.argsort(-leads, kind="stable")[:count]
    return first[leads[first] >= _WEAKEST]


def commonest_labels(clusters: Batches, labels: Batches) -> pd.DataFrame:
    """Give each cluster its cells' commonest `label`, and the share of them in `agreement`."""
    counts = cross_table(clusters.codes + 1, labels.codes + 1)[1:]
    columns = {
        "label": np.append(np.array([""], object), labels.labels)[counts.argmax(axis=1)],
        "agreement": counts.max(axis=1) / counts.sum(axis=1),
    }
    return pd.DataFrame(columns, pd.Index(clusters.labels, name="cluster"))
