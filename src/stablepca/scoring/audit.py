"""What an embedding did to each cell type, as a table."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._cells.columns import (
    FEW_TO_MAP,
    Batches,
    column,
    column_names,
    cross,
    cross_table,
    read_batches,
    read_types,
    recorded_groups,
)
from .._cells.neighbors import cluster_centers, k_means, members_of, nearest, nearest_neighbors
from .._cells.sampling import quota, ranks_within, sample, shuffled
from .._store.fits import StoredFit, fits_in, read_embedded
from .._store.ownership import are_alike
from .._store.reading import read_points
from .._store.writing import check_has_cells
from .._types import Array
from . import scores
from .compare import Expression, NoExpressionError, flattery, kept_conditions, stored_pca
from .findings import audit_findings
from .merges import (
    FEWEST_JUDGED,
    Merge,
    find_clusters,
    find_merges,
    find_populations,
    neighbor_labels,
    structure_kept,
    telling_genes,
)
from .splits import confined_clusters, least_joined

# Most analyses use about this many. A difference that needs more is too faint to be missed.
_N_COMPONENTS = 30
# An exact search for all their neighbours takes a second or two.
_AUDITED_CELLS = 12_000
# Two neighbourhoods of each type, even if there are so many types that the sample grows.
_FEWEST_PER_TYPE = 60
# A type's cells are drawn in at most this many runs, each from one batch and at least this long. A
# few cells from each of hundreds of batches would look mixed wherever they lay.
_MOST_RUNS, _SHORTEST_RUN = 30, 30
# Without labels, so many regions of the embedding stand in for types: more than most tissues have.
_N_REGIONS = 40
# Most cells of an embedding's own clusters lie among cells of their cluster. Where two batches had
# clusters of their own and are now mixed, only half do.
_AMONG_THEIR_OWN = 2 / 3


def audit_table(
    adata: AnnData,
    batch_key: str | Sequence[str],
    label_key: str | None,
    embedding: str | None,
    condition_key: str | Sequence[str] | None = None,
    stored: Batches | None = None,
) -> tuple[pd.DataFrame, Array]:
    """Take the arguments of `tl.audit`. Return its table, and each cell's row in it or −1.

    Without labels, it audits the `stored` clusters, or else finds its own.
    """
    check_has_cells(adata)
    types = None if label_key is None else read_types(adata, label_key).remove_unused_categories()
    samples, fits = read_batches(adata, batch_key), fits_in(adata)
    key = read_embedded(adata, None).keys.obsm if embedding is None else embedding
    batches, conditions = samples.codes, _conditions(adata, condition_key, fits.get(key))
    if types is None:
        everywhere = read_points(adata, key).astype(float)
        n_regions = _N_REGIONS if adata.n_obs > _AUDITED_CELLS else 1
        labels = stored.codes if stored else k_means(everywhere, n_regions, n_steps=0)
    else:
        labels, names = types.codes.astype(int), types.categories
    rows, weights = _audited_rows(shuffled(adata.obs), labels, batches)
    after = everywhere[rows] if types is None else read_points(adata, key, rows).astype(float)
    cells = _Audited(adata, key, fits, rows, weights, batches[rows], after)

    if label_key is None:
        labels, names, merges = cells.populations(everywhere, stored)
        found = labels[rows]
    around = [neighbor_labels(each, labels[rows]) for each in cells.neighbors]
    if label_key is not None:
        merges = find_merges(cells.before, around[0], around[1], cells.batches, labels[rows])

    known = labels >= 0
    table = pd.DataFrame(
        {
            "n_cells": np.bincount(labels[known]),
            "n_batches": (cross_table(labels[known], batches[known]) > 0).sum(axis=1),
            **cells.scores(labels[rows], around),
        },
        index=names.rename(label_key or "cluster"),
    )
    described = [cells.describe(merge, labels[rows], names) for merge in merges]
    table = table.assign(**_merge_columns(merges, described, len(table)))
    table.attrs = {
        "embedding": key,
        "batch_key": batch_key if isinstance(batch_key, str) else list(map(str, batch_key)),
        "label_key": label_key,
        "n_cells_audited": len(rows),
        "merges": described,
        **flattery(adata, {key: key}, fits, label_key),
    }
    if label_key is None:
        table["markers"] = [
            ", ".join(cells.genes(found == each, found != each)[0]) for each in range(len(table))
        ]
        confined = cells.confined(labels, names, samples, conditions)
        for name, values in ("only_in", ", ".join), ("nearest", str):
            by_cluster = {each["cluster"]: values(each[name]) for each in confined}
            table[name] = [by_cluster.get(each, "") for each in names]
        table.attrs["confined"] = confined
        table.attrs["structure_kept"] = structure_kept(cells.before, after, cells.batches)
    else:
        table.attrs["clusters"] = _clusters_behind(adata, label_key, labels)
    table.attrs["verdict"] = [each.text for each in audit_findings(table)]
    return table, labels


def _conditions(
    adata: AnnData, condition_key: str | Sequence[str] | None, fit: StoredFit | None
) -> Batches | None:
    """Read the conditions that were named or else, if the object still has them, the fit's."""
    if condition_key is not None:
        names = column_names("condition_key", condition_key)
        return Batches.crossing(column(adata.obs, name, "condition key") for name in names)
    return recorded_groups(adata, fit.params.condition_columns) if fit else None


def _audited_rows(order: Array, types: Array, batches: Array) -> tuple[Array, Array]:
    """Sample the rows `order` by type, in runs from one batch. Say how many each stands for."""
    order = order[types[order] >= 0]
    sizes, pairs = np.bincount(types[order]), cross(types[order], batches[order])
    most = quota(sizes, _AUDITED_CELLS, _FEWEST_PER_TYPE)
    run = max(most // _MOST_RUNS, _SHORTEST_RUN)
    # All types prefer the same batches, so that two can be compared within one.
    turns = (
        ranks_within(pairs) // run
        + np.random.default_rng(0).random(batches.max() + 1)[batches[order]]
    )
    by_turn = np.argsort(turns / np.ceil(np.bincount(pairs) / run)[pairs], kind="stable")
    rows = order[np.sort(sample(by_turn, types[order], _AUDITED_CELLS, _FEWEST_PER_TYPE))]
    return rows, np.maximum(sizes / most, 1)[types[rows]]


def _clusters_behind(adata: AnnData, label_key: str, labels: Array) -> str | None:
    """Name the column of clusters that the labels are, or that they give names to, if one shows."""

    def is_clustering(name: Any) -> bool:
        entry = adata.uns.get(name)  # scanpy's record of a clustering
        params = entry.get("params", ()) if isinstance(entry, Mapping) else ()
        return (
            "resolution" in params
            or re.search("leiden|louvain|cluster", str(name).lower()) is not None
        )

    known, values = labels >= 0, column(adata.obs, label_key, "label key").dropna().unique()
    if is_clustering(label_key) or all(re.fullmatch(r"\d+[ab]?", str(each)) for each in values):
        return label_key
    for name in filter(is_clustering, adata.obs.columns):
        clusters = pd.factorize(column(adata.obs, name, "column"))[0][known]
        n_clusters = cross(clusters).max() + 1
        if 1 < n_clusters <= FEW_TO_MAP and cross(clusters, labels[known]).max() + 1 == n_clusters:
            return str(name)
    return None


@dataclass(frozen=True)
class _Audited:
    """The sampled cells, in PCA and in the embedding `key`."""

    adata: AnnData
    key: str
    fits: dict[str, StoredFit]
    rows: Array
    weights: Array
    batches: Array
    after: Array

    @cached_property
    def expression(self) -> Expression:
        fit = self.fits.get(self.key) or next(iter(self.fits.values()), None)
        return Expression(self.adata, fit, self.rows)

    @cached_property
    def before(self) -> Array:
        key = stored_pca(self.adata, self.fits)
        # Harmony's result is often written over the PCA. Compared with itself, it shows no merge.
        if key is None or are_alike(self.adata, key, self.key):
            return self.expression.pca(_N_COMPONENTS, self.weights)
        return read_points(self.adata, key, self.rows)[:, :_N_COMPONENTS].astype(float)

    @cached_property
    def neighbors(self) -> list[Array]:
        """Each cell's neighbours before, and after."""
        spaces = self.before, self.after
        return [nearest_neighbors(each, scores.N_NEIGHBORS) for each in spaces]

    def populations(
        self, everywhere: Array, stored: Batches | None
    ) -> tuple[Array, pd.Index, list[Merge]]:
        """Return all cells' rows in the table, or −1, the rows' names, and the merged pairs."""
        if stored is None or not self.follows(stored.codes[self.rows]):
            own = find_clusters(self.after, self.neighbors[1])
            codes = nearest(everywhere, cluster_centers(self.after, own))
            codes[self.rows] = own
            # Numbers would pass for those of the stored clusters.
            prefix = "" if stored is None else "region "
            stored = Batches(codes, np.array([f"{prefix}{x}" for x in range(own.max() + 1)]))
        clusters = stored.codes[self.rows]
        found, names, merges = find_populations(
            self.before, self.after, self.batches, clusters, stored.labels
        )
        labels, centers = np.full(len(everywhere), -1), cluster_centers(self.after, found)
        for cluster, cells in enumerate(members_of(stored.codes + 1, len(stored) + 1)[1:]):
            parts = np.unique(found[clusters == cluster])
            labels[cells] = parts[nearest(everywhere[cells], centers[parts])]
        labels[self.rows] = found
        return labels, pd.Index(names), merges

    def follows(self, clusters: Array) -> bool:
        """Tell whether clusters are of this embedding. Earlier ones say nothing of its mixing."""
        purity = scores.cell_purity(neighbor_labels(self.neighbors[1], clusters), clusters)
        return bool(np.mean(purity > 0.5) >= _AMONG_THEIR_OWN)

    def scores(self, labels: Array, around: list[Array]) -> dict[str, Array]:
        """Return each type's mixing and purity, before and after."""
        sizes = np.bincount(labels)
        # A fit that keeps conditions apart is asked to mix the batches only within each.
        own = [self.fits[self.key]] if self.key in self.fits else []
        alike = cross(labels, kept_conditions(own, self.rows, self.batches, labels))
        label_of = np.zeros(alike.max() + 1, int)
        label_of[alike] = labels

        def mixing(neighbors: Array) -> Array:
            mean = scores.mixing_by_group(neighbors, self.batches, alike, labels, len(sizes))
            np.fmin.at(mean, label_of, least_joined(neighbors, self.batches, alike))
            return mean

        before, after = map(mixing, self.neighbors)
        columns = {"mixing_before": np.where(np.isnan(after), np.nan, before), "mixing": after}
        for name, each in zip(("purity_before", "purity"), around, strict=True):
            purity = np.bincount(labels, scores.cell_purity(each, labels)) / sizes
            columns[name] = np.where(sizes >= FEWEST_JUDGED, purity, np.nan)
        return columns

    def genes(self, first: Array, second: Array) -> tuple[list[str], list[str]]:
        """Name the genes that mark each of two masks, or none if the expression is gone."""
        try:
            cells = self.expression.cells
        except NoExpressionError:
            return [], []
        higher, lower = telling_genes(cells, first, second, self.batches)
        names = self.expression.features.names
        return list(map(str, names[higher])), list(map(str, names[lower]))

    def describe(self, merge: Merge, labels: Array, names: pd.Index) -> dict[str, Any]:
        """Lay a merge out in plain values."""
        genes = self.genes(labels == merge.first, labels == merge.second)
        return {
            "first": str(names[merge.first]),
            "second": str(names[merge.second]),
            "within_batch": merge.within_batch,
            "genes_first": genes[0],
            "genes_second": genes[1],
        }

    def confined(
        self, clusters: Array, names: pd.Index, samples: Batches, conditions: Batches | None
    ) -> list[dict[str, Any]]:
        """Lay out those of all cells' `clusters` that only some conditions, or samples, have."""
        found = {
            cluster: {"of": noun, "only_in": list(map(str, groups.labels[own]))}
            for noun, groups in (("batch", samples), ("condition", conditions))
            if groups is not None
            for cluster, own in confined_clusters(clusters, groups.codes).items()
        }
        sampled, described = clusters[self.rows], []
        closest = nearest_neighbors(cluster_centers(self.after, sampled), 1)[:, 0]
        for cluster, entry in sorted(found.items()):
            higher, lower = self.genes(sampled == cluster, sampled == closest[cluster])
            pair = {"cluster": str(names[cluster]), "nearest": str(names[closest[cluster]])}
            described.append(pair | entry | {"genes_cluster": higher, "genes_nearest": lower})
        return described


def _merge_columns(
    merges: list[Merge], described: list[dict[str, Any]], n_types: int
) -> dict[str, Any]:
    partners: list[list[str]] = [[] for _ in range(n_types)]
    genes: list[list[str]] = [[] for _ in range(n_types)]
    for merge, entry in zip(merges, described, strict=True):
        for row, own, other in (merge.first, "first", "second"), (merge.second, "second", "first"):
            partners[row].append(entry[other])
            genes[row] += entry[f"genes_{own}"] + entry[f"genes_{other}"]
    return {
        "merged": [bool(each) for each in partners],
        "merged_with": [", ".join(each) for each in partners],
        "genes": [", ".join(dict.fromkeys(each)) for each in genes],
    }
