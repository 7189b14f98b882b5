"""What to colour cells by: groups with their palette, or numbers."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from anndata import AnnData

from .._anndata import reading
from .._anndata.stored import StoredFit
from .._checks import UnknownKeyError, unknown_choice
from .._types import Array
from ..fitting.batches import cross, label_text, labels_of
from ..moments.embedding import embed
from ..moments.sources import open_source
from ._palette import distinct_colors

Palette: TypeAlias = Sequence[Any] | Mapping[Any, Any] | None


@dataclass(frozen=True)
class Groups:
    """Each cell's group, as an index into `labels` and `colors`; −1 where it has none."""

    title: str
    codes: Array
    labels: list[str]
    colors: list[Any]
    is_users_palette: bool

    def colors_of(self, chosen: Sequence[int] | Array) -> list[Any]:
        """Colour some groups: as the user did, or afresh, since a few of many may look alike."""
        if self.is_users_palette:
            return [self.colors[group] for group in chosen]
        return distinct_colors(len(chosen))


@dataclass(frozen=True)
class Numbers:
    """A number for each cell; NaN where it has none."""

    title: str
    values: Array


def read_coloring(
    fit: StoredFit, name: str | None, layer: str | None, palette: Palette
) -> Groups | Numbers:
    """Read an `obs` column or a gene; for `None`, the fit's batches."""
    adata, batch_key = fit.adata, fit.batch_key if fit.uns else []
    if name is None:
        if not batch_key:
            raise ValueError("These cells have no fit of their own to name batches. Pass `color`.")
        return read_groups(adata, batch_key, palette)
    if not isinstance(name, str):
        raise TypeError(f"`color` takes names of `obs` columns or genes, not {name!r:.80}.")
    if name not in list(adata.obs.columns):
        return Numbers(name, _expression(adata, name, layer))
    values = reading.column(adata.obs, name, "color")
    if values.dtype.kind not in "iuf" or name in batch_key:
        return read_groups(adata, [name], palette)
    return Numbers(name, values.to_numpy(dtype=float, na_value=np.nan))


def read_groups(adata: AnnData, names: Sequence[str], palette: Palette = None) -> Groups:
    """Cross `obs` columns, labelled as a fit labels its batches. Unused categories drop out."""
    factors = [_factor(reading.column(adata.obs, name, "color")) for name in names]
    known = np.all([factor.codes >= 0 for factor in factors], axis=0)
    factors = [factor[known] for factor in factors]
    codes = np.full(adata.n_obs, -1)
    codes[known], first_cells = cross(factors)
    labels, used = labels_of(factors, first_cells), factors[0].codes[first_cells]

    stored = len(names) == 1 and _stored_colors(adata, names[0], len(factors[0].categories))
    colors = [stored[category] for category in used] if stored else distinct_colors(len(labels))
    colors = _overridden(colors, labels, palette)
    return Groups(" | ".join(names), codes, labels, colors, bool(stored) or palette is not None)


def _factor(values: pd.Series) -> pd.Categorical:
    factor = pd.Categorical(values)
    if isinstance(values.dtype, pd.CategoricalDtype) or values.dtype.kind in "biuf":
        return factor

    def natural(label: object) -> list[Any]:  # scanpy's order, which its palettes follow
        parts = re.split(r"(\d+)", str(label))
        return [int(part) if index % 2 else part for index, part in enumerate(parts)]

    return factor.reorder_categories(sorted(factor.categories, key=natural))


def _stored_colors(adata: AnnData, name: str, n_categories: int) -> list[Any] | None:
    """Return scanpy's palette for a column, unless it no longer fits."""
    from matplotlib.colors import is_color_like

    stored = adata.uns.get(f"{name}_colors", [])
    if not isinstance(stored, list | tuple):
        stored = np.atleast_1d(np.asarray(stored)).tolist()  # `read_lazy` leaves a Dask array
    colors = list(stored)
    return colors if len(colors) >= n_categories and all(map(is_color_like, colors)) else None


def _overridden(colors: list[Any], labels: list[str], palette: Palette) -> list[Any]:
    from matplotlib.colors import is_color_like

    if palette is None:
        return colors
    given = list(palette.values() if isinstance(palette, Mapping) else palette)
    if isinstance(palette, str) or not all(map(is_color_like, given)):
        raise ValueError(
            f"`palette` must be a list of colours, or map labels to colours, not {palette!r:.80}."
        )
    if isinstance(palette, Mapping):
        by_label = {label_text(label): color for label, color in palette.items()}
        return [by_label.get(label, color) for label, color in zip(labels, colors, strict=True)]
    if len(given) < len(labels):
        raise ValueError(f"`palette` has {len(given)} colours for {len(labels)} groups. Add more.")
    return given[: len(labels)]


def _expression(adata: AnnData, gene: str, layer: str | None) -> Array:
    positions = np.flatnonzero(adata.var_names == gene)
    if len(positions) == 0:
        choices = [*adata.obs.columns, *adata.var_names]
        raise UnknownKeyError(unknown_choice("`obs` column or gene", gene, choices))
    if len(positions) > 1:
        raise ValueError(
            f"{len(positions)} genes are named {gene!r}. Run `adata.var_names_make_unique()`."
        )
    # An embedding on one gene streams that column from any kind of matrix.
    source = open_source(reading.read_matrix(adata, layer), positions)
    batches, center = np.zeros(adata.n_obs, np.int32), np.zeros((1, 1))
    return np.asarray(embed(source, batches, center, np.eye(1), float, np.array([gene])))[:, 0]
