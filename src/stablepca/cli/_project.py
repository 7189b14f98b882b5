"""`stablepca project`."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Mapping
from typing import Any

import pandas as pd
from anndata import AnnData

from .. import pl, tl
from .._anndata.projected import read_record, record_key
from .._anndata.stored import StoredFit, read_fit
from .._anndata.writing import warn_of_stale_layouts
from ..labels.acceptance import UNKNOWN
from ..labels.reading import read_labels
from ..labels.transfer import earlier_results
from ..mapping.references import LAYOUTS
from ._arguments import given
from ._console import Console, records, table_text
from ._copying import Entries, Place, add_entries, check_vacant, to_copy, write_copy
from ._inputs import Input, open_input
from ._outputs import (
    ANNDATA,
    FIGURE,
    TABLE,
    Output,
    planned,
    save_plot,
    staged,
    umap_path,
    write_table,
)

_OPTIONS = ("key", "batch_key", "align", "layer", "use_raw", "gene_symbols", "missing_genes")
_LABEL_OPTIONS = ("key", "min_confidence", "cluster_key", "probabilities")
_COLUMNS = ("predicted", "confidence", "probability", "accepted", "reason")
_UNS = ("transfer", "predicted_colors", "accepted_colors", "majority_colors")


def run_project(args: Namespace, console: Console) -> None:
    """Embed the query, and write it with the embedding, layouts and labels added."""
    labels = list(dict.fromkeys(args.label_key or []))
    _check_label_options(args)
    outputs = planned(
        args, output=(args.output, ANNDATA), plot=(umap_path(args), FIGURE), csv=(args.csv, TABLE)
    )
    with open_input(args.reference) as stored:
        fit = _read_reference(stored, args, labels, needs_umap="plot" in outputs)
        keys = fit.keys
        layouts = [name for name in map(keys.layout, LAYOUTS) if name in fit.adata.obsm]
        parts = [*_COLUMNS, "majority"] if args.cluster_key else _COLUMNS
        columns = [f"{label}_{part}" for label in labels for part in parts]
        arrays = [keys.obsm, *layouts]
        arrays += [f"{label}_probabilities" for label in labels if args.probabilities]
        places = [("obsm", name) for name in arrays] + [("obs", name) for name in columns]

        with staged(*outputs.values()), open_input(args.query) as source:
            notes = [("uns", name) for name in (keys.uns, *(f"{each}_transfer" for each in labels))]
            copied = to_copy(source, args.output, places + notes)
            check_vacant(source, places, overwrite=args.overwrite)
            query = _read_query(source, fit, args, labels)
            entries = _mapped(query, source, fit, args, labels)
            entries |= {("obsm", name): query.obsm[name] for name in arrays}
            entries |= {("obs", name): query.obs[name].values for name in columns}
            warn_of_stale_layouts(keys, set(source.names_in("obsm")) - set(layouts))
            if "plot" in outputs:
                color = _colors(query, fit, args, labels)
                save_plot(outputs["plot"], pl.umap, query, color, key=args.key, reference=fit.adata)
            if "csv" in outputs:
                table: Any = query.obs[columns]
                outputs["csv"].write(write_table, table.rename_axis("cell").reset_index())
            console.step(f"Writing {args.output}")
            outputs["output"].write(write_copy, copied)
            outputs["output"].write(add_entries, entries)
    _report(query, entries["obsm", keys.obsm].shape, fit, labels, places, outputs, console)


def _check_label_options(args: Namespace) -> None:
    for name in ("csv", "cluster_key", "min_confidence", "probabilities"):
        value = getattr(args, name)
        if not args.label_key and value is not None and value is not False:
            raise ValueError(
                f"--{name.replace('_', '-')} is about labels. Name the reference's column of "
                "labels with --label-key."
            )


def _read_reference(
    stored: Input, args: Namespace, labels: list[str], *, needs_umap: bool
) -> StoredFit:
    """Refuse now what the reference cannot give. Its matrices, if it has any, stay on disk."""
    fit = read_fit(stored.add_results(stored.with_matrices()), args.key)
    if labels and fit.obsm is not None:
        fit.adata.obsm.update(stored.read("obsm", [fit.obsm]))
    for label in labels:
        read_labels(fit.adata, label)
    if needs_umap and fit.keys.layout("umap") not in fit.adata.obsm:
        raise ValueError(
            f"{args.reference} has no UMAP to draw the cells on. Make the reference with "
            "`stablepca fit --umap`, or leave out --umap and --plot."
        )
    return fit


def _read_query(source: Input, fit: StoredFit, args: Namespace, labels: list[str]) -> AnnData:
    """Check the matrix that will be read: the named one, or that which was fitted."""
    layer, fitted_layer = args.layer, fit.uns["params"].get("layer")
    if layer is None and fitted_layer in source.names_in("layers"):
        layer = fitted_layer
    query = source.cells(layer, use_raw=args.use_raw, obsm=fit.obsm)
    query.uns.update(source.read("uns", [fit.keys.uns, *(f"{each}_transfer" for each in labels)]))
    return query


def _mapped(
    query: AnnData, source: Input, fit: StoredFit, args: Namespace, labels: list[str]
) -> Entries:
    """Project and label the query. Return what changed in `uns`, with `None` for what must go."""
    before = dict(query.uns)
    with source.streaming():
        tl.project(query, fit.adata, from_counts=args.recipe, **given(args, _OPTIONS))
        for label in labels:
            tl.transfer_labels(query, fit.adata, label, **given(args, _LABEL_OPTIONS))
    names = [fit.keys.uns, record_key(fit.keys)]
    names += [f"{label}_{part}" for label in labels for part in _UNS]
    changed = [name for name in names if query.uns.get(name) is not before.get(name)]
    entries = {("uns", name): query.uns.get(name) for name in changed}
    for label in labels:
        entries |= dict.fromkeys(earlier_results(before, label) - entries.keys())
    return entries


def _colors(query: AnnData, fit: StoredFit, args: Namespace, labels: list[str]) -> list[str] | None:
    batches = [name for name in args.batch_key or fit.batch_key if name in query.obs]
    shown = [
        f"{label}_{part}" for label in labels for part in ("predicted", "accepted", "confidence")
    ]
    return batches + shown or None


def _report(
    query: AnnData,
    shape: tuple[int, int],
    fit: StoredFit,
    labels: list[str],
    places: list[Place],
    outputs: Mapping[str, Output],
    console: Console,
) -> None:
    record = read_record(query, fit.keys)
    verdicts = pd.DataFrame(record["batches"])
    if fit.integration is not None:
        numbers = {"n_cells": ","} | dict.fromkeys(("fit", "shift", "moved"), ".2f")
        console.result(table_text(verdicts, numbers) + "\n")
    tallies = {label: _tally(query.obs, label) for label in labels}
    for table in tallies.values():
        formats = {"n_cells": ",", "median_confidence": ".2f", "n_accepted": ","}
        console.result(table_text(table, formats))
        n_unknown = query.n_obs - table["n_accepted"].sum()
        console.result(f'{n_unknown:,} of {query.n_obs:,} cells are "{UNKNOWN}".\n')
    n_cells, n_comps = shape
    how = ", after normalising their counts as the reference's were" * record["from_counts"]
    console.result(f"Embedded {n_cells:,} cells in {n_comps} components{how}.")
    saved = ", ".join(f"{group}[{key!r}]" for group, key in places)
    console.result(f"Saved {outputs['output'].path} with {saved}.")
    for name, what in {"plot": "the cells on the reference's UMAP", "csv": "the labels"}.items():
        if name in outputs:
            console.result(f"Saved {what} to {outputs[name].path}.")
    console.summary(
        outputs,
        key=fit.keys.uns,
        n_cells=n_cells,
        n_comps=n_comps,
        n_missing_genes=record["n_missing_genes"],
        recipe=record["from_counts"],
        batches=records(verdicts),
        labels={label: records(table) for label, table in tallies.items()},
    )


def _tally(obs: Any, label: str) -> Any:
    """Count the cells of each predicted label, the commonest first."""
    cells = pd.DataFrame(
        {"sure": obs[f"{label}_confidence"], "taken": obs[f"{label}_accepted"] != UNKNOWN}
    )
    table = cells.groupby(obs[f"{label}_predicted"].array, observed=True).agg(
        n_cells=("sure", "size"), median_confidence=("sure", "median"), n_accepted=("taken", "sum")
    )
    table = table.rename_axis("label").sort_values("n_cells", ascending=False, kind="stable")
    return table.reset_index()
