"""`stablepca project`."""

from __future__ import annotations

from argparse import Namespace
from functools import partial
from typing import Any

import numpy as np
from anndata import AnnData

from ... import pl, tl
from ..._anndata.stored import StoredFit, read_fit
from ..._anndata.writing import store, warn_of_stale_layouts
from ...mapping.references import LAYOUTS
from ...tl._project import projection
from ...tl._transfer_labels import _read_labels
from .._console import Console
from .._describe import records, table_text
from ..arguments.parser import given
from ..files.copying import add_entries, check_links, check_vacant, write_copy
from ..files.figures import save_plot
from ..files.opening import open_input
from ..files.reading import Input
from ..files.replacing import ANNDATA, FIGURE, Output, staged

_OPTIONS = ("batch_key", "align", "layer", "use_raw", "gene_symbols", "missing_genes")


def run(args: Namespace, console: Console) -> None:
    """Embed the query, and write it with the embedding, layouts and labels added."""
    inputs = {"query": args.query, "reference": args.reference}
    new = partial(Output, overwrite=args.overwrite, inputs=inputs)
    outputs = {"output": new(args.output, ANNDATA, may_replace=args.query)}
    if args.umap or args.plot:
        outputs["plot"] = new(args.plot or args.output.with_suffix(".png"), FIGURE)
    labels = list(dict.fromkeys(args.label_key or []))
    fit = _read_reference(args, labels, needs_umap="plot" in outputs)
    keys, reference = fit.keys, fit.adata
    layouts = [name for name in map(keys.layout, LAYOUTS) if name in reference.obsm]
    columns = [f"{label}_{part}" for label in labels for part in ("predicted", "confidence")]
    places = [("obsm", name) for name in (keys.obsm, *layouts)] + [("obs", c) for c in columns]

    with staged(*outputs.values()), open_input(args.query) as source:
        check_links(source, args.output, [*places, ("uns", keys.uns)])
        check_vacant(source, places, overwrite=args.overwrite)
        query = _read_query(source, fit, args)
        with source.streaming():
            done = projection(query, fit, from_counts=args.recipe, **given(args, _OPTIONS))
        store(query, entries := dict(done.entries))
        for label in labels:
            tl.transfer_labels(query, reference, label, key=args.key)
            colors = f"{label}_predicted_colors"
            entries["uns", colors] = query.uns.get(colors)
        entries |= {("obs", name): query.obs[name].values for name in columns}
        warn_of_stale_layouts(keys, set(source.names_in("obsm")) - set(layouts))
        if "plot" in outputs:
            batches = np.atleast_1d(args.batch_key or fit.batch_key).tolist()
            color = [name for name in batches if name in query.obs] + columns or None
            save_plot(outputs["plot"], pl.umap, query, color, key=args.key, reference=reference)
        console.step(f"Writing {args.output}")
        outputs["output"].write(partial(write_copy, source))
        outputs["output"].write(partial(add_entries, entries))

    tallies = {label: _tally(query.obs, label) for label in labels}
    for table in tallies.values():
        console.result(table_text(table, {"n_cells": ",", "median_confidence": ".2f"}) + "\n")
    n_cells, n_comps = entries["obsm", keys.obsm].shape
    how = ", after normalising their counts as the reference's were" if done.from_counts else ""
    console.result(f"Embedded {n_cells:,} cells in {n_comps} components{how}.")
    console.result(f"Saved {args.output} with {', '.join(f'{g}[{key!r}]' for g, key in places)}.")
    if "plot" in outputs:
        console.result(f"Saved the cells on the reference's UMAP to {outputs['plot'].path}.")
    console.summary(
        {
            **{name: str(each.path) for name, each in outputs.items()},
            "key": keys.uns,
            "n_cells": n_cells,
            "n_comps": n_comps,
            "n_missing_genes": done.n_missing_genes,
            "recipe": done.from_counts,
            "labels": {label: records(table) for label, table in tallies.items()},
        }
    )


def _read_reference(args: Namespace, labels: list[str], *, needs_umap: bool) -> StoredFit:
    """Read all but the matrices, and refuse now what the reference cannot give."""
    with open_input(args.reference) as stored:
        fit = read_fit(stored.add_results(stored.annotated()), args.key)
    for label in labels:
        _read_labels(fit.adata, label)
    if needs_umap and fit.keys.layout("umap") not in fit.adata.obsm:
        raise ValueError(
            f"{args.reference} has no UMAP to draw the cells on. Make the reference with "
            "`stablepca fit --umap`, or leave out --umap and --plot."
        )
    return fit


def _read_query(source: Input, fit: StoredFit, args: Namespace) -> AnnData:
    """Check the matrix that will be read: the named one, or that which was fitted."""
    layer, fitted_layer = args.layer, fit.uns["params"].get("layer")
    if layer is None and fitted_layer in source.names_in("layers"):
        layer = fitted_layer
    query = source.cells(layer, use_raw=args.use_raw, obsm=fit.obsm)
    query.uns.update(source.read("uns", [fit.keys.uns]))
    return query


def _tally(obs: Any, label: str) -> Any:
    """Count the cells of each predicted label, the commonest first."""
    groups = obs.groupby(f"{label}_predicted", observed=True)[f"{label}_confidence"]
    table = groups.agg(n_cells="size", median_confidence="median").rename_axis("label")
    return table.sort_values("n_cells", ascending=False, kind="stable").reset_index()
