"""`pl.audit`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from anndata import AnnData

from .. import tl
from .._checks import check_count
from ._colors import BLUE, GREY, VERMILION
from ._figure import TEXT_SIZE, AxesLike, Drawn, Panels, Save, name_axes, name_rows
from ._labels import readable, write

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COLUMNS = {
    "n_cells",
    "mixing_before",
    "mixing",
    "purity_before",
    "purity",
    "merged",
    "merged_with",
}
_DARK_GREY = "#666666"


def audit(
    adata: AnnData | pd.DataFrame,
    batch_key: str | Sequence[str] | None = None,
    label_key: str | None = None,
    *,
    embedding: str | None = None,
    max_types: int | None = 40,
    ax: AxesLike = None,
    show: bool | None = None,
    save: Save = None,
    return_fig: bool = False,
) -> Drawn:
    """Plot each cell type's mixing and purity, in PCA and in an embedding, and name its merges.

    Parameters
    ----------
    adata
        The cells, or the table that :func:`stablepca.tl.audit` returned for them.
    batch_key, label_key, embedding
        As for :func:`stablepca.tl.audit`. Leave them out with a table.
    max_types
        Show at most this many: the merged types first, then the least mixed. `None` shows all.
    ax, show, save, return_fig
        As for :func:`umap`.

    Returns
    -------
    Figure, list of Axes or None
        The figure if `return_fig`; otherwise the two axes, unless they were shown.

    Examples
    --------
    >>> import stablepca as spc
    >>> adata = spc.datasets.pbmc68k_protocols()
    >>> spc.tl.stable_pca(adata, "batch", 20, integrate=True)
    >>> [ax.get_title() for ax in spc.pl.audit(adata, "batch", "cell_type", show=False)]
    ['Did its batches mix?', 'Did it stay itself?']
    """
    if max_types is not None:
        check_count("max_types", max_types)
    table = _table(adata, batch_key, label_key, embedding)
    shown = table.sort_values(["merged", "mixing"], ascending=[False, True])[:max_types]
    markers = shown["markers"] if "markers" in shown else [""] * len(shown)
    names = [f"{n}: {genes}" if genes else n for n, genes in zip(shown.index, markers, strict=True)]
    rows = [f"{name} ({n:,})" for name, n in zip(readable(names), shown["n_cells"], strict=True)]
    [title] = readable([table.attrs.get("embedding", "Embedding")])

    size = (2.4, max(0.21 * len(shown), 0.8))
    with Panels("audit", ax, 2, n_columns=2, size=size, save=save) as panels:
        left, right = panels.axes
        _draw_changes(left, shown, "mixing", rows, "too few in other batches")
        _draw_changes(right, shown, "purity", [""] * len(rows), "too few cells")
        _name_partners(right, shown)
        cut = f"\n{len(shown):,} of {len(table):,} are shown" * (len(shown) < len(table))
        flattered = "\nFlattered: these labels guided the fit" * bool(table.attrs.get("flattered"))
        name_axes(left, x=f"Mixing: ○ PCA, ● {title}{cut}", title="Did its batches mix?")
        name_axes(right, x=f"Purity: ○ PCA, ● {title}{flattered}", title="Did it stay itself?")
    return panels.finish(show, return_fig)


def _table(
    adata: AnnData | pd.DataFrame,
    batch_key: str | Sequence[str] | None,
    label_key: str | None,
    embedding: str | None,
) -> pd.DataFrame:
    if not isinstance(adata, pd.DataFrame):
        if batch_key is None:
            raise TypeError("Pass `batch_key`, the `obs` column of batch labels.")
        return tl.audit(adata, batch_key, label_key, embedding=embedding)
    if adata.empty or not set(adata.columns) >= _COLUMNS:
        raise ValueError("Pass a table from `stablepca.tl.audit`, with at least one of its rows.")
    if not (batch_key is None and label_key is None and embedding is None):
        raise ValueError(
            "A table is drawn as it is. Omit `batch_key`, `label_key` and `embedding`."
        )
    return adata


def _draw_changes(ax: Axes, table: pd.DataFrame, score: str, rows: list[str], gap: str) -> None:
    """Draw a line from each type's score in PCA to its score in the embedding."""
    before, after = table[f"{score}_before"].to_numpy(), table[score].to_numpy()
    places, colors = np.arange(len(table)), np.where(table["merged"], VERMILION, BLUE)
    ax.set_axisbelow(True)
    ax.grid(True, axis="y", color=GREY, linewidth=0.4)
    ax.hlines(places, before, after, colors=list(colors), linewidth=1.5)
    ax.scatter(before, places, s=26, facecolors="white", edgecolors=_DARK_GREY, zorder=3)
    ax.scatter(after, places, s=26, c=colors, zorder=4)
    for place in places[np.isnan(after)]:
        note = ax.text(0.5, place, gap, ha="center", va="center", size=TEXT_SIZE - 1)
        note.set(color=_DARK_GREY, bbox={"color": "white", "pad": 1})
    # Mixing can exceed 1 by chance.
    ax.set_xlim(-0.04, np.nanmax([1, *before, *after]) + 0.04)
    ax.set_xticks([0, 0.5, 1], ["0", "0.5", "1"])
    name_rows(ax, rows)


def _name_partners(ax: Axes, table: pd.DataFrame) -> None:
    for place in np.flatnonzero(table["merged"]):
        text = ax.annotate(
            "",
            (1.02, place),
            xycoords=ax.get_yaxis_transform(),
            va="center",
            size=TEXT_SIZE,
            color=VERMILION,
        )
        write([text], [f"merged with {readable([table['merged_with'].iloc[place]])[0]}"])
