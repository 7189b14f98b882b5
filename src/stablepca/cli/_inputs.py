"""From a command's arguments to the cells that it works on."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import pandas as pd
from anndata import AnnData

from .. import _messages
from .._cells.columns import column, column_names, read_batches
from .._files.opening import open_anndata
from .._store.fits import Keys
from .._store.reading import Default, Features, read_matrix
from ..fitting.options import FitOptions
from ..preprocessing.recipe import Preprocessed, preprocess, with_genes_of_raw
from ..reading.listing import list_samples
from ..reading.samples import read_samples
from ._arguments import RECIPE_OPTIONS, given

# The arguments that name columns of the input's `obs`.
_COLUMNS = ("batch_key", "condition_key", "guide_key", "covariate_keys", "cluster_key", "label_key")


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

    # The labels of `project` are the reference's.
    for argument in _COLUMNS[:-1] if args.command == "project" else _COLUMNS:
        if names := getattr(args, argument, None):
            found = spelt(names) if isinstance(names, str) else list(map(spelt, names))
            setattr(args, argument, found)


def check_vacant(
    adata: AnnData, places: Iterable[tuple[str, str]], args: Namespace, remedy: str = ""
) -> None:
    """Refuse, before the work, to write over entries that the input has already."""
    taken = ", ".join(f"{slot}[{key!r}]" for slot, key in places if key in getattr(adata, slot))
    if taken and not args.overwrite:
        raise ValueError(
            f"The input already has {taken}. {remedy}To replace what is there in the output, pass "
            "--overwrite."
        )
    if taken:
        _messages.warn(f"The output replaces the input's {taken}.")


@dataclass(frozen=True)
class TrainingData:
    """The cells to fit, and keywords for `tl.stable_pca` or `tl.evaluate`."""

    adata: AnnData
    options: dict[str, Any]
    preprocessed: Preprocessed | None = None


def read_training_data(adata: AnnData, args: Namespace, labels: list[str]) -> TrainingData:
    """Choose the matrix, and preprocess it if asked to. Wrong names are refused first."""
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
    if args.recipe:  # which may drop the cells that have no batch
        kept = (done := normalised(adata, args)).kept()
        # What scanpy keeps in `uns` about the columns: colours, and how clusters were found.
        notes = ("neighbors", *(f"{name}{end}" for name in adata.obs for end in ("", "_colors")))
        kept.uns = {name: adata.uns[name] for name in notes if name in adata.uns} | dict(kept.uns)
        return TrainingData(kept, options | {"mask_var": done.variable_genes}, done)

    adata = with_genes_of_raw(adata, may_lose=True) if args.use_raw else adata
    read_batches(adata, args.batch_key)
    mask_var = None if args.all_genes else args.mask_var or Default.HIGHLY_VARIABLE
    Features.find(adata, args.layer, args.obsm, mask_var)
    if args.obsm is None:
        read_matrix(adata, args.layer)
    return TrainingData(adata, options | given(args, ["layer", "obsm"]) | {"mask_var": mask_var})


def normalised(adata: AnnData, args: Namespace) -> Preprocessed:
    """Do what `--recipe` and its options ask for."""
    steps = given(args, [*RECIPE_OPTIONS, "layer", "use_raw"])
    if steps.pop("genes_by_batch", False):
        steps["batch_key"] = args.batch_key
    return preprocess(adata, **steps, replaces_counts=False)


def lognorm_layer(keys: Keys) -> str:
    """Name the layer in which `--recipe` leaves the log-normalised values."""
    return f"{keys.uns}_lognorm"
