"""The report of a mapped query."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd
from anndata import AnnData

from .. import _messages
from .._cells.columns import column
from .._cells.quick_umap import quick_umap
from .._checks import counted
from .._store.fits import Embedded, transferred_keys
from .._store.formats import Projection
from .._store.reading import read_rows
from ..pl._coloring import BLUE, Coloring, final_labels, read_coloring, read_groups
from ..pl._tables import labels_by_cluster
from .page import Block, Maps, Page, Prose, Section, Table, drawn_rows, maps, plotted, sample_note
from .provenance import query_calls, with_provenance
from .verdicts import batches_here, label_table, query_verdict

_LABELS = {
    "n_cells": ("Cells", ","),
    "accepted": ("Accepted", ","),
    "between types": ("Unknown: between types", ","),
    "unlike the reference": ("Unknown: unlike the reference", ","),
    "batch does not fit": ("Unknown: batch does not fit", ","),
    "probability": ("Median probability", ".2f"),
    "confidence": ("Median confidence", ".2f"),
}
_BATCHES = {
    "n_cells": ("Cells", ","),
    "verdict": ("Verdict", ""),
    "fit": ("Fit", ".2f"),
    "shift": ("Shift", ".2f"),
    "moved": ("Moved", ".2f"),
}


def query_page(query: Embedded, label_key: str | None, title: str) -> Page:
    """Show a query's labels, its unknown cells and the fit of its batches."""
    adata, record = query.adata, query.projection or Projection()
    own = None if label_key in transferred_keys(adata) else label_key
    if own is not None:
        column(adata.obs, own, "label key")
    transfers = {
        key: each for key, each in query.transfers().items() if own or label_key in (None, key)
    }
    if query.projection is None and not transfers:
        raise ValueError(
            f"`obsm[{query.keys.obsm!r}]` has no fit or projection stored with it, as happens when "
            "objects are concatenated. Report on the object that was fitted or projected."
        )
    tables = {key: label_table(adata, key) for key in transfers}
    transfers = {key: each for key, each in transfers.items() if key not in query.stale_labels()}
    with _messages.progress("Report", 1 + len(transfers), "steps") as progress:
        sections = [_layouts(query, list(transfers), list(record.batch_key), own)]
        for key, each in transfers.items():
            progress.update()
            sections.append(_labels(adata, key, tables[key], own or each.cluster_key))
    facts = [counted(adata.n_obs, "cell")]
    if len(batches := batches_here(query)):
        sections.append(_batches(batches))
        facts.append(counted(len(batches), "batch"))
    facts.append(counted(query.points(slice(1)).size, "component"))
    told = [
        *(record.warnings or ()),
        *(text for each in transfers.values() for text in each.warnings),
    ]
    page = Page(title, facts, query_verdict(query, tables), sections)
    calls = query_calls(query, transfers, label_key)
    return with_provenance(page, told if told or record.warnings is not None else None, calls)


def _layouts(
    query: Embedded, label_keys: list[str], batch_key: list[str], own: str | None
) -> Section:
    adata, name = query.adata, query.keys.layout("umap")
    rows = drawn_rows(adata)
    text = sample_note(rows, adata.n_obs)
    if name in adata.obsm:
        layout = read_rows(adata, name, rows)
        text += " They lie on their stored UMAP, which `tl.project` takes from the reference."
    else:
        layout = quick_umap(query.points(rows))
        text += " They have no stored UMAP, so they are laid out on their own."
    blocks: list[Block] = [Prose(text)]
    for key in label_keys:
        labels = read_groups(adata, [final_labels(adata, key)])
        named = maps(labels.title, {"Label": layout}, labels, rows)
        confidence = read_coloring(adata, f"{key}_confidence", [])
        scored = maps(labels.title, {"Confidence": layout}, confidence, rows)
        blocks.append(replace(named, pictures={**named.pictures, **scored.pictures}))
    for names in (batch_key, [own] if own else []):
        if names and set(names) <= set(adata.obs.columns):
            groups = read_groups(adata, names)
            blocks.append(maps(f"By {groups.title}", {"": layout}, groups, rows))
    if not any(isinstance(block, Maps) for block in blocks):
        alike = Coloring("", np.zeros(adata.n_obs, int), ["query"], [BLUE])
        blocks.append(maps("The query", {"": layout}, alike, rows))
    return Section("The cells", blocks)


def _labels(
    adata: AnnData, label_key: str, table: pd.DataFrame, cluster_key: str | None
) -> Section:
    text = "Each row holds the cells for which that label is the likeliest."
    if "accepted" in table:
        text += (
            " Those that were not accepted are called “Unknown”. Probability is the chance that "
            "the label is right, if the reference has the cell's type. Confidence also falls when "
            "the cell is unlike the reference."
        )
    is_doubtful = "accepted" in table and table["accepted"] < table["n_cells"] / 2
    shown = table.loc[:, table.any()]
    blocks: list[Block] = [Prose(text), Table.of(shown, "Label", _LABELS, is_doubtful)]
    if cluster_key in list(adata.obs.columns):
        blocks += [
            Prose("A cluster that is mostly “Unknown” may be a type that the reference lacks."),
            plotted(
                "The labels within each cluster.", labels_by_cluster, adata, label_key, cluster_key
            ),
        ]
    return Section(f"Labels: {label_key}", blocks)


def _batches(table: pd.DataFrame) -> Section:
    text = (
        "Fit runs from 0 to 1, and a batch below 0.5 does not fit. Shift is how far the batch lay "
        "off the reference, and moved is how far it was moved. In both, 1 is the usual distance "
        "of a reference cell from the centre of its population."
    )
    blocks: list[Block] = [Prose(text), Table.of(table, "Batch", _BATCHES, table["is_misfit"])]
    return Section("How each batch fits", blocks)
