"""The part of a fit's report that says whether the batches mixed, and how that was done."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from anndata import AnnData

from .. import pl, tl
from .._cells.quick_umap import quick_umap
from .._checks import counted
from .._diagnosis import fitted_cells
from .._store.fits import StoredFit
from ..pl._coloring import read_groups
from ..scoring.scores import SCORES
from .maps import Layout
from .page import GENE_LIST, Block, Fold, Maps, Section, Table, plotted
from .verdicts import Assessment, fit_verdict, name_of

_SCORES = {name: (score.heading, ".2f") for name, score in SCORES.items()}
_AUDIT = {
    "n_cells": ("Cells", ","),
    "n_batches": ("Batches", ","),
    "mixing_before": ("Mixing in PCA", ".2f"),
    "mixing": ("Mixing now", ".2f"),
    "purity_before": ("Purity in PCA", ".2f"),
    "purity": ("Purity now", ".2f"),
    "merged_with": ("Merged with", ""),
    "genes": ("Genes that told them apart", GENE_LIST),
}
_BATCHES = {
    "n_cells": ("Cells", ","),
    "counterpart_share": ("Cells with a counterpart", ".0%"),
    "n_compared": ("Batches compared with", ","),
    "group": ("Group", ""),
}


def mixing_section(
    assessment: Assessment, layout: Layout, condition_columns: Sequence[str]
) -> Section:
    """Give the verdict, and draw the batches and the conditions in PCA and in the fit."""
    fit, adata, comparison = assessment.fit, assessment.fit.adata, assessment.comparison
    layouts = {name_of(fit).capitalize(): layout.points}
    rows = layout.rows
    if comparison is not None:
        rows = comparison.rows
        before, after = quick_umap(next(iter(comparison.points.values()))), layout.of(rows)
        layouts = {"Before: PCA": before, f"After: {name_of(fit)}": after}
    blocks: list[Block] = [
        f"{layout.note(rows)} In a good integration the batches' colours mingle, and the cell "
        "types stay apart."
    ]
    columns = {
        "batch": fit.params.batch_columns,
        "condition": condition_columns,
        "cell type": [assessment.label_key] if assessment.label_key else [],
    }
    for role, names in columns.items():
        if names and set(names) <= set(adata.obs.columns):
            coloring = read_groups(adata, names)
            title = f"Before and after, by {coloring.title}" if comparison else f"By {role}"
            blocks.append(Maps(title, rows).draw(layouts, coloring))
    return Section("Did they mix?", blocks, fit_verdict(assessment), anchor="verdict")


def details_section(assessment: Assessment) -> Section:
    """Fold away the scores, the audit, and what the fit did to each batch and gene."""
    fit, folds = assessment.fit, []
    if assessment.comparison is not None and assessment.audit is not None:
        table = assessment.comparison.table
        meanings = [f"{SCORES[name].heading}: {SCORES[name].meaning}." for name in table]
        scores: list[Block] = [
            Table(table, "Embedding", _SCORES),
            " ".join(["1 is best.", *meanings]),
        ]
        folds += [Fold("The scores beside PCA", scores), _audit(assessment.audit, fit)]
    batches = fitted_cells(fit)[0]
    if fit.integration is None:
        folds.append(_weights(fit, batches))
    else:
        folds += [_batches(fit, batches), Fold(f"Batch {fit.noun}s", _genes(fit))]
    return Section("Details of the integration", folds)


def _holding(fit: StoredFit) -> AnnData:
    """Return an object for the plots of a fit, which has only the names that the page may show."""
    return AnnData(uns={fit.keys.uns: fit.record.to_uns()})


def _audit(table: pd.DataFrame, fit: StoredFit) -> Fold:
    noun = "cluster" if table.attrs["label_key"] is None else "cell type"
    table = table.drop(columns="markers", errors="ignore")  # the page has the clusters' own
    table = table.sort_values(["merged", "mixing"], ascending=[False, True])
    table.attrs["embedding"] = name_of(fit)
    listed = table if table["merged"].any() else table.drop(columns=["merged_with", "genes"])
    text = (
        f"Mixing should rise in each {noun}, and purity should stay near what it was in PCA. A "
        f"{noun} has merged if it was apart from another in PCA, and is mixed with it now."
    )
    if table.attrs["label_key"] is None and table["merged"].any():
        text += " The letters a and b mark two populations that one cluster hides."
    picture = plotted(f"Each {noun}'s mixing and purity, as in the table below.", pl.audit, table)
    scores = Table(listed, noun.capitalize(), _AUDIT, table["merged"])
    return Fold(f"What happened to each {noun}", [text, picture, scores])


def _batches(fit: StoredFit, batches: pd.DataFrame) -> Fold:
    table = batches.sort_values(["is_apart", "counterpart_share"], ascending=[False, True])
    text = (
        "The batch effect is learnt by comparing similar cells of different batches. A cell has a "
        "counterpart if other batches hold cells like it. Trust a batch less if few cells have one."
    )
    if table["family"].nunique() == 1 and table["n_compared"].all():
        text += " Here all batches were compared, directly or through others."
    else:
        text += " Only the batches of one group were compared, directly or through others."
        numbers = pd.factorize(table["family"].where(table["n_compared"] > 0), sort=True)[0] + 1
        states = [~table["took_part"], table["is_apart"], table["n_compared"] == 0]
        names = ["too small", "left apart", "alone in its condition"]
        table["group"] = np.select(states, names, numbers.astype(str))
    description = "The most damped genes, and the batches that were compared."
    picture = plotted(description, pl.batch_effect, _holding(fit), key=fit.params.key_added)
    listed = Table(table, "Batch", _BATCHES, table["is_apart"])
    return Fold("Which batches were compared", [text, picture, listed])


def _genes(fit: StoredFit) -> list[Block]:
    noun = fit.noun
    if not fit.has_filter:
        return [f"Nothing was removed, so no {noun} was damped."]
    table = tl.batch_genes(fit.adata, key=fit.params.key_added)
    if table.empty:
        return [f"No single {noun} is damped by more than chance."]
    text = (
        f"The fit took part of the variation of {counted(len(table), noun)} for the batch effect, "
        "and damped it. They are drawn with the batches, above."
    )
    if fit.params.condition_key is None:
        text += " If they are the biology that you study, name its column with `condition_key`."
    columns = {"variance_removed": ("Variance removed", ".0%")}
    return [text, Table(table, noun.capitalize(), columns, n_shown=10)]


def _weights(fit: StoredFit, batches: pd.DataFrame) -> Fold:
    text = (
        "A batch's weight is how much it decides the components. Ordinary PCA weights a batch by "
        "its cells. StablePCA puts the weight on the batches that are hardest to explain, so a "
        "batch with no weight is explained at least as well as those, and is not left out."
    )
    description = "Each batch's weight and its share of the cells."
    picture = plotted(description, pl.weights, _holding(fit), key=fit.params.key_added)
    columns = {"n_cells": ("Cells", ","), "weight": ("Weight", ".1%")}
    table = batches.sort_values("weight", ascending=False, kind="stable")
    return Fold("Which batches decide the fit", [text, picture, Table(table, "Batch", columns)])
