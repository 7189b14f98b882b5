"""What an embedding did to each cell type, as a table and in sentences."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._cells.clusters import group_means
from .._cells.columns import is_placeholder
from .._cells.sampling import regions_of, stratified_sample
from .._checks import counted, listing
from .._store.fits import StoredFit, read_embedded
from .._store.reading import check_is_anndata, read_batches
from .._types import Array
from . import scores
from .baseline import Expression, NoExpressionError, are_alike, stored_pca
from .compare import fits_in, flattery, read_conditions, read_labels, read_points
from .merges import (
    FEWEST_JUDGED,
    Merge,
    cell_purity,
    find_merges,
    find_populations,
    neighbor_labels,
    telling_genes,
)

# Most analyses use about this many. A difference that needs more is too faint to be missed.
_N_COMPONENTS = 30

# Below this, a cell has under half of the neighbours from other batches that chance would give.
_MIXED = 0.5
# Further merged pairs are only counted, which keeps the verdict short.
_MERGES_TOLD = 5


def audit_table(
    adata: AnnData, batch_key: str | Sequence[str], label_key: str | None, embedding: str | None
) -> tuple[pd.DataFrame, Array]:
    """Take the arguments of `tl.audit`. Return its table, and each cell's row in it or −1."""
    check_is_anndata(adata)
    labels, names = _read_types(adata, label_key)
    batches, fits = read_batches(adata, batch_key).codes, fits_in(adata)
    key = read_embedded(adata, None).keys.obsm if embedding is None else embedding
    if label_key is None:
        everywhere = read_points(adata, key, slice(None))
        rows, weights = stratified_sample(regions_of(everywhere), batches)
        after = everywhere[rows]
    else:
        rows, weights = stratified_sample(labels, batches)
        after = read_points(adata, key, rows)
    cells = _Audited(adata, key, fits, rows, weights, batches[rows], after)

    if label_key is None:
        found, clusters, merges = find_populations(
            cells.before, cells.after, cells.neighbors[1], cells.batches
        )
        labels, names = _nearest_center(everywhere, cells.after, found), pd.Index(clusters)
        labels[rows] = found
    around = [neighbor_labels(each, labels[rows]) for each in cells.neighbors]
    if label_key is not None:
        merges = find_merges(cells.before, around[0], around[1], cells.batches, labels[rows])

    known = labels >= 0
    table = pd.DataFrame(
        {
            "n_cells": np.bincount(labels[known]),
            "n_batches": pd.Series(batches[known]).groupby(labels[known]).nunique().to_numpy(),
            **cells.scores(labels[rows], around),
        },
        index=names.rename(label_key or "cluster"),
    )
    described = [cells.describe(merge, labels[rows], names) for merge in merges]
    table = table.assign(**_merge_columns(merges, described, len(table)))
    if label_key is None:
        table["markers"] = [
            ", ".join(cells.genes(found == each, found != each)[0]) for each in range(len(table))
        ]
    table.attrs = {
        "embedding": key,
        "batch_key": batch_key if isinstance(batch_key, str) else list(map(str, batch_key)),
        "label_key": label_key,
        "n_cells_audited": len(rows),
        "merges": described,
        **flattery(adata, {key: key}, fits, label_key),
    }
    table.attrs["verdict"] = verdict(table)
    return table, labels


def _read_types(adata: AnnData, label_key: str | None) -> tuple[Array, pd.Index]:
    """Read the labels. "Unknown" is a mixture and not a type, so it counts as no label."""
    labels, names = read_labels(adata, label_key)
    is_type = ~is_placeholder(names)
    if not is_type.any():
        raise ValueError(f"No cell has a type in {label_key!r}. Leave out `label_key`.")
    numbers = np.r_[np.where(is_type, is_type.cumsum() - 1, -1), -1]
    return numbers[labels], names[is_type]


def _nearest_center(points: Array, sampled: Array, populations: Array) -> Array:
    origin = sampled.mean(axis=0)
    centers = group_means(sampled - origin, populations, populations.max() + 1)
    return (points @ centers.T - origin @ centers.T - (centers**2).sum(axis=1) / 2).argmax(axis=1)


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
        return read_points(self.adata, key, self.rows)[:, :_N_COMPONENTS]

    @cached_property
    def neighbors(self) -> list[Array]:
        """Each cell's neighbours before, and after."""
        spaces = self.before, self.after
        return [scores.nearest_neighbors(each, scores.N_NEIGHBORS) for each in spaces]

    def scores(self, labels: Array, around: list[Array]) -> dict[str, Array]:
        """Return each type's mixing and purity, before and after."""
        sizes = np.bincount(labels)
        # A fit that keeps conditions apart is asked to mix the batches only within each.
        conditions = read_conditions(self.adata, self.fits.get(self.key))[self.rows]
        alike = labels * (conditions.max() + 1) + conditions
        before, after = (
            scores.mixing_by_group(each, self.batches, alike, labels, len(sizes))
            for each in self.neighbors
        )
        columns = {"mixing_before": np.where(np.isnan(after), np.nan, before), "mixing": after}
        for name, each in zip(("purity_before", "purity"), around, strict=True):
            purity = np.bincount(labels, cell_purity(each, labels)) / sizes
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


def verdict(table: pd.DataFrame) -> list[str]:
    """Say what was merged, what did not mix, and what could not be judged."""
    noun = "cluster" if table.attrs["label_key"] is None else "cell type"
    merges, is_judged = table.attrs["merges"], table["purity"].notna()
    sentences = [_merge(each) for each in merges[:_MERGES_TOLD]]
    if len(merges) > _MERGES_TOLD:
        sentences.append(f"The audit's table has {counted(len(merges), 'merged pair')} in all.")
    if not merges and is_judged.any():
        sentences.append(f"No merge was found in {counted(is_judged.sum(), noun)}.")
    if noun == "cluster":
        sentences.append(
            "Without labels, a merge shows only if some batch holds both populations. "
            "Give a column of cell types to check the rest."
        )

    mixing = table["mixing"].dropna().sort_values()
    if len(apart := mixing.index[mixing < _MIXED]):
        sentences.append(
            f"The batches mix in {len(mixing) - len(apart):,} of {counted(len(mixing), noun)} "
            f"found in several batches, and stay largely apart in {listing(apart)}."
        )
    elif len(mixing):
        sentences.append(f"The batches mix in every {noun} that is found in several batches.")
    if len(alone := table.index[table["mixing"].isna() & is_judged]):
        sentences.append(
            f"Mixing cannot be judged in {listing(alone)}, for lack of such cells in other batches."
        )
    if len(rare := table.index[~is_judged]):
        sentences.append(
            f"A {noun} needs {FEWEST_JUDGED} cells to be checked for a merge, "
            f"which leaves out {listing(rare)}."
        )
    return sentences


def _merge(merge: dict[str, Any]) -> str:
    text = f"{merge['first']!r} has merged with {merge['second']!r}."
    if merge["within_batch"]:
        text += " In PCA they are apart even within one batch, so the difference is biology."
    else:
        text += " No single batch shows them clearly apart, so check that they are two types."
    higher = [
        f"{listing(merge[f'genes_{side}'])} (higher in {merge[side]!r})"
        for side in ("first", "second")
        if merge[f"genes_{side}"]
    ]
    return text + (f" They differ in {' and '.join(higher)}." if higher else "")
