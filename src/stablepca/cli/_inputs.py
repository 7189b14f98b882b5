"""From a command's arguments to the cells that it works on."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, fields, replace
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from anndata import AnnData

from .. import _messages
from .._cells.columns import column, column_names, read_batches
from .._files.opening import open_anndata
from .._store.fits import fits_in
from .._store.reading import Default, Features, read_expression, read_matrix
from ..fitting.options import FitOptions
from ..preprocessing.counts import are_counts
from ..preprocessing.recipe import Preprocessed, ShallowCellsError, preprocess, with_genes_of_raw
from ..reading.listing import list_samples
from ..reading.samples import read_samples
from ..statistics.conditions import fitted_only
from ._arguments import RECIPE_OPTIONS, given

T = TypeVar("T")

# The arguments that name columns of the input's `obs`.
_COLUMNS = (
    "batch_key",
    "condition_key",
    "sample_key",
    "guide_key",
    "covariate_keys",
    "cluster_key",
)
# As is usual for integration, and as the benchmarks have it. The paper fits 1,000.
GENES_TO_INTEGRATE = 2000


@contextmanager
def open_cells(path: Path, args: Namespace) -> Iterator[AnnData]:
    """Open an h5ad or zarr, or else join the samples that `path` stands for.

    The joined X is the matrix that `args` chose, so they are changed to name no other.
    """
    if list_samples(path) is None:
        with open_anndata(path) as adata:
            yield adata
        return
    adata = read_samples(path, layer=args.layer, use_raw=args.use_raw, backed=True)
    args.layer, args.use_raw = None, False
    _respell(args, adata.obs.columns)
    yield adata


def _respell(args: Namespace, columns: pd.Index) -> None:
    """Let the arguments name a sheet's columns in any letter case."""
    by_lowercase = {name.lower(): name for name in columns}

    def spelt(name: str) -> str:
        return name if name in columns else by_lowercase.get(name.lower(), name)

    # Labels that are transferred are the reference's.
    for argument in _COLUMNS if args.command in ("project", "study") else (*_COLUMNS, "label_key"):
        if names := getattr(args, argument, None):
            found = spelt(names) if isinstance(names, str) else list(map(spelt, names))
            setattr(args, argument, found)


@dataclass(frozen=True)
class TrainingData:
    """The cells to fit, and keywords for `tl.stable_pca` or `tl.evaluate`."""

    adata: AnnData
    options: dict[str, Any]
    preprocessed: Preprocessed | None = None


def read_training_data(adata: AnnData, args: Namespace, labels: list[str]) -> TrainingData:
    """Choose the matrix, and preprocess it if it holds counts. Wrong names are refused first."""
    options = given(args, [each.name for each in fields(FitOptions)])
    # `evaluate` may integrate through its methods, and then checks these options' use itself.
    integrates = "integrated" in (getattr(args, "methods", None) or ())
    integrate = options.get("integrate") or integrates
    checked = FitOptions.from_keywords(options | {"integrate": integrate})
    if len(checked.condition_columns) == 1:
        options["condition_key"] = checked.condition_columns[0]
    options["batch_key"] = args.batch_key
    guides = [] if checked.guide_key is None else [checked.guide_key]
    named = {"label": labels, "condition": checked.condition_columns, "guide": guides}
    named["covariate"] = checked.covariate_columns
    named["batch"] = column_names("batch_key", args.batch_key)
    for what, names in named.items():
        for name in names:
            column(adata.obs, name, f"{what} key")
    mask_var = None if args.all_genes else args.mask_var or Default.HIGHLY_VARIABLE
    if needs_recipe(adata, args):  # which may drop the cells that have no batch
        done = normalised(adata, args, integrates=bool(integrate))
        if not isinstance(mask_var, Default):
            chosen = Features.find(done.adata, None, None, mask_var).positions
            done = replace(done, variable_genes=np.isin(np.arange(done.adata.n_vars), chosen))
        kept = done.kept()
        # What scanpy keeps in `uns` about the columns: colours, and how clusters were found.
        notes = ("neighbors", *(f"{name}{end}" for name in adata.obs for end in ("", "_colors")))
        kept.uns = {name: adata.uns[name] for name in notes if name in adata.uns} | dict(kept.uns)
        return TrainingData(kept, options | {"mask_var": done.variable_genes}, done)

    adata = with_genes_of_raw(adata, may_lose=True) if args.use_raw else adata
    read_batches(adata, args.batch_key)
    Features.find(adata, args.layer, args.obsm, mask_var)
    if args.obsm is None:
        read_matrix(adata, args.layer)
    return TrainingData(adata, options | given(args, ["layer", "obsm"]) | {"mask_var": mask_var})


def as_fitted(adata: AnnData, args: Namespace) -> AnnData:
    """Of an output of `fit`, take the cells that it kept, and point `args` to its values."""
    is_chosen = args.use_raw or given(args, ["layer", "obsm", "recipe", *RECIPE_OPTIONS])
    for fit in () if is_chosen else fits_in(adata).values():
        if fit.params.layer == fit.keys.lognorm and fit.params.layer in adata.layers:
            args.layer = fit.params.layer
            if args.command != "conditions":  # which tests all genes
                args.mask_var = args.mask_var or fit.keys.fitted
            return fitted_only(adata, fit.keys)
    return adata


def needs_recipe(adata: AnnData, args: Namespace) -> bool:
    """Tell whether to start from counts: if the user says so, or else if the values are counts."""
    if args.recipe is not None or getattr(args, "obsm", None):
        return bool(args.recipe)
    matrix = read_expression(adata, args.layer, args.use_raw)[0]
    return bool(given(args, RECIPE_OPTIONS)) or are_counts(matrix)


def normalised(adata: AnnData, args: Namespace, *, integrates: bool = False) -> Preprocessed:
    """Run the recipe. The output loses nothing."""
    steps = given(args, [*RECIPE_OPTIONS, "layer", "use_raw", "batch_key"])
    if not steps.pop("genes_by_batch", True):
        del steps["batch_key"]
    if integrates:
        steps.setdefault("n_top_genes", GENES_TO_INTEGRATE)
    return even_if_shallow(partial(preprocess, adata, **steps, replaces_counts=False))


def even_if_shallow(recipe: Callable[..., T]) -> T:
    """Keep all cells where the recipe's default filter would drop most, and so refuses."""
    try:
        return recipe()
    except ShallowCellsError:
        _messages.finding("Most cells have few genes, as in a panel, so all cells are used.")
        return recipe(min_genes=1)
