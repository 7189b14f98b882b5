"""`stablepca fit`."""

from __future__ import annotations

from argparse import Namespace
from functools import partial
from typing import Any

import numpy as np
from anndata import AnnData

from ... import tl
from ..._anndata.keys import Keys
from ..._anndata.reading import read_batches
from ..._anndata.writing import warn_of_stale_layouts
from ..._types import Array
from .._console import Console
from .._counts import Preprocessed
from .._describe import batch_table, certificate, fit_summary
from .._parser import given
from .._training import read_training_data
from ..files.copying import check_vacant, write_copy
from ..files.opening import open_input
from ..files.replacing import ANNDATA, Output, staged


def run(args: Namespace, console: Console) -> None:
    """Fit, and write the input with the result added."""
    keys = Keys.of(args.key_added)
    places = [("obsm", keys.obsm), ("varm", keys.varm), ("uns", keys.uns)]
    lognorm_layer = f"{keys.uns}_lognorm"
    recipe_places = [
        ("layers", lognorm_layer),
        ("obs", f"{keys.uns}_fitted"),
        ("var", f"{keys.uns}_fitted"),
    ]
    output = Output(args.output, ANNDATA, overwrite=args.overwrite, inputs=[args.input])
    with staged(output), open_input(args.input) as source:
        check_vacant(
            source,
            places + (recipe_places if args.recipe else []),
            overwrite=args.overwrite,
            remedy="To add a second fit, pass --key-added. ",
        )
        data = read_training_data(source, args)
        adata, options = data.adata, data.options | given(args, ["n_comps", "key_added", "dtype"])
        console.step(f"Fitting {adata.n_obs:,} cells")
        with source.streaming():
            tl.stable_pca(adata, **options)
        entries = {(group, key): getattr(adata, group)[key] for group, key in places}
        uns = adata.uns[keys.uns]
        if (full := data.preprocessed) is not None:
            entries["obsm", keys.obsm] = _embed_all_cells(full, adata, args)
            additions = (full.adata.X, full.kept_cells, full.variable_genes)
            entries |= dict(zip(recipe_places, additions, strict=True))
            uns["params"]["layer"] = lognorm_layer
            uns["recipe"] = _normalization(full)
        warn_of_stale_layouts(keys, source.names_in("obsm"))
        console.step(f"Writing {args.output}")
        output.write(partial(write_copy, source, entries))

    summary = fit_summary(uns)
    columns = {"weight": ".3f", "explained_variance": "#.5g"}
    console.result(f"{batch_table(summary['batches'], columns)}\n\n{certificate(summary)}")
    added = f"Saved {args.output} with obsm[{keys.obsm!r}]"
    if args.recipe:
        added += f". X is unchanged; plot genes from layers[{lognorm_layer!r}]"
    console.result(added)
    console.summary({"output": str(args.output), "key": keys.uns, **summary})


def _embed_all_cells(full: Preprocessed, fitted: AnnData, args: Namespace) -> Array:
    """Give coordinates also to the cells that the recipe kept out of the fit."""
    key = Keys.of(args.key_added).obsm
    if full.kept_cells.all():
        return np.asarray(fitted.obsm[key])
    tl.project(full.adata, fitted, key=args.key_added)
    embedding = np.asarray(full.adata.obsm[key])
    if args.center == "batch":  # on the mean of the fitted cells, not of all
        codes = read_batches(full.adata, args.batch_key).codes
        for code in np.unique(codes[full.kept_cells]):
            members = codes == code
            embedding[members] -= embedding[members & full.kept_cells].mean(axis=0, dtype=float)
    embedding[full.kept_cells] = fitted.obsm[key]
    return embedding


def _normalization(full: Preprocessed) -> dict[str, Any]:
    """Record what `stablepca project` needs to treat new counts in the same way."""
    counted = full.adata.var_names[full.kept_genes].to_numpy(dtype=object)
    return {"target_sum": float(full.target_sum), "counted_genes": counted}
