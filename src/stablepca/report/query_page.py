"""The report of a mapped query."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .. import _messages
from .._cells.quick_umap import quick_umap
from .._checks import counted
from .._store.fits import StoredFit
from .._store.reading import column
from ..pl._coloring import (
    BLUE,
    Coloring,
    final_labels,
    read_coloring,
    read_groups,
    transferred_keys,
)
from ..pl._tables import labels_by_cluster
from ..scoring.compare import read_points
from .page import Block, Maps, Page, Prose, Section, Table, drawn_rows, maps, plotted, sample_note
from .provenance import query_calls, with_provenance
from .verdicts import label_table, query_batches, query_verdict, stored_texts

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


def query_page(
    query: StoredFit, record: Mapping[str, Any], label_key: str | None, title: str
) -> Page:
    """Show a query's labels, its unknown cells and the fit of its batches."""
    adata, keys = query.adata, transferred_keys(query.adata)
    own = None if label_key in keys else label_key
    if own is not None:
        column(adata.obs, own, "label key")
    keys = [
        key
        for key in keys
        if _transfer(adata, key).get("embedding", query.keys.obsm) == query.keys.obsm
    ]
    keys = [key for key in keys if own is not None or label_key in (None, key)]
    if not (record or keys):
        raise ValueError(
            f"`obsm[{query.keys.obsm!r}]` has no fit or projection stored with it, as happens when "
            "objects are concatenated. Report on the object that was fitted or projected."
        )
    tables = {key: label_table(adata, key) for key in keys}
    batches = query_batches(record)
    with _messages.progress("Report", 1 + len(keys), "steps") as progress:
        sections = [_layouts(query, keys, stored_texts(record, "batch_key"), own)]
        for key, table in tables.items():
            progress.update()
            sections.append(
                _labels(adata, key, table, own or _transfer(adata, key).get("cluster_key"))
            )
    facts = [counted(adata.n_obs, "cell")]
    if batches is not None:
        sections.append(_batches(batches))
        facts.append(counted(len(batches), "batch"))
    facts.append(counted(read_points(adata, query.keys.obsm, slice(1)).size, "component"))

    transfers = {key: _transfer(adata, key) for key in keys}
    warnings = [
        text for each in (record, *transfers.values()) for text in stored_texts(each, "warnings")
    ]
    page = Page(title, facts, query_verdict(record, tables), sections)
    calls = query_calls(query.keys, record, transfers, label_key)
    return with_provenance(page, warnings if warnings or "warnings" in record else None, calls)


def _transfer(adata: AnnData, label_key: str) -> Mapping[str, Any]:
    return adata.uns.get(f"{label_key}_transfer", {})


def _layouts(
    query: StoredFit, label_keys: list[str], batch_key: list[str], own: str | None
) -> Section:
    adata, name = query.adata, query.keys.layout("umap")
    rows = drawn_rows(adata.n_obs)
    text = sample_note(rows, adata.n_obs)
    if name in adata.obsm:
        layout = np.asarray(adata.obsm[name][rows])
        text += " They lie on their stored UMAP, which `tl.project` takes from the reference."
    else:
        layout = quick_umap(read_points(adata, query.keys.obsm, rows))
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
