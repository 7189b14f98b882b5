"""The two reports, of a fit and of a query, section by section."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .. import _messages, pl, tl
from .._cells.columns import column
from .._cells.quick_umap import quick_umap
from .._cells.sampling import shuffled
from .._checks import counted
from .._diagnosis import fitted_cells, odd_shifts
from .._store.fits import Embedded, Keys, StoredFit, transferred_keys
from .._store.formats import NOT_ALIGNED, Dropped, Markers, Projection, Reading, Transfer
from .._store.reading import read_points, read_rows
from .._types import Array
from ..fitting.options import FitOptions
from ..pl._coloring import BLUE, Coloring, final_labels, read_coloring, read_groups
from ..pl._markers import draw_markers
from ..scoring.scores import SCORES
from .conditions import conditions_section
from .page import Block, Maps, Page, Picture, Section, Table, plotted
from .verdicts import Assessment, batches_here, fit_verdict, label_table, name_of, query_verdict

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
_DROPPED = {"before": ("Cells before", ","), "dropped": ("Dropped", ","), "share": ("Share", ".0%")}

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
    "genes_up": ("Higher genes", ""),
    "genes_down": ("Lower genes", ""),
}

# As many cells as a small picture can show.
_MOST_CELLS = 5000
_DEFAULTS = vars(FitOptions()) | {"dtype": "float32"}
_LINE_LENGTH = 96


def fit_page(
    fit: StoredFit,
    label_key: str | None,
    condition_key: str | Sequence[str] | None,
    control: object,
    title: str,
) -> Page:
    """Judge a fit, and draw its figures."""
    fit = fit.naming_only(fit.batches_here())
    conditions, cautions = conditions_section(fit, label_key, condition_key, control)
    with _messages.progress("Report", 3, "steps") as progress:
        progress.set_postfix_str("scoring")
        assessment = Assessment.of(fit, label_key, condition_key)
        progress.set_postfix_str("UMAPs", refresh=False)
        progress.update()
        sections = [_layouts(assessment)]
        progress.set_postfix_str("figures", refresh=False)
        progress.update()
        if assessment.audit is not None:
            sections.append(_audit(assessment.audit, fit, label_key))
        sections += conditions
        batches = fitted_cells(fit)[0]
        if fit.integration is None:
            sections.append(_weights(fit, batches))
        else:
            sections += [_batches(fit, batches), (f"Batch {fit.noun}s", _genes(fit))]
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
    calls = [
        *_fit_calls(fit),
        _report_call("adata", fit.keys, label_key, condition_key=condition_key, control=control),
    ]
    return Page(title, facts, fit_verdict(assessment, cautions), sections, calls)


def _holding(fit: StoredFit) -> AnnData:
    """Return an object for the plots of a fit, which has only the names that the page may show."""
    return AnnData(uns={fit.keys.uns: fit.record.to_uns()})


def _layouts(assessment: Assessment) -> Section:
    fit, adata, comparison = assessment.fit, assessment.fit.adata, assessment.comparison
    if comparison is None:
        rows = shuffled(adata.obs)[:_MOST_CELLS]
        points = {name_of(fit).capitalize(): read_points(adata, fit.keys.obsm, rows)}
    else:
        titles = ["Before: PCA", f"After: {name_of(fit)}"]
        rows, points = comparison.rows, dict(zip(titles, comparison.points.values(), strict=True))
    layouts = {name: quick_umap(each) for name, each in points.items()}
    columns = {
        "batch": fit.params.batch_columns,
        "cell type": [assessment.label_key] if assessment.label_key else [],
        "condition": fit.params.condition_columns,
    }
    blocks: list[Block] = [
        f"{_sample_note(rows, adata.n_obs)} In a good integration the batches' colours mingle, "
        "and the cell types' colours stay apart."
    ]
    for role, names in columns.items():
        if names and set(names) <= set(adata.obs.columns):
            coloring = read_groups(adata, names)
            named = f" ({coloring.title})" * (coloring.title.replace("_", " ") != role)
            blocks.append(Maps(f"By {role}{named}", rows).draw(layouts, coloring))
    if comparison is None:
        return "The cells", blocks
    blocks.append(Table(comparison.table, "Embedding", _SCORES))
    if "transfer" in comparison.table:
        text = "1 is best. Transfer is how well the cells of other batches predict a cell's type."
        blocks.append(text)
    return "Before and after", blocks


def _sample_note(rows: Array, n_cells: int) -> str:
    if len(rows) == n_cells:
        return "Each dot of these UMAPs is a cell."
    return f"These UMAPs show a random {len(rows):,} of the {n_cells:,} cells."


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
    picture = plotted(f"Each {noun}'s mixing and purity, as in the table below.", pl.audit, table)
    scores = Table(listed, noun.capitalize(), _AUDIT, table["merged"])
    return f"What happened to each {noun}", [text, picture, scores]


def _batches(fit: StoredFit, batches: pd.DataFrame) -> Section:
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
    return "Which batches were compared", [text, picture, listed]


def _genes(fit: StoredFit) -> list[Block]:
    noun = fit.noun
    if not fit.has_filter:
        return [f"Nothing was removed, so no {noun} was damped."]
    table = tl.batch_genes(fit.adata, key=fit.params.key_added)
    if table.empty:
        return [f"No single {noun} is damped by more than chance."]
    text = (
        f"The fit took part of the variation of {counted(len(table), noun)} for the batch effect, "
        "and damped it. The figure above shows the first of them."
    )
    if fit.params.condition_key is None:
        text += " If they are the biology that you study, name its column with `condition_key`."
    columns = {"variance_removed": ("Variance removed", ".0%")}
    return [text, Table(table, noun.capitalize(), columns, n_shown=10)]


def _weights(fit: StoredFit, batches: pd.DataFrame) -> Section:
    text = (
        "A batch's weight is how much it decides the components. Ordinary PCA weights a batch by "
        "its cells. StablePCA puts the weight on the batches that are hardest to explain, so a "
        "batch with no weight is explained at least as well as those, and is not left out."
    )
    description = "Each batch's weight and its share of the cells."
    picture = plotted(description, pl.weights, _holding(fit), key=fit.params.key_added)
    columns = {"n_cells": ("Cells", ","), "weight": ("Weight", ".1%")}
    table = batches.sort_values("weight", ascending=False, kind="stable")
    return "Which batches decide the fit", [text, picture, Table(table, "Batch", columns)]


def _dropped(dropped: Dropped) -> Section:
    text = (
        f"The recipe dropped {dropped.n_dropped:,} of {dropped.n_cells:,} cells, in which fewer "
        f"than {dropped.min_genes:,} genes were detected. `min_genes` sets that number."
    )
    counts = {"before": dropped.cells_by_label, "dropped": dropped.dropped_by_label}
    table = pd.DataFrame(counts, dropped.labels)
    table["share"] = table["dropped"] / table["before"]
    table = table.sort_values("share", ascending=False)
    listed = Table(table, "Batch", _DROPPED, (table["share"] > 0.5) & (not dropped.look_empty))
    return "Cells that the recipe dropped", [text, listed] if len(table) else [text]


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
        sections = [
            _query_layouts(query, list(transfers), [record.batch_key, [own] if own else []])
        ]
        for key, each in transfers.items():
            progress.update()
            sections.append(_labels(adata, key, tables[key], own or each.cluster_key))
            sections.append((f"Marker genes: {key}", _markers(each.markers)))
    facts = [counted(adata.n_obs, "cell")]
    if len(batches := batches_here(query)):
        sections.append(_query_batches(batches.join(odd_shifts(record, batches))))
        facts.append(counted(len(batches), "batch"))
    facts.append(counted(query.points(slice(1)).size, "component"))
    calls = _query_calls(query, transfers, label_key)
    return Page(title, facts, query_verdict(query, tables), sections, calls)


def _query_layouts(query: Embedded, label_keys: list[str], others: list[Sequence[str]]) -> Section:
    """Draw the transferred labels, and each of the `others`: some `obs` columns, crossed."""
    adata, name = query.adata, query.keys.layout("umap")
    rows = shuffled(adata.obs)[:_MOST_CELLS]
    text = _sample_note(rows, adata.n_obs)
    if name in adata.obsm:
        layout = read_rows(adata, name, rows)
        text += " They lie on their stored UMAP, which `tl.project` takes from the reference."
    else:
        layout = quick_umap(query.points(rows))
        text += " They have no stored UMAP, so they are laid out on their own."
    maps = []
    for key in label_keys:
        labels = read_groups(adata, [final_labels(adata, key)])
        maps.append(Maps(labels.title, rows).draw({"Label": layout}, labels))
        maps[-1].draw({"Confidence": layout}, read_coloring(adata, f"{key}_confidence", []))
    for names in others:
        if names and set(names) <= set(adata.obs.columns):
            groups = read_groups(adata, names)
            maps.append(Maps(f"By {groups.title}", rows).draw({"": layout}, groups))
    if not maps:
        alike = Coloring("", np.zeros(adata.n_obs, int), ["query"], [BLUE])
        maps.append(Maps("The query", rows).draw({"": layout}, alike))
    return "The cells", [text, *maps]


def _labels(adata: AnnData, key: str, table: pd.DataFrame, cluster_key: str | None) -> Section:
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
    return f"Labels: {key}", blocks


def _markers(markers: Markers | None) -> list[Block]:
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


def _query_batches(table: pd.DataFrame) -> Section:
    text = (
        "Fit runs from 0 to 1, and a batch below 0.5 does not fit. Shift is how far the batch lay "
        "off the reference, and moved is how far it was moved. In both, 1 is the usual distance "
        "of a reference cell from the centre of its population."
    )
    if table["genes_up"].isna().all():
        table = table.drop(columns=["genes_up", "genes_down"])
    else:
        text += " Genes are named where a shift is unlike those of the reference's own batches."
    return "How each batch fits", [text, Table(table, "Batch", _QUERY_BATCHES, table["is_misfit"])]


def _as_given(fit: StoredFit) -> dict[str, Any]:
    """Turn the options as they were used into those that a user would give."""
    params, options = fit.params, dict(vars(fit.params))
    if params.integrate:
        options["integrate"] = True if params.integrate == 1 else params.integrate
        options["align"] = None if params.align else False
    else:  # only an integrated fit has to spell these out
        options["scale"] = params.scale or None
        options["objective"] = None if params.objective == "stable" else params.objective
    options["shrinkage"] = "auto" if fit.auto_shrinkage is not None else params.shrinkage or None
    if isinstance(params.prior, list):
        options["prior"] = dict(zip(map(str, fit.batches), params.prior, strict=True))
    if fit.is_balanced:
        options |= dict.fromkeys(["objective", "shrinkage", "prior"])
    return options


def _fit_calls(fit: StoredFit) -> list[str]:
    """Write the calls that make a fit."""
    adata, lines, options = fit.adata, [], _as_given(fit)
    positional = [repr(options.pop(name)) for name in ("batch_key", "n_comps")]
    if fit.keys.fitted in list(adata.obs.columns):
        lines.append(f"adata = adata[adata.obs[{fit.keys.fitted!r}]].copy()")
    words = _keywords(**{k: value for k, value in options.items() if value != _DEFAULTS.get(k)})
    if fit.params.obsm is None and fit.params.mask_var is None:
        if len(fit.genes) < adata.n_vars:
            lines.append(f'genes = adata.var_names.isin(adata.uns[{fit.keys.uns!r}]["genes"])')
            words.append("mask_var=genes")
        elif "highly_variable" in list(adata.var.columns):
            words.append("mask_var=None")
    return [*lines, _call("tl.stable_pca", "adata", *positional, *words)]


def _query_calls(
    query: Embedded, transfers: Mapping[str, Transfer], label_key: str | None
) -> list[str]:
    """Write the calls that map a query, from its record and that of each transferred column."""
    record, defaults = query.projection or Projection(), vars(Reading())
    key = None if query.keys == Keys() else query.keys.uns
    options = {name: each for name, each in vars(record.reading).items() if each != defaults[name]}
    if record.batches is not None and set(record.batches.verdict) == {NOT_ALIGNED}:
        options["align"] = False
    words = _keywords(key=key, batch_key=record.batch_key or None, **options)
    lines = [_call("tl.project", "query", "reference", *words)]
    for name, each in transfers.items():
        words = _keywords(key=key, min_confidence=each.min_confidence, cluster_key=each.cluster_key)
        source = each.label_key or name
        words += _keywords(key_added=None if source == name else name)
        lines.append(_call("tl.transfer_labels", "query", "reference", repr(source), *words))
    return [*lines, _report_call("query", query.keys, label_key)]


def _report_call(name: str, keys: Keys, label_key: str | None, **options: object) -> str:
    key = None if keys == Keys() else keys.uns
    words = _keywords(label_key=label_key, **options, key=key)
    return _call("pl.report", name, "'report.html'", *words)


def _keywords(**options: Any) -> list[str]:
    return [f"{name}={value!r}" for name, value in options.items() if value is not None]


def _call(function: str, *arguments: str) -> str:
    line = f"spc.{function}({', '.join(arguments)})"
    if len(line) <= _LINE_LENGTH:
        return line
    return "\n".join([f"spc.{function}(", *(f"    {each}," for each in arguments), ")"])
