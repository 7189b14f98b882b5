"""What to colour cells by. Scanpy would change `adata` to read it, and cannot read a lazy one."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._anndata import reading
from .._checks import UnknownKeyError, unknown_choice
from .._types import Array
from ..fitting.batches import cross, label_text, labels_of
from ..moments.embedding import embed
from ..moments.sources import open_source
from ._colors import default_colors, label_colors
from ._transferred import Transferred, transferred_keys


@dataclass(frozen=True)
class Coloring:
    """A number for each cell, or with `labels` an index into them, which is −1 for none."""

    title: str
    values: Array
    labels: list[str] | None = None
    colors: list[Any] | None = None
    """One for each label."""
    is_score: bool = False
    """Whether the numbers are on a scale from 0 to 1, whatever their own range."""


def read_coloring(
    adata: AnnData, name: Any, batch_key: list[str], reference: AnnData | None = None, **genes: Any
) -> Coloring:
    """Read an `obs` column or a gene; for `None`, the batches."""
    if name is None:
        if not batch_key:
            raise ValueError("These cells have no fit of their own to name batches. Pass `color`.")
        return read_groups(adata, batch_key)
    if not isinstance(name, str):
        raise TypeError(f"`color` takes names of `obs` columns or genes, not {name!r:.80}.")
    if name not in list(adata.obs.columns):
        return Coloring(name, _expression(adata, name, **genes))
    values = reading.column(adata.obs, name, "color")
    if values.dtype.kind not in "iuf" or name in batch_key:
        return read_groups(adata, [name], reference=reference)
    numbers = values.to_numpy(dtype=float, na_value=np.nan)
    column = Transferred.of(adata, name)
    if column and column.is_score and not ((numbers < 0) | (numbers > 1)).any():
        return Coloring(column.title, numbers, is_score=True)
    return Coloring(name, numbers)


def read_groups(
    adata: AnnData, names: Sequence[str], what: str = "color", reference: AnnData | None = None
) -> Coloring:
    """Cross `obs` columns, labelled as a fit labels its batches. Unused categories drop out."""
    factors = [_factor(reading.column(adata.obs, name, what)) for name in names]
    known = np.all([factor.codes >= 0 for factor in factors], axis=0)
    factors = [factor[known] for factor in factors]
    codes = np.full(adata.n_obs, -1)
    codes[known], first_cells = cross(factors)
    labels = labels_of(factors, first_cells)
    if len(names) > 1:
        return Coloring(" | ".join(names), codes, labels, default_colors(len(labels)))
    palette, column = _palette(adata, names[0], reference), Transferred.of(adata, names[0])
    title = column.title if column else names[0]
    return Coloring(title, codes, labels, [palette[label] for label in labels])


def _palette(adata: AnnData, name: str, reference: AnnData | None = None) -> dict[str, Any]:
    """Colour every category of a column. Transferred labels keep the reference's colours."""
    labels = [
        label_text(each) for each in _factor(reading.column(adata.obs, name, "color")).categories
    ]
    given = dict(zip(labels, stored_colors(adata, name, len(labels)) or [], strict=False))
    column = Transferred.of(adata, name)
    label_key = column.label_key if column and column.is_label else name
    predicted, theirs = f"{label_key}_predicted", {}
    if reference is not None and label_key in list(reference.obs.columns):
        theirs = _palette(reference, label_key)
    elif label_key in transferred_keys(adata) and name != predicted and (column or not given):
        theirs = _palette(adata, predicted)  # which has all of the reference's categories
    return label_colors(labels, theirs if theirs.keys() & set(labels) else given)


def chosen_groups(groups: Any, colorings: Sequence[Coloring]) -> list[str] | None:
    """Turn `groups` into labels. Scanpy would draw an unknown one as a panel of grey cells."""
    if groups is None:
        return None
    known = [label for each in colorings for label in each.labels or []]
    chosen = [label_text(each) for each in ([groups] if np.isscalar(groups) else groups)]
    if unknown := [label for label in chosen if label not in known]:
        raise ValueError(unknown_choice("group", unknown[0], known))
    return chosen


def _factor(values: pd.Series) -> pd.Categorical:
    from natsort import natsorted

    factor = pd.Categorical(values)
    if isinstance(values.dtype, pd.CategoricalDtype) or values.dtype.kind in "biuf":
        return factor
    return factor.reorder_categories(natsorted(factor.categories, key=str))  # as scanpy would


def stored_colors(adata: AnnData, name: str, n_categories: int) -> list[Any] | None:
    """Return scanpy's palette for a column, unless it no longer fits."""
    from matplotlib.colors import is_color_like

    stored = adata.uns.get(f"{name}_colors", [])
    if not isinstance(stored, list | tuple):
        stored = np.atleast_1d(np.asarray(stored)).tolist()  # `read_lazy` leaves a Dask array
    colors = list(stored)
    return colors if len(colors) >= n_categories and all(map(is_color_like, colors)) else None


def _expression(
    adata: AnnData, gene: str, layer: str | None, use_raw: bool | None, gene_symbols: str | None
) -> Array:
    """Look in `.raw` first, as scanpy does, and then in X."""
    tries_both = use_raw is None and layer is None and adata.raw is not None
    choices = list(adata.obs.columns)
    for in_raw in [True, False] if tries_both else [bool(use_raw)]:
        var = reading.read_var(adata, in_raw)
        names = var.index
        if gene_symbols is not None and gene not in names:
            if gene_symbols not in var:  # it may have been added after `.raw` was set
                var = reading.read_var(adata).groupby(level=0).first().reindex(names)
            names = pd.Index(reading.column(var, gene_symbols, "`var` column").astype(str))
        if len(positions := np.flatnonzero(names == gene)) > 1:
            raise ValueError(
                f"{len(positions)} genes are named {gene!r}. Name one by its ID, or run "
                "`adata.var_names_make_unique()`."
            )
        if len(positions):  # an embedding on one gene streams it from any kind of matrix
            source = open_source(reading.read_expression(adata, layer, in_raw)[0], positions)
            batches, center = np.zeros(adata.n_obs, np.int32), np.zeros((1, 1))
            return np.asarray(embed(source, batches, center, np.eye(1), float, np.array([gene])))[
                :, 0
            ]
        choices += list(names)
    raise UnknownKeyError(unknown_choice("`obs` column or gene", gene, dict.fromkeys(choices)))
