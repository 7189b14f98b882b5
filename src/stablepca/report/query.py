"""The part of a query's report that shows its labels, its unknown cells and its batches."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from anndata import AnnData

from .. import pl
from .._store.fits import Embedded
from .._store.formats import Markers
from ..pl._coloring import BLUE, Coloring, final_labels, read_coloring, read_groups
from ..pl._markers import draw_markers
from .maps import Layout
from .page import GENE_LIST, Block, Maps, Picture, Section, Table, plotted

_LABELS = {
    "n_cells": ("Cells", ","),
    "accepted": ("Accepted", ","),
    "between types": ("Unknown: between types", ","),
    "unlike the reference": ("Unknown: unlike the reference", ","),
    "batch does not fit": ("Unknown: batch does not fit", ","),
    "probability": ("Median probability", ".2f"),
    "confidence": ("Median confidence", ".2f"),
}
_QUERY_BATCHES = {
    "n_cells": ("Cells", ","),
    "verdict": ("Verdict", ""),
    "fit": ("Fit", ".2f"),
    "shift": ("Shift", ".2f"),
    "moved": ("Moved", ".2f"),
    "genes_up": ("Higher genes", GENE_LIST),
    "genes_down": ("Lower genes", GENE_LIST),
}


def query_maps(query: Embedded, label_keys: list[str], others: list[Sequence[str]]) -> list[Block]:
    """Draw the transferred labels, and each of the `others`: some `obs` columns, crossed."""
    adata, layout = query.adata, Layout.of_cells(query)
    rows, points, text = layout.rows, layout.points, layout.note(layout.rows)
    if layout.is_stored:
        text += " They lie on their stored UMAP, which `tl.project` takes from the reference."
    else:
        text += " They have no stored UMAP, so they are laid out on their own."
    maps = []
    for key in label_keys:
        labels = read_groups(adata, [final_labels(adata, key)])
        maps.append(Maps(labels.title, rows).draw({"Label": points}, labels))
        maps[-1].draw({"Confidence": points}, read_coloring(adata, f"{key}_confidence", []))
    for names in others:
        if names and set(names) <= set(adata.obs.columns):
            groups = read_groups(adata, names)
            maps.append(Maps(f"By {groups.title}", rows).draw({"": points}, groups))
    if not maps:
        alike = Coloring("", np.zeros(adata.n_obs, int), ["query"], [BLUE])
        maps.append(Maps("The query", rows).draw({"": points}, alike))
    return [text, *maps]


def labels_section(
    adata: AnnData, key: str, table: pd.DataFrame, cluster_key: str | None
) -> Section:
    """Count the cells of each transferred label, and of each cluster."""
    text = "Each row holds the cells for which that label is the likeliest."
    if "accepted" in table:
        text += (
            " Those that were not accepted are called “Unknown”. Probability is the chance that "
            "the label is right, if the reference has the cell's type. Confidence also falls when "
            "the cell is unlike the reference."
        )
    is_doubtful = "accepted" in table and table["accepted"] < table["n_cells"] / 2
    blocks: list[Block] = [text, Table(table.loc[:, table.any()], "Label", _LABELS, is_doubtful)]
    if cluster_key in list(adata.obs.columns):
        description = "The labels within each cluster."
        blocks.append("A cluster that is mostly “Unknown” may be a type that the reference lacks.")
        blocks.append(plotted(description, pl.labels_by_cluster, adata, key, cluster_key))
    return Section(f"Labels: {key}", blocks)


def label_markers(markers: Markers | None) -> list[Block]:
    """Draw the genes by which the labels can be checked."""
    if markers is None:
        return [
            "None can be shown. That takes accepted labels, a classifier of the genes, and the "
            "query's values as they were projected. A concatenation can lose the markers."
        ]
    text = (
        "A label's marker genes are those that count most for it in the reference's classifier. "
        "The dots show them in the query, so each row should be darkest in its own grey box. Do "
        "not trust a label whose cells lack its markers."
    )
    if markers.n_groups:
        text += " A group of unknown cells is shown with the genes that set it apart."
    text += " Cells that were dropped or added since the labelling do not change this plot."
    return [text, Picture.of(draw_markers(markers), "A dot plot of each label's marker genes.")]


def batches_section(table: pd.DataFrame) -> Section:
    """List how well each batch matches the reference."""
    text = (
        "Fit runs from 0 to 1, and a batch below 0.5 does not fit. Shift is how far the batch lay "
        "off the reference, and moved is how far it was moved. In both, 1 is the usual distance "
        "of a reference cell from the centre of its population."
    )
    if table["genes_up"].isna().all():
        table = table.drop(columns=["genes_up", "genes_down"])
    else:
        text += " Genes are named where a shift is unlike those of the reference's own batches."
    listed = Table(table, "Batch", _QUERY_BATCHES, table["is_misfit"])
    return Section("How each batch fits", [text, listed])
