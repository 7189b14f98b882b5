"""The report of a fit."""

from __future__ import annotations

import numpy as np
import pandas as pd

from .. import _messages, pl, tl
from .._cells.quick_umap import quick_umap
from .._checks import counted
from .._diagnosis import fitted_cells
from .._store.fits import StoredFit
from .._store.formats import MOVES_ALL, Dropped, Integration
from .._store.reading import read_points
from ..pl._coloring import read_groups
from ..scoring.scores import SCORES
from .page import Block, Page, Prose, Section, Table, drawn_rows, maps, plotted, sample_note
from .provenance import fit_calls, with_provenance
from .verdicts import Assessment, fit_verdict, name_of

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
        batches, stored = fitted_cells(fit)[0], fit.integration
        sections += (
            [_batches(fit, stored, batches), _genes(fit, stored)]
            if stored
            else [_weights(fit, batches)]
        )
        sections += [_dropped(fit.dropped)] if fit.dropped else []
        progress.update()
    facts = [
        counted(fit.adata.n_obs, "cell"),
        counted(len(batches), "batch"),
        counted(len(fit.genes), fit.noun),
        counted(fit.params.n_comps, "component"),
    ]
    if (n_fitted := fit.n_cells.sum()) != fit.adata.n_obs:
        facts.append(f"fitted on {counted(n_fitted, 'cell')}")
    page = Page(title, facts, fit_verdict(assessment), sections)
    return with_provenance(page, fit.warnings, fit_calls(fit, label_key))


def _layouts(assessment: Assessment) -> Section:
    fit, adata, comparison = assessment.fit, assessment.fit.adata, assessment.comparison
    if comparison is None:
        rows = drawn_rows(adata)
        points = {name_of(fit).capitalize(): read_points(adata, fit.keys.obsm, rows)}
    else:
        titles = ["Before: PCA", f"After: {name_of(fit)}"]
        rows, points = comparison.rows, dict(zip(titles, comparison.points.values(), strict=True))
    layouts = {name: quick_umap(each) for name, each in points.items()}
    labels = [assessment.label_key] if assessment.label_key else []
    columns = {
        "batch": fit.params.batch_columns,
        "cell type": labels,
        "condition": fit.params.condition_columns,
    }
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
        plotted(f"Each {noun}'s mixing and purity, as in the table below.", pl.audit, table),
        Table.of(listed, noun.capitalize(), _AUDIT, table["merged"]),
    ]
    return Section(f"What happened to each {noun}", blocks)


def _batches(fit: StoredFit, stored: Integration, batches: pd.DataFrame) -> Section:
    table = batches.sort_values(["is_apart", "counterpart_share"], ascending=[False, True])
    text = (
        "The batch effect is learnt by comparing similar cells of different batches. A cell has a "
        "counterpart if other batches hold cells like it. Trust a batch less if few cells have one."
    )
    if stored.alignment == MOVES_ALL:
        text += " The release that made this fit compared all batches, whatever cells they hold."
    elif table["family"].nunique() == 1 and table["n_compared"].all():
        text += " Here all batches were compared, directly or through others."
    else:
        text += " Only the batches of one group were compared, directly or through others."
        numbers = pd.factorize(table["family"].where(table["n_compared"] > 0), sort=True)[0] + 1
        states = [~table["took_part"], table["is_apart"], table["n_compared"] == 0]
        names = ["too small", "left apart", "alone in its condition"]
        table["group"] = np.select(states, names, numbers.astype(str))
    parts: list[Block] = [Prose(text), Table.of(table, "Batch", _BATCHES, table["is_apart"])]
    if stored.gene_damping is not None:
        description = "The most damped genes, and the batches that were compared."
        parts.insert(1, plotted(description, pl.batch_effect, fit.adata, key=fit.params.key_added))
    return Section("Which batches were compared", parts)


def _genes(fit: StoredFit, stored: Integration) -> Section:
    noun, title = fit.noun, f"Batch {fit.noun}s"
    if not len(stored.factors):
        return Section(title, [Prose(f"Nothing was removed, so no {noun} was damped.")])
    if stored.gene_damping is None:
        return Section(title, [Prose("The release that made this fit did not store them.")])
    table = tl.batch_genes(fit.adata, key=fit.params.key_added)
    if table.empty:
        return Section(title, [Prose(f"No single {noun} is damped by more than chance.")])
    text = (
        f"The fit took part of the variation of {counted(len(table), noun)} for the batch effect, "
        "and damped it. The figure above shows the first of them."
    )
    if fit.params.condition_key is None:
        text += " If they are the biology that you study, name its column with `condition_key`."
    if stored.gene_beyond_chance is None:
        text += " The release that made this fit did not test them, so some are here by chance."
    columns = {"variance_removed": ("Variance removed", ".0%")}
    listed = Table.of(table, noun.capitalize(), columns, n_shown=10)
    return Section(title, [Prose(text), listed])


def _weights(fit: StoredFit, batches: pd.DataFrame) -> Section:
    text = (
        "A batch's weight is how much it decides the components. Ordinary PCA weights a batch by "
        "its cells. StablePCA puts the weight on the batches that are hardest to explain, so a "
        "batch with no weight is explained at least as well as those, and is not left out."
    )
    picture = plotted(
        "Each batch's weight and its share of the cells.",
        pl.weights,
        fit.adata,
        key=fit.params.key_added,
    )
    columns = {"n_cells": ("Cells", ","), "weight": ("Weight", ".1%")}
    table = batches.sort_values("weight", ascending=False, kind="stable")
    blocks: list[Block] = [Prose(text), picture, Table.of(table, "Batch", columns)]
    return Section("Which batches decide the fit", blocks)


def _dropped(dropped: Dropped) -> Section:
    text = (
        f"The recipe dropped {dropped.n_dropped:,} of {dropped.n_cells:,} cells, in which fewer "
        f"than {dropped.min_genes:,} genes were detected. `min_genes` sets that number."
    )
    table = pd.DataFrame(
        {"n_cells": dropped.cells_by_label, "n_dropped": dropped.dropped_by_label}, dropped.labels
    )
    table = table.assign(share=table["n_dropped"] / table["n_cells"]).sort_values(
        "share", ascending=False
    )
    columns = {
        "n_cells": ("Cells before", ","),
        "n_dropped": ("Dropped", ","),
        "share": ("Share", ".0%"),
    }
    listed = Table.of(table, "Batch", columns, (table["share"] > 0.5) & (not dropped.look_empty))
    return Section("Cells that the recipe dropped", [Prose(text), *[listed] * bool(len(table))])
