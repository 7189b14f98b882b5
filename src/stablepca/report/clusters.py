"""The part of a report by which a biologist names the clusters."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import pandas as pd
from anndata import AnnData

from .._cells.columns import Batches, read_clusters, recorded_groups, says_unknown
from .._checks import counted, listing
from .._messages import Finding, Level
from .._store.fits import STUDY, Embedded, StoredFit, transferred_keys
from .._store.ownership import CLUSTERED, CLUSTERS
from ..pl._coloring import Coloring, default_colors, final_labels, read_groups
from ..pl._markers import draw_markers
from ..scoring.clusters import Clusters, commonest_labels
from ..statistics.conditions import chosen_genes
from .maps import Layout
from .page import GENE_LIST, Block, Maps, Picture, Section, Table
from .verdicts import Verdict, label_findings, label_table

_COLUMNS = {
    "label": ("Name", ""),
    "agreement": ("Cells with that name", ".0%"),
    "reference_label": ("Reference's label", ""),
    "reference_agreement": ("Cells that agree", ".0%"),
    "n_cells": ("Cells", ","),
    "markers": ("Marker genes", GENE_LIST),
    "nearest": ("Most like", ""),
    "markers_vs_nearest": ("But has more", GENE_LIST),
}
_USUAL_NAMES = ("cluster", "clusters", "leiden", "louvain", "seurat_clusters")


def leiden_records(cells: Embedded) -> dict[str, Any]:
    """Return what `tl.leiden` recorded of this very embedding, by column."""
    return {
        name: entry
        for name, entry in cells.adata.uns.items()
        if isinstance(entry, Mapping) and entry.get(CLUSTERED) == cells.source
    }


def stored_clusters(cells: Embedded) -> str | None:
    """Find the column of clusters: of this embedding if a record says so, or else by its name."""
    adata, own = cells.adata, leiden_records(cells)
    for name in (*own, cells.keys.clusters, *_USUAL_NAMES, *adata.uns.get(CLUSTERS, ())):
        with suppress(ValueError):  # it is missing, or holds no groups
            read_clusters(adata, name)
            return str(name)
    return None


def clusters_section(
    fit: StoredFit,
    groups: Batches,
    key: str | None,
    label_key: str | None,
    sample_columns: list[str],
    layout: Layout,
    quality: pd.DataFrame,
) -> Section:
    """Describe the `groups` of the column `key`, or those that were found for the report."""
    adata, noun = fit.adata, "cell type" if key and key == label_key else "cluster"
    label_key = None if key == label_key else label_key
    samples = recorded_groups(adata, sample_columns) or Batches.single(adata.n_obs)
    names = _names(adata, groups, label_key)
    own = Coloring("", groups.codes, list(groups.labels), default_colors(len(groups)))
    maps = Maps("", layout.rows)
    maps.draw({f"{noun.capitalize()}s": layout.points}, own, named=True)
    if all(len(each.names) == len(groups) for each in maps.pictures.values()):
        maps.legend = []
    if label_key is not None:
        maps.draw({"Cell types": layout.points}, read_groups(adata, [label_key]), named=True)
    blocks: list[Block] = [_origin(adata, key, noun, is_named=label_key is not None), maps]
    try:
        clusters = Clusters.read(chosen_genes(adata, fit.params.layer), groups)
    except ValueError as error:  # a reference, for one, has no expression
        blocks.append(f"No marker genes can be shown. {error}")
        return Section(f"What are my {noun}s?", blocks, Verdict(_headline(noun, names), []))

    table = clusters.table(samples, quality).join(names)
    titles = table.index + (": " + table["label"] if label_key else "")
    if dots := clusters.dots(titles.to_numpy(object)):
        blocks.append(
            f"A marker is detected in more of a {noun}'s cells than of the others'. Related "
            f"{noun}s stand together here. Each one's grey box has three of its markers."
        )
        blocks.append(Picture.of(draw_markers(dots), f"A dot plot of each {noun}'s marker genes."))
    notes = table["note"][table["note"] != ""]
    shown = table.loc[:, (table != "").any()]
    blocks.append(Table(shown, noun.capitalize(), _COLUMNS, table["note"] != "", n_shown=60))
    findings = [Finding(f"{noun.capitalize()} {x!r}: {y}", Level.CAUTION) for x, y in notes.items()]
    for each in transferred_keys(adata)[:1]:
        findings += label_findings(each, label_table(adata, each))
    headline = _headline(noun, names)
    if len(notes):
        headline += f" Check {listing(notes.index, 5)}."
    return Section(f"What are my {noun}s?", blocks, Verdict(headline, findings))


def _names(adata: AnnData, groups: Batches, label_key: str | None) -> pd.DataFrame:
    """Give each group its commonest label, of the user's and of a reference's."""
    transferred = [final_labels(adata, each) for each in transferred_keys(adata)]
    columns = {"": label_key, "reference_": next(iter(transferred), None)}
    table = pd.DataFrame(index=pd.Index(groups.labels))
    for prefix, name in columns.items():
        if name is not None and (labels := recorded_groups(adata, [name])) is not None:
            table = table.join(commonest_labels(groups, labels).add_prefix(prefix))
    if "agreement" in table and (table["agreement"] == 1).all():  # the labels name the clusters
        del table["agreement"]
    return table


def _origin(adata: AnnData, key: str | None, noun: str, *, is_named: bool) -> str:
    if key is None:
        return (
            "The object has no clusters, so these were made for this page alone. "
            "`stablepca.tl.leiden` stores clusters, which the report then uses."
        )
    text = f"These are the {noun}s in the column {key!r}."
    if STUDY in adata.uns:
        text += (
            f" To {'rename' if is_named else 'name'} them, fill in the column “name” of "
            "clusters.csv, and run the same command again with `--names` and that file. Clusters "
            "that get one name become one cell type."
        )
    return text


def _headline(noun: str, names: pd.DataFrame) -> str:
    text = f"There {'is' if len(names) == 1 else 'are'} {counted(len(names), noun)}"
    if "label" in names:
        labels = names["label"][names["label"] != "cluster " + names.index]  # as a study has them
        text += f", of {counted(labels[~says_unknown(labels)].nunique(), 'named cell type')}"
    return text + "."
