"""`stablepca project`."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
from anndata import AnnData

from ... import tl
from ..._anndata.stored import read_fit
from ..._anndata.writing import warn_of_stale_layouts
from ...pp._counts import read_counts
from .._console import Console
from .._counts import DEFAULT_TARGET_SUM, log_normalized
from .._parser import given
from ..files.copying import check_vacant, write_copy
from ..files.opening import open_input
from ..files.replacing import ANNDATA, Output, staged


def run(args: Namespace, console: Console) -> None:
    """Embed the query, and write it with the embedding added."""
    inputs = [args.query, args.reference]
    output = Output(args.output, ANNDATA, overwrite=args.overwrite, inputs=inputs)
    with open_input(args.reference) as stored:
        reference = stored.fits()
    fit = read_fit(reference, args.key)
    with staged(output), open_input(args.query) as source:
        replaces_reference = args.output.exists() and args.output.samefile(args.reference)
        if replaces_reference and not args.query.samefile(args.reference):
            raise ValueError(f"The output {args.output} is the reference. Choose another name.")
        place = ("obsm", fit.keys.obsm)
        check_vacant(source, [place], overwrite=args.overwrite)
        from_counts = "recipe" in fit.uns if args.recipe is None else args.recipe
        query, layer = source.cells(args.layer, in_memory=from_counts), args.layer
        if from_counts:
            query, layer = _normalized(query, layer, fit.uns.get("recipe")), None
        options = given(args, ["key", "batch_key", "missing_genes"])
        with source.streaming():
            tl.project(query, reference, layer=layer, **options)
        embedding = np.asarray(query.obsm[fit.keys.obsm])
        warn_of_stale_layouts(fit.keys, source.names_in("obsm"))
        console.step(f"Writing {args.output}")
        output.write(partial(write_copy, source, {place: embedding}))

    n_cells, n_comps = embedding.shape
    console.result(f"Embedded {n_cells:,} cells in {n_comps} components: obsm[{place[1]!r}]")
    console.summary(
        {
            "output": str(args.output),
            "key": fit.keys.uns,
            "n_cells": n_cells,
            "n_comps": n_comps,
            "n_missing_genes": len(set(fit.genes).difference(query.var_names)),
            "recipe": from_counts,
        }
    )


def _normalized(query: AnnData, layer: str | None, recipe: Mapping[str, Any] | None) -> AnnData:
    """Normalise counts as the reference's were; over all genes, if that was not recorded."""
    try:
        counts = read_counts(query, layer)
    except ValueError as error:
        raise ValueError(f"{error} To project the values as they are, pass --no-recipe.") from error
    counted, target_sum = np.ones(query.n_vars, bool), DEFAULT_TARGET_SUM
    if recipe is not None:
        counted, target_sum = query.var_names.isin(recipe["counted_genes"]), recipe["target_sum"]
    return AnnData(log_normalized(counts, counted, target_sum), obs=query.obs, var=query.var)
