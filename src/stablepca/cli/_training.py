"""What `fit` and `evaluate` share: from the arguments to the cells and options of a fit."""

from __future__ import annotations

from argparse import Namespace
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from anndata import AnnData

from .._store.reading import Default, Features, column, read_batches, read_expression
from ..fitting.options import FitOptions
from ..mapping.normalization import COUNTS
from ..mapping.recipe import Preprocessed, preprocess
from .arguments.parser import RECIPE_OPTIONS, given
from .files.reading import Input


@dataclass(frozen=True)
class TrainingData:
    """The cells to fit, and keywords for `tl.stable_pca` or `tl.evaluate`."""

    adata: AnnData
    options: dict[str, Any]
    preprocessed: Preprocessed | None = None


def read_training_data(source: Input, args: Namespace, labels: list[str]) -> TrainingData:
    """Read the cells, and preprocess them if asked to. Wrong names are refused first."""
    options = given(args, [each.name for each in fields(FitOptions)])
    # `evaluate` may integrate through its methods, and then checks the two columns' use itself.
    integrates = "integrated" in (getattr(args, "methods", None) or ())
    checked = FitOptions.from_keywords(
        options | {"integrate": options.get("integrate") or integrates}
    )
    if len(checked.condition_columns) == 1:
        options["condition_key"] = checked.condition_columns[0]
    options["batch_key"] = args.batch_key
    adata = source.cells(args.layer, use_raw=args.use_raw, obsm=args.obsm, in_memory=args.recipe)
    guides = [] if checked.guide_key is None else [checked.guide_key]
    named = {"label": labels, "condition": checked.condition_columns, "guide": guides}
    for what, names in named.items():
        for name in names:
            column(adata.obs, name, f"{what} key")
    if args.recipe:
        # Only the names: cells that the recipe leaves out need no label.
        for name in np.atleast_1d(args.batch_key).tolist():
            column(adata.obs, name, "batch key")
        steps = given(args, [*RECIPE_OPTIONS, "layer", "use_raw"])
        if steps.pop("genes_by_batch", False):
            steps["batch_key"] = args.batch_key
        if args.layer != COUNTS:  # or the recipe would refuse to overwrite it
            adata.layers.pop(COUNTS, None)
        with source.streaming():
            done = preprocess(adata, **steps)
        return TrainingData(done.kept(), options | {"mask_var": done.variable_genes}, done)

    if args.use_raw:
        matrix, var = read_expression(adata, None, True)
        var = adata.var if var.index.equals(adata.var_names) else var
        adata = AnnData(matrix, obs=adata.obs, var=var)
    read_batches(adata, args.batch_key)
    mask_var = None if args.all_genes else args.mask_var or Default.HIGHLY_VARIABLE
    Features.find(adata, args.layer, args.obsm, mask_var)
    return TrainingData(adata, options | given(args, ["layer", "obsm"]) | {"mask_var": mask_var})
