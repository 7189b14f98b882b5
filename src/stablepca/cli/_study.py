"""`stablepca study`: from a sample sheet to a folder with a report, by public calls alone."""

from __future__ import annotations

import json
import shlex
from argparse import Namespace
from collections.abc import Mapping
from contextlib import ExitStack
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from anndata.utils import make_index_unique

from .. import _messages, pl, pp, tl
from .._cells.columns import column_names, read_batches, read_types, says_unknown
from .._checks import counted, listing
from .._files.opening import open_anndata
from .._files.saving import layout_for, save_anndata
from .._store.fits import STUDY, Keys
from .._store.lazy import parts_of
from .._store.reading import id_column, name_columns, names_in, read_expression
from ..preprocessing.inspection import few_cells, few_rows
from ..reading.cells import GEM_WELL, sheet_samples
from ..reading.names import CLUSTER, NAME, Names
from ..reading.sheet import SAMPLE
from ..statistics.plan import Plan, presumed_samples
from ._arguments import DESIGN_OPTIONS, given
from ._console import Console
from ._inputs import GENES_TO_INTEGRATE, even_if_shallow, open_cells
from ._outputs import Output, draw_without_a_screen, staged_folder
from ._reruns import CELL_TYPE, CELLS, SHAPING, check_no_name_is_lost, earlier_run, updated
from ._tables import records, write_table

_UMAP, _TRANSFERRED = "X_umap", "reference"
_FILES = {"report": "report.html", "cells": CELLS, "clusters": "clusters.csv"}
_OF_CONDITIONS = {"conditions": "conditions.csv", "genes": "genes.csv"}


def run_study(args: Namespace, console: Console) -> None:
    """Cluster the cells, or take those of the earlier run, and write the tables and the report."""
    names = Names.read(args.names) if args.names else None
    with ExitStack() as stack:
        folder, earlier = earlier_run(args, stack) if names else (None, None)
        files = _FILES | (_OF_CONDITIONS if args.condition_key else {})
        may_replace = args.overwrite or folder == args.output
        outputs = stack.enter_context(staged_folder(args, files, _OF_CONDITIONS, may_replace))
        if names and earlier and folder == args.output and not args.overwrite:
            check_no_name_is_lost(outputs["clusters"].path, names, earlier)
        options = given(args, SHAPING + DESIGN_OPTIONS)
        console.step(f"Reading {args.input}")
        source = _with_room(stack.enter_context(open_cells(args.input, args)), args)
        options["cells"] = _check_design(source, args)
        if args.reference:
            console.step(f"Labelling the cells from {args.reference}")
            _transfer_labels(source, stack.enter_context(open_anndata(args.reference)), args)
        if earlier is None:
            adata = _clustered(source, args, console)
        else:
            console.step(f"Taking the clusters from {folder}")
            adata = updated(earlier, source, options)
        adata.uns[STUDY] = json.dumps(options)
        sizes = adata.obs[CLUSTER].value_counts(sort=False).rename(str)
        filled = None if names is None else names.of(sizes, are_new=earlier is None)
        summary = _write(adata, filled, args, outputs, console)
    console.result(f"Saved {listing(files.values())} in {args.output}.")
    console.result(f"Open {outputs['report'].path} in a browser.")
    if names is None:
        console.result(
            f"To name the clusters, fill in the column 'name' of {outputs['clusters'].path}, and "
            f"run this command again with --names {shlex.quote(str(outputs['clusters'].path))}"
        )
    console.summary(outputs, output=str(args.output), **summary)


def _with_room(source: AnnData, args: Namespace) -> AnnData:
    """Name the cells and genes as the outputs will, and move aside what those would replace."""
    parts, moved = parts_of(source), {}
    obs = parts["obs"].drop(columns=[Keys().fitted, Keys().clusters], errors="ignore")
    for name in (x for x in (CLUSTER, CELL_TYPE, _UMAP) if x in obs or x in parts["obsm"]):
        free = (name + "_in_file" * n for n in count(1))
        moved[name] = next(x for x in free if x not in obs and x not in parts["obsm"])
    if moved:
        _messages.finding(f"The input's {listing(moved)} is kept as {listing(moved.values())}.")
    for argument in ("batch_key", *DESIGN_OPTIONS[:-1]):
        if names := getattr(args, argument):
            setattr(args, argument, [moved.get(x, x) for x in column_names(argument, names)])
    parts["obs"] = obs.rename(columns=moved).set_axis(make_index_unique(obs.index))
    moved |= {f"{old}_colors": f"{new}_colors" for old, new in moved.items()}
    for slot in ("uns", "obsm"):
        parts[slot] = {moved.get(name, name): each for name, each in parts[slot].items()}
    if symbols := args.gene_symbols or _symbol_column(parts["var"]):
        names = make_index_unique(names_in(parts["var"], symbols))
        parts["var"] = parts["var"].assign(name_in_file=parts["var"].index).set_axis(names)
    layout_for(adata := AnnData(**parts), Path(CELLS))  # refuses what the output cannot hold
    return adata


def _symbol_column(var: pd.DataFrame) -> str | None:
    """Find the symbols of genes that are named by their IDs, by which nobody knows a marker."""
    if id_column(var[[]]) is None:
        return None
    columns = name_columns(var).items()
    return next((name for name, each in columns if not id_column(pd.DataFrame(index=each))), None)


def _check_design(adata: AnnData, args: Namespace) -> int:
    """Settle the batches and the replicates before the work. Return a checksum of the cells."""
    if args.batch_key is None and SAMPLE not in adata.obs:
        raise ValueError(
            f"{args.input} has no column {SAMPLE!r}. Name that of its samples with --batch-key. "
            f"The choices are: {listing(adata.obs.columns, 30)}."
        )
    default = [SAMPLE, GEM_WELL] if GEM_WELL in adata.obs else SAMPLE
    args.batch_key = column_names("batch_key", args.batch_key or default)
    batches = read_batches(adata, args.batch_key)
    if args.condition_key:
        presumed = presumed_samples(adata, args.batch_key, args.condition_key)
        args.sample_key = args.sample_key or presumed
        Plan.read(adata, *(getattr(args, name) for name in DESIGN_OPTIONS))
    cells = pd.Series(batches.labels[batches.codes], adata.obs_names.to_numpy(object), object)
    matrix = read_expression(adata, args.layer, args.use_raw)[0]
    counts = few_cells(matrix, few_rows(matrix, batches.codes))  # some of each sample
    return int(pd.util.hash_pandas_object(cells).sum()) + round(counts.astype(float).sum())


def _transfer_labels(adata: AnnData, reference: AnnData, args: Namespace) -> None:
    """Label the cells in an object of their own, so that they keep nothing but the labels."""
    read_types(reference, args.label_key)
    parts = parts_of(adata)
    parts["obs"], parts["obsm"] = parts["obs"][args.batch_key].copy(), {}
    options = given(args, ["batch_key", "layer", "use_raw", "missing_genes"])
    tl.project(query := AnnData(**parts), reference, **options)
    tl.transfer_labels(query, reference, args.label_key, key_added=_TRANSFERRED)
    for name in query.obs:
        adata.obs[name] = query.obs[name]


def _clustered(source: AnnData, args: Namespace, console: Console) -> AnnData:
    console.step(f"Normalising {counted(source.n_obs, 'cell')}")
    samples = sheet_samples(source, args.batch_key)
    steps = given(args, ["layer", "use_raw", "min_genes"])
    steps.update(batch_key=samples, copy=True)
    recipe = partial(pp.recipe, source, args.n_top_genes or GENES_TO_INTEGRATE, **steps)
    adata: Any = even_if_shallow(recipe)
    # A sample that lost all its cells stays a category, by which the report may name it.
    adata.obs[samples[0]] = source.obs[samples[0]].astype("category")
    console.step("Integrating the samples")
    tl.stable_pca(adata, args.batch_key, args.n_comps, integrate=True)
    adata.obsm[Keys().obsm] = np.asarray(adata.obsm[Keys().obsm])  # which may be lazy
    console.step("Clustering")
    tl.leiden(adata, **given(args, ["resolution"]), key_added=CLUSTER)
    console.step("Computing the UMAP")
    tl.umap(adata, quick=True)
    adata.obsm[_UMAP] = adata.obsm[Keys().layout("umap")]  # for `sc.pl.umap`
    return adata


def _write(
    adata: AnnData,
    filled: pd.DataFrame | None,
    args: Namespace,
    outputs: Mapping[str, Output],
    console: Console,
) -> dict[str, Any]:
    """Write every file, and return the fields for `--json`."""
    console.step("Finding marker genes")
    clusters = _clusters_table(adata, filled, args)
    outputs["clusters"].write(write_table, clusters.reset_index())
    summary: dict[str, Any] = {"n_cells": adata.n_obs, "n_clusters": len(clusters)}
    if label_key := CELL_TYPE if clusters[NAME].any() else None:
        types = clusters[NAME].mask(clusters[NAME] == "", "cluster " + clusters.index)
        adata.obs[label_key] = pd.Categorical(types[adata.obs[CLUSTER].astype(str)], types.unique())
    options = given(args, DESIGN_OPTIONS) if args.condition_key else {}
    if options:
        console.step("Comparing the conditions")
        groups = tl.compare_conditions(adata, groupby=label_key or CLUSTER, **options)
        outputs["conditions"].write(write_table, rows := groups.rename_axis("group").reset_index())
        genes = tl.differential_expression(adata, groupby=label_key or CLUSTER, **options)
        outputs["genes"].write(write_table, genes)
        summary["groups"] = records(rows)
    console.step("Writing the report")
    draw_without_a_screen()
    options.update(cluster_key=CLUSTER, label_key=label_key, title=args.title or args.input.name)
    outputs["report"].write(partial(pl.report, **options), adata)
    console.step("Writing the cells")
    outputs["cells"].write(save_anndata, adata)
    return summary


def _clusters_table(adata: AnnData, filled: pd.DataFrame | None, args: Namespace) -> pd.DataFrame:
    """Describe the clusters, under the names that the user or else the reference gave them."""
    accepted = f"{_TRANSFERRED}_accepted"
    samples = sheet_samples(adata, args.batch_key)
    label_key = accepted if accepted in adata.obs else None
    table = tl.describe_clusters(adata, CLUSTER, samples, label_key=label_key)
    labels = table.get("label", pd.Series("", table.index))
    table.insert(0, NAME, labels.mask(says_unknown(labels), "") if filled is None else filled[NAME])
    table.insert(0, "markers", table.pop("markers"))
    table = table.rename(columns={"label": "reference_label"})
    if filled is None:
        return table
    # The user's own notes and columns outlive the file that this one replaces.
    if "note" in filled:
        table["note"] = filled["note"].mask(filled["note"] == "", table["note"])
    return table.join(filled.drop(columns=table.columns, errors="ignore"))
