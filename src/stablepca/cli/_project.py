"""`stablepca project`."""

from __future__ import annotations

from argparse import Namespace
from contextlib import suppress
from typing import Any

import pandas as pd
from anndata import AnnData

from .. import pl, tl
from .._cells.columns import column_names, cross, read_types
from .._checks import listing
from .._diagnosis import query_batches
from .._files.opening import open_anndata
from .._files.saving import layout_for, save_anndata
from .._store.fits import LAYOUTS, Embedded, StoredFit, read_fit
from .._store.formats import Projection
from .._store.ownership import LABEL_COLUMNS, check_vacant, program_names
from ..mapping.classifier import grouping
from ..mapping.labels import UNKNOWN
from ..reading.cells import GEM_WELL
from ..reading.listing import list_samples
from ..reading.sheet import SAMPLE
from ..report.verdicts import label_table
from ._arguments import given
from ._console import Console
from ._inputs import open_cells
from ._outputs import save_plot, staged
from ._tables import records, table_text, write_table

_OPTIONS = ("key", "batch_key", "align", "layer", "use_raw", "gene_symbols", "missing_genes")
_LABEL_OPTIONS = ("key", "min_confidence", "cluster_key", "probabilities", "key_added")
_DRAWN = ("predicted", "accepted", "confidence")


def run_project(args: Namespace, console: Console) -> None:
    """Embed the query, and write it with the embedding, layouts and labels added."""
    asked = list(dict.fromkeys(args.label_key or []))
    labels = [args.key_added] if args.key_added else asked
    _check_label_options(args)
    with staged(args) as outputs, open_anndata(args.reference) as stored:
        fit = _read_reference(stored, args, asked)
        keys = fit.keys
        layouts = [name for name in map(keys.layout, LAYOUTS) if name in fit.adata.obsm]
        parts = [*LABEL_COLUMNS[:-1], *["majority"] * bool(args.cluster_key), LABEL_COLUMNS[-1]]
        scores = program_names(keys.obsm, fit.params.n_comps) if fit.programs else []
        columns = [f"{label}_{part}" for label in labels for part in parts] + scores
        arrays = [keys.obsm, *layouts]
        arrays += [f"{label}_probabilities" for label in labels if args.probabilities]
        places = [("obsm", name) for name in arrays] + [("obs", name) for name in columns]

        with open_cells(args.query, args) as query:
            check_vacant(query, places)
            layout_for(query, args.output)  # refuses, before the work, what it cannot hold
            if args.batch_key is None and (samples := list_samples(args.query)) is not None:
                args.batch_key = _batches_of_samples(query, samples[1].columns, fit)
            tl.project(query, fit.adata, from_counts=args.recipe, **given(args, _OPTIONS))
            for label in asked:
                tl.transfer_labels(query, fit.adata, label, **given(args, _LABEL_OPTIONS))
            if args.plot:
                color = _colors(query, fit, args, labels)
                save_plot(outputs["plot"], pl.umap, query, color, key=args.key, reference=fit.adata)
            if args.csv:
                table: Any = query.obs[columns]
                outputs["csv"].write(write_table, table.rename_axis("cell").reset_index())
            console.step(f"Writing {args.output}")
            outputs["output"].write(save_anndata, query)

    summary = _tell_result(query, fit, labels, console)
    saved = ", ".join(f"{group}[{key!r}]" for group, key in places)
    console.result(f"Saved {args.output} with {saved}.")
    if args.plot:
        console.result(f"Saved the cells on the reference's UMAP to {args.plot}.")
    if args.csv:
        console.result(f"Saved the labels to {args.csv}.")
    if others := _other_labels(fit, asked):
        console.result(
            f"The reference also holds labels in {listing(others)}, which were not transferred. "
            "Name them with --label-key."
        )
    console.summary(outputs, key=keys.uns, other_labels=others, **summary)


def _check_label_options(args: Namespace) -> None:
    for name in ("csv", "cluster_key", "min_confidence", "probabilities", "key_added"):
        value = getattr(args, name)
        if not args.label_key and value is not None and value is not False:
            raise ValueError(
                f"--{name.replace('_', '-')} is about labels. Name the reference's column of "
                "labels with --label-key."
            )
    if args.key_added and len(set(args.label_key)) > 1:
        raise ValueError("--key-added names one set of labels. Give --label-key once.")


def _read_reference(stored: AnnData, args: Namespace, labels: list[str]) -> StoredFit:
    """Refuse now what the reference cannot give. Its matrices, if it has any, stay on disk."""
    fit = read_fit(stored, args.key)
    for label in labels:
        read_types(fit.adata, label)
    if args.plot and fit.keys.layout("umap") not in fit.adata.obsm:
        raise ValueError(
            f"{args.reference} has no UMAP to draw the cells on. Make the reference with "
            "`stablepca fit --umap`, or leave out --umap and --plot."
        )
    return fit


def _batches_of_samples(query: AnnData, columns: list[str], fit: StoredFit) -> list[str]:
    """Take each sample or gem well for a batch, unless the sheet has the fit's batch columns."""
    names = fit.params.batch_columns if set(fit.params.batch_columns) <= set(columns) else [SAMPLE]
    return names + [GEM_WELL] * (SAMPLE in names and GEM_WELL in query.obs)


def _other_labels(fit: StoredFit, asked: list[str]) -> list[str]:
    """Name the reference's columns that could have been transferred too."""
    batches, found = fit.batch_codes(), []
    for name in fit.adata.obs.columns.difference([*asked, *fit.params.batch_columns], sort=False):
        with suppress(ValueError, TypeError):  # barcodes or a measurement
            codes = read_types(fit.adata, name).codes
            # A donor or a treatment is no label: all cells of a batch have the same.
            varies = cross(batches, codes).max() > cross(batches).max()
            is_text = fit.adata.obs[name].dtype.kind == "O"
            if grouping(codes) in fit.classifiers if fit.classifiers else is_text and varies:
                found.append(name)
    return found


def _colors(query: AnnData, fit: StoredFit, args: Namespace, labels: list[str]) -> list[str] | None:
    batches = column_names("batch_key", args.batch_key or fit.params.batch_columns)
    shown = [f"{label}_{part}" for label in labels for part in _DRAWN]
    return [name for name in batches if name in query.obs] + shown or None


def _tell_result(
    query: AnnData, fit: StoredFit, labels: list[str], console: Console
) -> dict[str, Any]:
    """Print what became of each batch and each label, and return it for `--json`."""
    record = Embedded(query, fit.keys, None).projection or Projection()
    verdicts = query_batches(record).reset_index()
    if fit.integration is not None:
        numbers = {"n_cells": ","} | dict.fromkeys(("fit", "shift", "moved"), ".2f")
        console.result(table_text(verdicts, numbers) + "\n")
    tallies = {label: _tally(query, label) for label in labels}
    for table in tallies.values():
        formats = {"n_cells": ",", "median_confidence": ".2f", "n_accepted": ","}
        console.result(table_text(table, formats))
        n_unknown = query.n_obs - table["n_accepted"].sum()
        console.result(f'{n_unknown:,} of {query.n_obs:,} cells are "{UNKNOWN}".\n')
    n_cells, n_comps = query.n_obs, fit.params.n_comps
    how = ", after normalising their counts as the reference's were" * bool(record.from_counts)
    console.result(f"Embedded {n_cells:,} cells in {n_comps} components{how}.")
    return {
        "n_cells": n_cells,
        "n_comps": n_comps,
        "n_missing_genes": record.n_missing_genes,
        "recipe": record.from_counts,
        "batches": records(verdicts),
        "labels": {label: records(table) for label, table in tallies.items()},
    }


def _tally(query: AnnData, label: str) -> pd.DataFrame:
    """Count the cells of each predicted label, the commonest first."""
    names = {"n_cells": "n_cells", "confidence": "median_confidence", "accepted": "n_accepted"}
    return label_table(query, label)[list(names)].rename(columns=names).reset_index(names="label")
