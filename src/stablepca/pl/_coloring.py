"""What to colour cells by. Scanpy would change `adata` to read it, and cannot read a lazy one."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import chain, compress, cycle, islice
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._cells.columns import Batches, column, label_text, says_unknown
from .._checks import UnknownKeyError, unknown_choice
from .._store.fits import transferred_keys
from .._store.pca import previews_scanpy_2
from .._store.reading import read_expression, read_var
from .._types import Array
from ..mapping.labels import UNKNOWN_COLOR
from ..moments.embedding import embed
from ..moments.sources import open_source

# From the palette of Okabe and Ito, which suits colour-blind readers.
BLUE, ORANGE, VERMILION = "#0072b2", "#e69f00", "#d55e00"
# Cells in the background are light, so that "Unknown" cells show on top of them.
GREY = "#d3d3d3"
_IN_PLACE_OF_GREYS = ("#393b79", "#843c39", "#637939")

# A query's transferred columns are named `f"{label_key}_{part}"`.
_TITLES = {
    "predicted": "Predicted {}",
    "accepted": "Accepted {}",
    "majority": "Commonest {} in each cluster",
    "probability": "Probability that the {} is right",
    "confidence": "Confidence in the {}",
    "reason": "Whether the {} was accepted",
}
# The parts that hold the reference's labels, and those that run from 0 to 1.
_LABEL_PARTS, SCORE_PARTS = ("predicted", "accepted", "majority"), ("probability", "confidence")


@dataclass(frozen=True)
class Coloring:
    """A number for each cell, or with `labels` an index into them, which is −1 for none."""

    title: str
    values: Array
    labels: list[str] | None = None
    colors: Sequence[Any] = ()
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
    values = column(adata.obs, name, "color")
    if values.dtype.kind not in "iuf" or name in batch_key:
        return read_groups(adata, [name], reference=reference)
    numbers = values.to_numpy(dtype=float, na_value=np.nan)
    if split_column(adata, name)[1] in SCORE_PARTS and not ((numbers < 0) | (numbers > 1)).any():
        return Coloring(_title(adata, name), numbers, is_score=True)
    return Coloring(name, numbers)


def read_groups(
    adata: AnnData, names: Sequence[str], what: str = "color", reference: AnnData | None = None
) -> Coloring:
    """Cross `obs` columns, labelled as a fit labels its batches. Unused categories drop out."""
    groups = Batches.crossing(_factor(column(adata.obs, name, what)) for name in names)
    codes, labels = groups.codes, list(groups.labels)
    if len(names) > 1:
        return Coloring(" | ".join(names), codes, labels, default_colors(len(labels)))
    palette = _palette(adata, names[0], reference)
    return Coloring(_title(adata, names[0]), codes, labels, [palette[label] for label in labels])


def split_column(adata: AnnData, name: str) -> tuple[str, str]:
    """Return a transferred column's label key and its part. Any other has no part."""
    label_key, _, part = name.rpartition("_")
    is_transferred = part in _TITLES and label_key in transferred_keys(adata)
    return (label_key, part) if is_transferred else (name, "")


def _title(adata: AnnData, name: str) -> str:
    label_key, part = split_column(adata, name)
    return _TITLES[part].format(label_key.replace("_", " ")) if part else name


def _palette(adata: AnnData, name: str, reference: AnnData | None = None) -> dict[str, Any]:
    """Colour every category of a column. Transferred labels keep the reference's colours."""
    labels = [label_text(each) for each in _factor(column(adata.obs, name, "color")).categories]
    given = dict(zip(labels, stored_colors(adata, name, len(labels)), strict=False))
    label_key, part = split_column(adata, name)
    label_key, theirs = label_key if part in _LABEL_PARTS else name, {}
    if reference is not None and label_key in list(reference.obs.columns):
        theirs = _palette(reference, label_key)
    elif label_key in transferred_keys(adata) and part != "predicted" and (part or not given):
        theirs = _palette(adata, f"{label_key}_predicted")  # with all the reference's categories
    return _label_colors(labels, theirs if theirs.keys() & set(labels) else given)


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


def stored_colors(adata: AnnData, name: str, n_categories: int) -> list[Any]:
    """Return scanpy's palette for a column, unless it no longer fits."""
    from matplotlib.colors import is_color_like

    stored = adata.uns.get(f"{name}_colors", [])
    if not isinstance(stored, list | tuple):
        stored = np.atleast_1d(np.asarray(stored)).tolist()  # `read_lazy` leaves a Dask array
    return list(stored) if len(stored) >= n_categories and all(map(is_color_like, stored)) else []


def _expression(
    adata: AnnData, gene: str, layer: str | None, use_raw: bool | None, gene_symbols: str | None
) -> Array:
    """Look in `.raw` first, as scanpy does, and then in X."""
    tries_both = use_raw is None and layer is None and adata.raw is not None
    choices = list(adata.obs.columns)
    for in_raw in [True, False] if tries_both else [bool(use_raw)]:
        var = read_var(adata, in_raw)
        names = var.index
        if gene_symbols is not None and gene not in names:
            if gene_symbols not in var:  # it may have been added after `.raw` was set
                var = read_var(adata).groupby(level=0).first().reindex(names)
            names = pd.Index(column(var, gene_symbols, "`var` column").astype(str))
        if len(positions := np.flatnonzero(names == gene)) > 1:
            raise ValueError(
                f"{len(positions)} genes are named {gene!r}. Name one by its ID, or run "
                "`adata.var_names_make_unique()`."
            )
        if len(positions):  # an embedding on one gene streams it from any kind of matrix
            source = open_source(read_expression(adata, layer, in_raw)[0], positions)
            batches, center = np.zeros(adata.n_obs, np.int32), np.zeros((1, 1))
            values = embed(source, batches, center, np.eye(1), float, np.array([gene]))
            return np.asarray(values)[:, 0]
        choices += list(names)
    raise UnknownKeyError(unknown_choice("`obs` column or gene", gene, dict.fromkeys(choices)))


def scanpy_plots() -> Any:
    """Return the module of scanpy's matplotlib plots."""
    import scanpy as sc

    return sc.pl.legacy if previews_scanpy_2() else sc.pl


def default_colors(count: int) -> list[Any]:
    """Return the colours that scanpy gives so many groups, but no grey, which means "Unknown"."""
    from matplotlib import rcParams
    from matplotlib.colors import to_rgb

    named = scanpy_plots().palettes
    own = rcParams["axes.prop_cycle"].by_key().get("color", [])
    fitting = (each for each in (own, named.default_20, named.default_28) if len(each) >= count)
    spare = iter(_IN_PLACE_OF_GREYS)
    palette = [
        next(spare, color) if len(set(to_rgb(color))) == 1 else color
        for color in next(fitting, named.default_102)
    ]
    return list(islice(cycle(palette), count))


def _label_colors(labels: Sequence[str], given: Mapping[str, Any]) -> dict[str, Any]:
    """Colour "Unknown" and its like grey, and other labels as `given` or in colours still free.

    "Unknown" takes no turn in the palette, so adding it changes no other label's colour.
    """
    from matplotlib.colors import to_hex

    every = [*labels, *given]
    unknown = set(compress(every, says_unknown(every, of_types=False)))
    new = [label for label in labels if label not in unknown and label not in given]
    taken = {to_hex(color) for label, color in given.items() if label not in unknown}
    palette = default_colors(len(taken) + len(new))
    free = chain((color for color in palette if to_hex(color) not in taken), palette)
    colors = {**given, **dict(zip(new, free, strict=False))}
    return {label: UNKNOWN_COLOR if label in unknown else colors[label] for label in labels}


def final_labels(adata: AnnData, label_key: str) -> str:
    """Name the column that can say "Unknown", or the predictions of a query that lacks it."""
    accepted = f"{label_key}_accepted"
    return accepted if accepted in list(adata.obs.columns) else f"{label_key}_predicted"
