"""What `fit` and `evaluate` share: from the arguments to the cells and options of a fit."""

from __future__ import annotations

from argparse import Namespace
from dataclasses import dataclass, fields
from typing import Any

from anndata import AnnData

from .._anndata.reading import Default, column, read_batches, read_mask
from ..fitting.options import FitOptions
from ._counts import Preprocessed, preprocess
from ._parser import RECIPE_OPTIONS, given
from .files.reading import Input


@dataclass(frozen=True)
class TrainingData:
    """The cells to fit, and keywords for `tl.stable_pca` or `tl.evaluate`."""

    adata: AnnData
    options: dict[str, Any]
    preprocessed: Preprocessed | None


def read_training_data(source: Input, args: Namespace) -> TrainingData:
    """Read the cells, and preprocess them if asked to."""
    options = given(args, [each.name for each in fields(FitOptions)])
    FitOptions(**options)  # refuses a bad option before the slow part
    options["batch_key"] = args.batch_key[0] if len(args.batch_key) == 1 else args.batch_key
    adata = source.cells(args.layer, in_memory=args.recipe)
    if not args.recipe:
        read_batches(adata, args.batch_key)  # so that a wrong key is all that gets printed
        mask_var = None if args.all_genes else args.mask_var or Default.HIGHLY_VARIABLE
        read_mask(adata, mask_var)
        return TrainingData(adata, options | {"mask_var": mask_var, "layer": args.layer}, None)

    for name in args.batch_key:  # cells that the recipe leaves out need no label
        column(adata.obs, name, "batch key")
    result = preprocess(adata, args.layer, given(args, RECIPE_OPTIONS))
    return TrainingData(result.kept(), options | {"mask_var": result.variable_genes}, result)
