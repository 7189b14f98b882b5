"""`pl.umap`, `pl.tsne` and `pl.embedding_grid`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

import numpy as np
from anndata import AnnData

from .._anndata.stored import StoredFit, read_embedded
from .._checks import UnknownKeyError, check_choice, check_count, check_number, unknown_choice
from .._types import Array
from ..fitting.batches import label_text
from ._coloring import Groups, Numbers, Palette, read_coloring
from ._figure import AxesLike, Drawn, Panels
from ._scatter import Scatter

if TYPE_CHECKING:
    from matplotlib.colors import Colormap

Color: TypeAlias = str | Sequence[str | None] | None
LegendLoc: TypeAlias = Literal["right margin", "on data"] | None


def umap(
    adata: AnnData,
    color: Color = None,
    *,
    key: str | None = None,
    groups: Any = None,
    layer: str | None = None,
    palette: Palette = None,
    cmap: str | Colormap = "viridis",
    size: float | None = None,
    legend_loc: LegendLoc = "right margin",
    ncols: int = 2,
    ax: AxesLike = None,
    show: bool | None = None,
    return_fig: bool = False,
) -> Drawn:
    """Plot the layout of :func:`stablepca.tl.umap`, in one panel per colouring.

    Cells are drawn in a fixed random order, so that no batch hides the others. Those without a
    value are grey.

    Parameters
    ----------
    adata
        The cells, with their layout.
    color
        An `obs` column or a gene, or a list of them. `None` stands for the fit's batches.
    key
        The `key_added` of the fit.
    groups
        A label or a list of labels to draw in colour. The rest of their column is grey.
    layer
        Take genes from this layer in place of X.
    palette
        A list of colours, or `{label: colour}`. By default `uns[f"{color}_colors"]` if it
        exists, and otherwise colours that suit colour-blind readers.
    cmap
        The colour map for numbers.
    size
        The area of a dot in points². By default it follows the number of cells.
    legend_loc
        `"right margin"`, `"on data"`, or `None` for no legend.
    ncols
        The most panels in a row.
    ax
        Draw here: one Axes per panel.
    show
        Show the figure. By default `scanpy.settings.autoshow`.
    return_fig
        Return the figure, without showing it.

    Returns
    -------
    Figure, Axes, list of Axes or None
        The figure if `return_fig`; otherwise the axes, unless they were shown.

    Examples
    --------
    >>> import stablepca as spc
    >>> adata = spc.datasets.simulate_shared_subspace(3, n_cells=60)
    >>> spc.tl.stable_pca(adata, "batch", 3)
    >>> spc.tl.umap(adata)
    >>> spc.pl.umap(adata, show=False).get_title()
    'batch'
    """
    return _draw(
        adata, key, ["umap"], color, groups, layer, palette, cmap, size, legend_loc, ncols, ax
    ).finish(show, return_fig)


def tsne(
    adata: AnnData,
    color: Color = None,
    *,
    key: str | None = None,
    groups: Any = None,
    layer: str | None = None,
    palette: Palette = None,
    cmap: str | Colormap = "viridis",
    size: float | None = None,
    legend_loc: LegendLoc = "right margin",
    ncols: int = 2,
    ax: AxesLike = None,
    show: bool | None = None,
    return_fig: bool = False,
) -> Drawn:
    """Plot the layout of :func:`stablepca.tl.tsne`, in one panel per colouring.

    Parameters
    ----------
    adata, color, key, groups, layer, palette, cmap, size, legend_loc, ncols, ax, show, return_fig
        As for :func:`umap`.

    Returns
    -------
    Figure, Axes, list of Axes or None
        The figure if `return_fig`; otherwise the axes, unless they were shown.

    Examples
    --------
    >>> import stablepca as spc
    >>> adata = spc.datasets.simulate_shared_subspace(2, n_cells=60)
    >>> spc.tl.stable_pca(adata, "batch", 3)
    >>> spc.tl.tsne(adata)
    >>> spc.pl.tsne(adata, show=False).get_xlabel()
    't-SNE 1'
    """
    return _draw(
        adata, key, ["tsne"], color, groups, layer, palette, cmap, size, legend_loc, ncols, ax
    ).finish(show, return_fig)


def embedding_grid(
    adata: AnnData,
    color: Color = None,
    *,
    key: str | None = None,
    groups: Any = None,
    layer: str | None = None,
    palette: Palette = None,
    cmap: str | Colormap = "viridis",
    size: float | None = None,
    legend_loc: LegendLoc = "right margin",
    ax: AxesLike = None,
    show: bool | None = None,
    return_fig: bool = False,
) -> Drawn:
    """Plot t-SNE beside UMAP, in one row per colouring.

    Parameters
    ----------
    adata
        The cells, with the layouts of :func:`stablepca.tl.tsne` and :func:`stablepca.tl.umap`.
    color
        `obs` columns or genes. By default the fit's batches, and `"cell_type"` if it exists.
    key, groups, layer, palette, cmap, size, legend_loc, ax, show, return_fig
        As for :func:`umap`.

    Returns
    -------
    Figure, list of Axes or None
        The figure if `return_fig`; otherwise the axes row by row, unless they were shown.

    Examples
    --------
    >>> import stablepca as spc
    >>> adata = spc.datasets.simulate_shared_subspace(2, n_cells=60)
    >>> spc.tl.stable_pca(adata, "batch", 3)
    >>> spc.tl.tsne(adata)
    >>> spc.tl.umap(adata)
    >>> [ax.get_xlabel() for ax in spc.pl.embedding_grid(adata, show=False)]
    ['t-SNE 1', 'UMAP 1']
    """
    if color is None and "cell_type" in list(adata.obs.columns):
        color = [None, "cell_type"]
    return _draw(
        adata, key, ["tsne", "umap"], color, groups, layer, palette, cmap, size, legend_loc, 2, ax
    ).finish(show, return_fig)


def _draw(
    adata: AnnData,
    key: str | None,
    methods: list[str],
    color: Color,
    groups: Any,
    layer: str | None,
    palette: Palette,
    cmap: str | Colormap,
    size: float | None,
    legend_loc: LegendLoc,
    ncols: int,
    ax: AxesLike,
) -> Panels:
    import matplotlib as mpl

    check_count("ncols", ncols)
    if legend_loc is not None:
        check_choice("legend_loc", legend_loc, ["right margin", "on data"])
    size = float(np.clip(25_000 / max(adata.n_obs, 1), 0.15, 16)) if size is None else size
    check_number("size", size, 0)
    fit = read_embedded(adata, key)
    layouts = {method: _read_layout(fit, method, key) for method in methods}
    names: list[Any] = [color] if color is None or np.isscalar(color) else list(color)
    if not names:
        raise ValueError("`color` is an empty list. Name a column, or leave it out.")
    colorings = [read_coloring(fit, name, layer, palette) for name in names]
    scatter = Scatter(size, mpl.colormaps.get_cmap(cmap), _chosen(groups, colorings), legend_loc)

    panels = Panels(ax, len(colorings) * len(methods), n_columns=ncols, size=(3.4, 3.4))
    for each, (coloring, method) in zip(panels.axes, product(colorings, methods), strict=True):
        # The panels of a row share the legend at its end.
        shares_legend = method != methods[-1] and legend_loc == "right margin"
        own = replace(scatter, legend_loc=None) if shares_legend else scatter
        own.draw(each, method, layouts[method], coloring)
    return panels


def _read_layout(fit: StoredFit, method: str, key: str | None) -> Array:
    if (name := fit.keys.layout(method)) not in fit.adata.obsm:
        arguments = "adata" if key is None else f"adata, key={key!r}"
        raise UnknownKeyError(
            f"There is no layout in `obsm[{name!r}]`. "
            f"Run `stablepca.tl.{method}({arguments})` first."
        )
    return np.asarray(fit.adata.obsm[name])[:, :2]


def _chosen(groups: Any, colorings: list[Groups | Numbers]) -> set[str] | None:
    if groups is None:
        return None
    known = [label for each in colorings if isinstance(each, Groups) for label in each.labels]
    chosen = {label_text(label) for label in ([groups] if np.isscalar(groups) else groups)}
    if unknown := sorted(chosen.difference(known)):
        raise ValueError(unknown_choice("group", unknown[0], known))
    return chosen
