"""The two reports, of a fit and of a query, in the order of a biologist's questions."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .. import _messages
from .._cells.columns import (
    Batches,
    column,
    column_names,
    cross,
    read_clusters,
    read_types,
    recorded_groups,
)
from .._checks import counted
from .._diagnosis import fitted_cells, odd_shifts
from .._store.fits import STUDY, Embedded, StoredFit, transferred_keys, was_fitted
from .._store.formats import Dropped, Projection
from ..pl._coloring import final_labels
from ..reading.cells import sheet_samples
from ..scoring.quality import cell_quality
from ..statistics.conditions import Comparison, chosen_genes, fitted_only
from ..statistics.plan import Plan, presumed_samples
from . import methods
from .calls import fit_calls, query_calls, report_call
from .clusters import clusters_section, stored_clusters
from .conditions import conditions_section
from .integration import details_section, mixing_section
from .maps import Layout
from .page import Page, Section
from .query import batches_section, label_markers, labels_section, query_maps
from .samples import samples_section
from .verdicts import Assessment, batches_here, label_table, query_verdict

Key = str | Sequence[str] | None


@dataclass(frozen=True)
class Request:
    """The columns that `pl.report` was given."""

    label_key: str | None
    cluster_key: str | None
    condition_key: Key
    sample_key: Key
    covariate_keys: Key
    control: object

    def columns(self, cells: Embedded, argument: str) -> list[str]:
        """List the columns of an argument, and refuse any that the cells lack."""
        names = column_names(argument, getattr(self, argument) or [])
        for name in names:
            column(cells.adata.obs, name, argument.replace("_", " ").removesuffix("s"))
        return names


def fit_page(fit: StoredFit, request: Request, title: str) -> Page:
    """Judge a fit, and draw its figures."""
    dropped, fit = fit.dropped, fit.naming_only(fit.batches_here())
    adata, cells, params, label_key = fit.adata, fit.embedded, fit.params, request.label_key
    calls = [*fit_calls(fit), report_call("adata", fit.keys, **vars(request))]
    asked = replace(
        request,
        cluster_key=request.cluster_key or stored_clusters(cells),
        condition_key=request.condition_key or params.condition_columns,
        covariate_keys=request.covariate_keys
        or (None if request.sample_key else params.covariate_keys),
    )
    clusters = None if asked.cluster_key is None else read_clusters(adata, asked.cluster_key)
    samples = params.batch_columns
    samples = sheet_samples(adata, samples) if STUDY in adata.uns else samples
    with _messages.progress("Report", 3, "steps") as progress:
        changes, comparison = _changes(cells, asked, params.batch_columns, layer=params.layer)
        progress.update()
        # Labels that only name the clusters could not show that two types share one.
        judged = None if _are_names_of(clusters, fit, label_key) else label_key
        assessment = Assessment.of(fit, judged, request.condition_key, clusters)
        progress.update()
        layout = Layout.of_cells(cells, getattr(assessment.comparison, "rows", None))
        sections = _samples(cells, samples, quality := cell_quality(adata), dropped)
        conditions = column_names("condition_key", asked.condition_key)
        sections.append(mixing_section(assessment, layout, conditions))
        key = asked.cluster_key or label_key
        if groups := clusters or (read_clusters(adata, key) if key else assessment.groups):
            sections.append(clusters_section(fit, groups, key, label_key, samples, layout, quality))
        sentences = [*methods.of_fit(fit), *(methods.of_clusters(cells, key) if key else ())]
        sections += [*changes, methods.methods_section(sentences, comparison, calls)]
        sections.append(details_section(assessment))
    facts = [
        counted(adata.n_obs, "cell"),
        counted(len(fitted_cells(fit)[0]), "batch"),
        counted(len(fit.genes), fit.noun) + " fitted",
        counted(params.n_comps, "component"),
    ]
    if (n_fitted := fit.n_cells.sum()) != adata.n_obs:
        facts.append(f"fitted on {counted(n_fitted, 'cell')}")
    return Page(title, facts, sections)


def _are_names_of(clusters: Batches | None, fit: StoredFit, label_key: str | None) -> bool:
    if clusters is None or label_key is None:
        return False
    is_clustered = clusters.codes >= 0
    labels = read_types(fit.adata, label_key).codes[is_clustered]
    return bool(cross(clusters.codes[is_clustered], labels).max() + 1 == len(clusters))


def _samples(
    cells: Embedded, columns: Sequence[str], quality: pd.DataFrame, dropped: Dropped | None
) -> list[Section]:
    """Name only the samples that the object has: by their cells, or as a category without any."""
    adata = cells.adata
    if (samples := recorded_groups(adata, columns)) is None:
        return []
    labels = pd.Index(samples.labels)
    if dropped is not None:
        known = column(adata.obs, columns[0], "batch key").astype("category").cat.categories
        labels = labels.union(known.astype(str).intersection(dropped.emptied), sort=False)
    codes = np.where(was_fitted(adata, cells.keys), samples.codes, -1)
    return [samples_section(Batches(codes, labels.to_numpy(object)), quality, dropped)]


def _changes(
    cells: Embedded, request: Request, batch_columns: Sequence[str], **matrix: Any
) -> tuple[list[Section], Comparison | None]:
    """Make the test of `tl.compare_conditions`, if any conditions are named."""
    if not (conditions := request.columns(cells, "condition_key")):
        return [], None
    samples, covariates = (request.columns(cells, x) for x in ("sample_key", "covariate_keys"))
    groupby = request.label_key or request.cluster_key

    def compare() -> Comparison:
        if groupby is None:
            raise ValueError("They are compared type by type. Name the types in `label_key`.")
        adata = fitted_only(cells.adata, cells.keys)
        replicates = samples or presumed_samples(adata, batch_columns, conditions)
        plan = Plan.read(adata, replicates, conditions, covariates, request.control)
        return Comparison.of(adata, plan, groupby, chosen_genes(adata, **matrix))

    noun = "cluster" if groupby == request.cluster_key else "cell type"
    section, comparison = conditions_section(compare, noun)
    return [section], comparison


def query_page(query: Embedded, request: Request, title: str) -> Page:
    """Show a query's samples, its labels, its unknown cells and the fit of its batches."""
    adata, record, label_key = query.adata, query.projection or Projection(), request.label_key
    own = [] if label_key in transferred_keys(adata) else request.columns(query, "label_key")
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
    conditions = request.columns(query, "condition_key")
    named = own + request.columns(query, "cluster_key")
    types = [*own, *(final_labels(adata, key) for key in transfers)]
    stored = request.cluster_key or stored_clusters(query)
    asked = replace(request, label_key=next(iter(types), None), cluster_key=stored)
    matrix = {name: getattr(record.reading, name) for name in ("layer", "use_raw")}
    with _messages.progress("Report", 2 + len(transfers), "steps") as progress:
        changes, comparison = _changes(query, asked, record.batch_key, **matrix)
        progress.update()
        sections = _samples(query, record.batch_key, cell_quality(adata), None)
        maps = query_maps(query, list(transfers), [record.batch_key, conditions, own])
        verdict = query_verdict(query, tables)
        sections.append(Section("Do they match the reference?", maps, verdict, anchor="verdict"))
        for key, each in transfers.items():
            progress.update()
            cluster_key = named[0] if named else each.cluster_key or stored
            sections.append(labels_section(adata, key, tables[key], cluster_key))
            sections.append(Section(f"Marker genes: {key}", label_markers(each.markers)))
    calls = [*query_calls(query, transfers), report_call("query", query.keys, **vars(request))]
    sentences = methods.of_query(adata, transfers)
    sections += [*changes, methods.methods_section(sentences, comparison, calls)]
    facts = [counted(adata.n_obs, "cell")]
    if len(batches := batches_here(query)):
        sections.append(batches_section(batches.join(odd_shifts(record, batches))))
        facts.append(counted(len(batches), "batch"))
    facts.append(counted(query.points(slice(1)).size, "component"))
    return Page(title, facts, sections)
