"""The report of a fit."""

from __future__ import annotations

import numpy as np
import pandas as pd

from .. import _messages, tl
from .._cells.quick_umap import quick_umap
from .._checks import counted
from .._store.fits import StoredFit
from ..pl import audit
from ..pl._coloring import read_groups
from ..pl._fit import batch_effect, weights
from ..scoring.compare import read_points
from ..scoring.scores import SCORES
from .page import Block, Page, Prose, Section, Table, drawn_rows, maps, plotted, sample_note
from .provenance import fit_calls, with_provenance
from .verdicts import Assessment, batch_table, fit_verdict, name_of, stored_texts

_SCORES = {name: (score.heading, ".2f") for name, score in SCORES.items()}
_AUDIT = {
    "n_cells": ("Cells", ","),
    "n_batches": ("Batches", ","),
    "mixing_before": ("Mixing in PCA", ".2f"),
    "mixing": ("Mixing now", ".2f"),
    "purity_before": ("Purity in PCA", ".2f"),
    "purity": ("Purity now", ".2f"),
    "markers": ("Marker genes", ""),
    "merged_with": ("Merged with", ""),
    "genes": ("Genes that told them apart", ""),
}
_BATCHES = {
    "n_cells": ("Cells", ","),
    "counterpart_share": ("Cells with a counterpart", ".0%"),
    "n_compared": ("Batches compared with", ","),
    "group": ("Group", ""),
}


def fit_page(fit: StoredFit, label_key: str | None, title: str) -> Page:
    """Judge a fit, and draw its figures."""
    with _messages.progress("Report", 3, "steps") as progress:
        progress.set_postfix_str("scoring")
        assessment = Assessment.of(fit, label_key)
        progress.set_postfix_str("UMAPs", refresh=False)
        progress.update()
        sections = [_layouts(assessment)]
        progress.set_postfix_str("figures", refresh=False)
        progress.update()
        if assessment.audit is not None:
            sections.append(_audit(assessment.audit, fit, label_key))
        sections += [_weights(fit)] if fit.integration is None else [_batches(fit), _genes(fit)]
        progress.update()
    facts = [
        counted(fit.adata.n_obs, "cell"),
        counted(len(fit.uns["batches"]), "batch"),
        counted(len(fit.genes), "gene" if fit.obsm is None else "feature"),
        counted(int(fit.uns["params"]["n_comps"]), "component"),
    ]
    if (n_fitted := int(np.sum(fit.uns["n_cells"]))) != fit.adata.n_obs:
        facts.append(f"fitted on {counted(n_fitted, 'cell')}")
    warnings = stored_texts(fit.uns, "warnings") if "warnings" in fit.uns else None
    page = Page(title, facts, fit_verdict(assessment), sections)
    return with_provenance(page, warnings, fit_calls(fit, label_key))


def _layouts(assessment: Assessment) -> Section:
    fit, adata, comparison = assessment.fit, assessment.fit.adata, assessment.comparison
    if comparison is None:
        rows = drawn_rows(adata.n_obs)
        points = {name_of(fit).capitalize(): read_points(adata, fit.keys.obsm, rows)}
    else:
        titles = ["Before: PCA", f"After: {name_of(fit)}"]
        rows, points = comparison.rows, dict(zip(titles, comparison.points.values(), strict=True))
    layouts = {name: quick_umap(each) for name, each in points.items()}
    conditions = stored_texts(fit.uns["params"], "condition_key")
    labels = [assessment.label_key] if assessment.label_key else []
    columns = {"batch": fit.batch_key, "cell type": labels, "condition": conditions}
    blocks: list[Block] = [
        Prose(
            f"{sample_note(rows, adata.n_obs)} In a good integration the batches' colours mingle, "
            "and the cell types' colours stay apart."
        )
    ]
    for role, names in columns.items():
        if names and set(names) <= set(adata.obs.columns):
            coloring = read_groups(adata, names)
            named = f" ({coloring.title})" * (coloring.title.replace("_", " ") != role)
            blocks.append(maps(f"By {role}{named}", layouts, coloring, rows))
    if comparison is None:
        return Section("The cells", blocks)
    blocks.append(Table.of(comparison.table, "Embedding", _SCORES))
    if "transfer" in comparison.table:
        blocks.append(
            Prose(
                "1 is best. Transfer is how well the cells of other batches predict a cell's type."
            )
        )
    return Section("Before and after", blocks)


def _audit(table: pd.DataFrame, fit: StoredFit, label_key: str | None) -> Section:
    noun = "cluster" if label_key is None else "cell type"
    table = table.sort_values(["merged", "mixing"], ascending=[False, True])
    table.attrs["embedding"] = name_of(fit)
    listed = table if table["merged"].any() else table.drop(columns=["merged_with", "genes"])
    text = (
        f"Mixing should rise in each {noun}, and purity should stay near what it was in PCA. A "
        f"{noun} has merged if it was apart from another in PCA, and is mixed with it now."
    )
    if label_key is None:
        text += " The cells were clustered for this check, since no `label_key` was given."
    blocks: list[Block] = [
        Prose(text),
        plotted(f"Each {noun}'s mixing and purity, as in the table below.", audit, table),
        Table.of(listed, noun.capitalize(), _AUDIT, table["merged"]),
    ]
    return Section(f"What happened to each {noun}", blocks)


def _batches(fit: StoredFit) -> Section:
    table = batch_table(fit).sort_values(["is_apart", "counterpart_share"], ascending=[False, True])
    text = (
        "The batch effect is learnt by comparing similar cells of different batches. A cell has a "
        "counterpart if other batches hold cells like it. Trust a batch less if few cells have one."
    )
    if "group" not in table:
        text += " The release that made this fit compared all batches, whatever cells they hold."
    elif (table["group"] == 1).all():
        text += " Here all batches were compared, directly or through others."
        del table["group"]
    else:
        text += " Only the batches of one group were compared, directly or through others."
        states = [table["is_apart"], table["is_small"]]
        table["group"] = np.select(
            states, ["left apart", "too small"], table["group"].to_numpy(str)
        )
    blocks: list[Block] = [Prose(text), Table.of(table, "Batch", _BATCHES, table["is_apart"])]
    if "gene_damping" in (fit.integration or {}):
        description = "The most damped genes, and the batches that were compared."
        blocks.insert(1, plotted(description, batch_effect, fit.adata, key=_key(fit)))
    return Section("Which batches were compared", blocks)


def _genes(fit: StoredFit) -> Section:
    noun, stored = "gene" if fit.obsm is None else "feature", fit.integration or {}
    title = f"Batch {noun}s"
    if not len(stored["factors"]):
        return Section(title, [Prose(f"Nothing was removed, so no {noun} was damped.")])
    if "gene_damping" not in stored:
        return Section(title, [Prose("The release that made this fit did not store them.")])
    table = tl.batch_genes(fit.adata, key=_key(fit))
    if table.empty:
        return Section(title, [Prose(f"No single {noun} is damped by more than chance.")])
    text = (
        f"The fit took part of the variation of {counted(len(table), noun)} for the batch effect, "
        "and damped it. If they are the biology that you study, name its column with "
        "`condition_key` and fit again. The figure above shows the first of them."
    )
    if "gene_beyond_chance" not in stored:
        text += " The release that made this fit did not test them, so some are here by chance."
    columns = {"variance_removed": ("Variance removed", ".0%")}
    listed = Table.of(table, noun.capitalize(), columns, n_shown=10)
    return Section(title, [Prose(text), listed])


def _key(fit: StoredFit) -> str | None:
    return fit.uns["params"].get("key_added")


def _weights(fit: StoredFit) -> Section:
    text = (
        "A batch's weight is how much it decides the components. Ordinary PCA weights a batch by "
        "its cells. StablePCA puts the weight on the batches that are hardest to explain, so a "
        "batch with no weight is explained at least as well as those, and is not left out."
    )
    picture = plotted(
        "Each batch's weight and its share of the cells.", weights, fit.adata, key=_key(fit)
    )
    columns = {"n_cells": ("Cells", ","), "weight": ("Weight", ".1%")}
    table = batch_table(fit).sort_values("weight", ascending=False, kind="stable")
    blocks: list[Block] = [Prose(text), picture, Table.of(table, "Batch", columns)]
    return Section("Which batches decide the fit", blocks)
