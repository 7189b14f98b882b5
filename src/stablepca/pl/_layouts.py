"""Plots of cells: `pl.umap`, `pl.tsne`, `pl.embedding_grid` and `pl.compare`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import product
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd
from anndata import AnnData

from .._cells.columns import column, column_names, label_text
from .._cells.quick_umap import quick_umap
from .._checks import UnknownKeyError, check_count
from .._store.fits import Embedded, read_embedded
from .._types import Array
from ..mapping.projection import check_same_fit, placed_layouts
from ..scoring.compare import Comparison, Embeddings
from ._coloring import (
    GREY,
    Coloring,
    chosen_groups,
    default_colors,
    read_coloring,
    read_groups,
    scanpy_plots,
)
from ._figure import TEXT_SIZE, Drawn, FigureOptions, Panels, documented, name_axes, readable, write

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Color: TypeAlias = str | Sequence[str | None] | None

# Scanpy takes a list of these, with an entry for each colouring.
_PER_PANEL = ("title", "vmin", "vmax", "vcenter", "norm", "marker")

# Scanpy names the axes by appending 1 and 2 to the basis.
_BASES = {"umap": "UMAP ", "tsne": "t-SNE "}
# A longer legend would be larger than its panel.
_MOST_LEGEND_ENTRIES = 120
# More dots are drawn as one picture, which keeps a PDF or an SVG small.
_MOST_VECTOR_DOTS = 2000
_PER_CELL = ("size", "mask_obs", "alpha", "linewidths")
# Matplotlib hides a label that starts with "_", and scanpy calls cells without one "NA". This
# invisible prefix gets such labels past both.
_GUARD = "\N{ZERO WIDTH SPACE}"


@documented
def umap(
    adata: AnnData,
    color: Color = None,
    *,
    key: str | None = None,
    reference: AnnData | None = None,
    **kwargs: Any,
) -> Drawn:
    """Plot the layout of :func:`stablepca.tl.umap` with :func:`scanpy.pl.embedding`.

    Cells are drawn in a fixed random order, so that no batch hides the others.

    Parameters
    ----------
    adata
        The cells, with their layout. It is not changed.
    color
        An `obs` column or a gene, or a list of them. `None` stands for the fit's batches.
    $key
    reference
        The object that `adata` was projected onto. Its cells are drawn beneath, in light grey,
        and each label has the colour that it has there.
    $figure
    **kwargs
        Options of :func:`scanpy.pl.embedding`, such as `title`, `frameon`, `groups`, `palette`,
        `cmap`, `vmax`, `size`, `legend_loc`, `ncols`, `layer`, `use_raw` and `gene_symbols`.

    $returns

    Examples
    --------
    >>> import stablepca as spc
    >>> adata = spc.datasets.simulate_shared_subspace(3, n_cells=60)
    >>> spc.tl.stable_pca(adata, "batch", 3)
    >>> spc.tl.umap(adata)
    >>> spc.pl.umap(adata, show=False).get_title()
    'batch'
    """
    return _draw(["umap"], adata, color, key=key, reference=reference, **kwargs)


@documented
def tsne(adata: AnnData, color: Color = None, **kwargs: Any) -> Drawn:
    """Plot the layout of :func:`stablepca.tl.tsne` with :func:`scanpy.pl.embedding`.

    Parameters
    ----------
    adata, color, **kwargs
        As for :func:`umap`, with `key`, `reference`, `ax`, `show`, `save` and `return_fig`.

    $returns

    Examples
    --------
    >>> import stablepca as spc
    >>> adata = spc.datasets.simulate_shared_subspace(2, n_cells=60)
    >>> spc.tl.stable_pca(adata, "batch", 3)
    >>> spc.tl.tsne(adata)
    >>> spc.pl.tsne(adata, show=False).get_xlabel()
    't-SNE 1'
    """
    return _draw(["tsne"], adata, color, **kwargs)


@documented
def embedding_grid(adata: AnnData, color: Color = None, **kwargs: Any) -> Drawn:
    """Plot t-SNE beside UMAP, in one row per colouring.

    Parameters
    ----------
    adata
        The cells, with the layouts of :func:`stablepca.tl.tsne` and :func:`stablepca.tl.umap`.
    color
        `obs` columns or genes. By default the fit's batches, and `"cell_type"` if it exists.
    **kwargs
        As for :func:`umap`.

    $returns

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
    return _draw(["tsne", "umap"], adata, color, **kwargs)


def _draw(methods: list[str], adata: AnnData, color: Color, /, **options: Any) -> Drawn:
    import matplotlib as mpl

    figure = _figure_options(options)
    spaces = {name: options.pop(name, None) for name in ("wspace", "hspace")}
    key, reference = options.pop("key", None), options.pop("reference", None)
    check_count("ncols", ncols := options.pop("ncols", 2))
    if grey := reference is not None and read_embedded(reference, key):
        check_same_fit(adata, grey)
    cells = read_embedded(adata, key)
    beneath = {each: _layout(grey, each, key, "reference") for each in methods} if grey else {}
    if grey:  # afresh, since either may have got a layout of its own after the projection
        placed = placed_layouts(grey, cells.points())
        layouts = {each: placed["obsm", grey.keys.layout(each)] for each in methods}
    else:
        layouts = {each: _layout(cells, each, key, "adata") for each in methods}
    colorings = _colorings(cells, color, options, reference)
    options["groups"] = chosen_groups(options.get("groups"), colorings)
    # Scanpy does not get to see `adata`, so what its options name is looked up here.
    if isinstance(mask := options.get("mask_obs"), str):
        options["mask_obs"] = column(adata.obs, mask, "mask column").to_numpy()
    if options.get("edges"):
        options["graph"] = _graph(adata, options.pop("neighbors_key", None))

    # A size that the user set, as by `sc.set_figure_params`, is that of each panel, as in scanpy.
    size = tuple(mpl.rcParams["figure.figsize"])
    size = (3.4, 3.4) if size == tuple(mpl.rcParamsDefault["figure.figsize"]) else size
    name = methods[0] if len(methods) == 1 else "embedding_grid"
    count = len(colorings) * len(methods)
    with Panels(name, count, n_columns=ncols, size=size, **figure) as panels:
        if figure.get("ax") is None:
            panels.figure.get_layout_engine().set(**spaces)
        for index, (row, method) in enumerate(product(range(len(colorings)), methods)):
            own = options | _of_row(options, row)
            if method != methods[-1] and own.get("legend_loc", "right margin") == "right margin":
                own["legend_loc"] = None  # the panels of a row share the legend at its end
            each, points = panels.axes[index], layouts[method]
            draw_cells(each, method, points, colorings[row], beneath=beneath.get(method), **own)
    return panels.finish()


def _figure_options(options: dict[str, Any]) -> dict[str, Any]:
    """Take ours out of some keywords, which leaves scanpy's."""
    return {name: options.pop(name) for name in options.keys() & FigureOptions.__annotations__}


def _layout(cells: Embedded, method: str, key: str | None, role: str) -> Array:
    if (name := cells.keys.layout(method)) not in cells.adata.obsm:
        arguments = "" if key is None else f", key={key!r}"
        raise UnknownKeyError(
            f"There is no layout in `{role}.obsm[{name!r}]`. "
            f"Run `stablepca.tl.{method}({role}{arguments})` first."
        )
    return np.asarray(cells.adata.obsm[name])


def _colorings(
    cells: Embedded, color: Color, options: dict[str, Any], reference: AnnData | None
) -> list[Coloring]:
    genes = {name: options.pop(name, None) for name in ("layer", "use_raw", "gene_symbols")}
    names: list[Any] = [color] if color is None or np.isscalar(color) else list(color)
    if not names:
        raise ValueError("`color` is an empty list. Name a column, or leave it out.")
    batch_key = cells.fit.params.batch_columns if cells.fit else []
    if reference is not None and not batch_key and names == [None]:
        return [Coloring("Query on the reference", np.zeros(cells.adata.n_obs, int), ["query"])]
    return [read_coloring(cells.adata, name, batch_key, reference, **genes) for name in names]


def _graph(adata: AnnData, neighbors_key: str | None) -> Any:
    neighbors = adata.uns.get(neighbors_key or "neighbors", {})
    if (name := neighbors.get("connectivities_key", "connectivities")) not in adata.obsp:
        raise ValueError("`edges=True` needs a graph. Run `sc.pp.neighbors` first.")
    return adata.obsp[name]


def _of_row(options: Mapping[str, Any], row: int) -> dict[str, Any]:
    """Pick one colouring's entry from each list. As in scanpy, only a title is not shared."""
    picked = {}
    for name in options.keys() & _PER_PANEL:
        values = list(options[name]) if np.ndim(options[name]) else [options[name]]
        index = 0 if len(values) == 1 and name != "title" else row
        picked[name] = values[index] if index < len(values) else None
    return picked


@documented
def compare(
    adata: AnnData,
    batch_key: str | Sequence[str],
    label_key: str | None = None,
    *,
    embeddings: Embeddings = None,
    **kwargs: Any,
) -> Drawn:
    """Plot the UMAPs of several embeddings side by side, by batch and by label, with their scores.

    The scores are those of :func:`stablepca.tl.compare`. Its sample of 5,000 cells is laid out
    afresh from each embedding, with the same settings. Nothing is stored.

    Parameters
    ----------
    adata, batch_key, label_key, embeddings
        As for :func:`stablepca.tl.compare`.
    $figure
    **kwargs
        Options of :func:`scanpy.pl.embedding` for every panel, such as `size` or `palette`.
        `title` heads the whole figure.

    $returns

    Examples
    --------
    >>> import stablepca as spc
    >>> adata = spc.datasets.simulate_shared_subspace(3, n_cells=60)
    >>> spc.tl.stable_pca(adata, "batch", 3)
    >>> [ax.get_title().split()[0] for ax in spc.pl.compare(adata, "batch", show=False)]
    ['PCA', 'X_stablepca']
    """
    compared = Comparison.of(adata, batch_key, label_key, embeddings)
    table, names = compared.table, list(compared.points)
    colorings = [read_groups(adata, column_names("batch_key", batch_key))]
    scores = [list(table.columns)]
    if label_key is not None:
        colorings.append(read_groups(adata, [label_key]))
        scores = [["mixing"], list(table.columns.drop("mixing"))]
    titles = dict(zip(names, readable(names), strict=True))
    legend_loc, heading = kwargs.pop("legend_loc", "right margin"), kwargs.pop("title", None)
    kwargs["groups"] = chosen_groups(kwargs.get("groups"), colorings)

    count, figure = len(colorings) * len(names), _figure_options(kwargs)
    with Panels("compare", count, n_columns=len(names), size=(3, 3), **figure) as panels:
        layouts = {name: quick_umap(points) for name, points in compared.points.items()}
        if heading is not None:
            panels.figure.suptitle(heading)
        rows = zip(colorings, scores, strict=True)
        for each, ((coloring, shown), name) in zip(panels.axes, product(rows, names), strict=True):
            # The panels of a row share the legend at its end.
            own = None if name != names[-1] and legend_loc == "right margin" else legend_loc
            sampled = replace(coloring, values=coloring.values[compared.rows])
            draw_cells(each, "umap", layouts[name], sampled, legend_loc=own, **kwargs)
            figures = ", ".join(
                f"{score.replace('_', ' ')} {value:.2f}"
                for score, value in table.loc[name, shown].dropna().items()
            )
            y = readable([coloring.title])[0] if name == names[0] else ""
            name_axes(each, y=y, title=f"{titles[name]}\n{figures}")
    return panels.finish()


def draw_cells(
    ax: Axes,
    method: str,
    points: Array,
    coloring: Coloring,
    *,
    beneath: Array | None = None,
    graph: Any = None,
    **options: Any,
) -> None:
    """Draw a layout, over the grey points `beneath`. The options are scanpy's."""
    embedding, basis = scanpy_plots().embedding, _BASES[method]
    fixed = {"ax": ax, "show": False, "save": False}
    if beneath is not None:
        grey = AnnData(shape=(len(beneath), 0), obsm={basis: beneath})
        axes = {name: options.get(name) for name in ("components", "dimensions")}
        embedding(grey, basis, frameon=True, marker="o", size=_dot_size(beneath), **fixed, **axes)
        ax.scatter([], [], c=GREY, label="(reference)")
    size = options.pop("size", options.pop("s", None))
    options = {"marker": "o", "legend_fontsize": TEXT_SIZE, **options}
    options["size"] = _dot_size(points) if size is None else size

    # In the order of the rows, the last batch would hide the others.
    order = np.random.default_rng(0).permutation(len(points))
    cells = AnnData(shape=(len(points), 0), obsm={basis: points[order]})
    per_cell = [name for name in _PER_CELL if np.shape(options.get(name, 0)) == order.shape]
    options |= {name: np.asarray(options[name])[order] for name in per_cell}
    if graph is not None:
        cells.obsp["connectivities"] = graph[order][:, order]
        cells.uns["neighbors"] = {}

    title, n_texts = readable([coloring.title])[0], len(ax.texts)
    if coloring.labels is None:
        cells.obs["color"] = np.where(np.isfinite(coloring.values), coloring.values, np.nan)[order]
        options = _score_options(options) if coloring.is_score else options
        options["groups"] = None
    else:
        names = [
            _GUARD * (name[0] == "_" or name == "NA") + name for name in readable(coloring.labels)
        ]
        cells.obs["color"] = pd.Categorical.from_codes(coloring.values[order], names)
        options |= _group_options(coloring, dict(zip(coloring.labels, names, strict=True)), options)
        if (n_shown := len(options["groups"] or names)) > _MOST_LEGEND_ENTRIES:
            title += f"\n{n_shown:,} groups, too many for a legend"
            options["legend_loc"] = None
    bar = options.setdefault("colorbar_loc", "right" if options.get("legend_loc", True) else None)
    if has_own_bar := coloring.labels is None and bar == "right":
        # Scanpy's colour bar would lie beyond the legends of other rows, so we draw our own.
        options["colorbar_loc"] = None
    options.setdefault("na_in_legend", options.get("legend_loc") != "on data")
    own_title = options.pop("title", None)
    embedding(cells, basis, color="color", **fixed, **options)

    if has_own_bar:
        dots = next(each for each in ax.collections[::-1] if each.get_array() is not None)
        box = ax.inset_axes((1.03, 0.15, 0.035, 0.7))
        ax.figure.colorbar(dots, cax=box).ax.tick_params(labelsize=TEXT_SIZE)
    for dots in ax.collections:  # a PDF of very many would hardly open
        is_many = np.shape(dots.get_offsets())[0] > _MOST_VECTOR_DOTS
        dots.set_rasterized(dots.get_rasterized() or is_many)
    is_subset = options["groups"] or options.get("mask_obs") is not None
    _write_labels(ax, n_texts, "(other)" if is_subset else "(missing)")
    name_axes(ax, x=ax.get_xlabel(), y=ax.get_ylabel(), title=title)
    if own_title is not None:  # which, unlike a column's name, may hold mathematics
        ax.title.set(text=own_title, parse_math=True)
    ax.spines[:].set_visible(True)


def _score_options(options: Mapping[str, Any]) -> dict[str, Any]:
    """Span 0 to 1. And leave the order random: scanpy would hide low scores beneath high ones."""
    limits = {} if options.get("norm") is not None else {"vmin": 0, "vmax": 1}
    unset = {name: limit for name, limit in limits.items() if options.get(name) is None}
    return {"sort_order": False, **options, **unset}


def _dot_size(points: Array) -> float:
    """Return an area in points². Scanpy's has no bounds, and makes blots of a few cells."""
    return float(np.clip(25_000 / max(len(points), 1), 0.15, 16))


def _write_labels(ax: Axes, n_earlier_texts: int, grey_name: str) -> None:
    """Turn the labels that scanpy drew into literal text."""
    legend = ax.get_legend()
    texts = [*ax.texts[n_earlier_texts:], *(legend.get_texts() if legend else [])]
    drawn = [text.get_text() for text in texts]
    write(texts, [grey_name if name == "NA" else name.removeprefix(_GUARD) for name in drawn])


def _group_options(
    coloring: Coloring, names: dict[str, str], options: Mapping[str, Any]
) -> dict[str, Any]:
    """Translate `groups` and `palette` from labels to the names that are drawn."""
    palette = options.get("palette")
    if palette is None or isinstance(palette, Mapping):  # scanpy's mapping must be complete
        given = {label_text(label): color for label, color in (palette or {}).items()}
        colors = coloring.colors or default_colors(len(coloring.labels or []))
        palette = [given.get(*pair) for pair in zip(coloring.labels or [], colors, strict=True)]
    elif isinstance(palette, np.ndarray | pd.Series):
        palette = palette.tolist()
    groups = [names[label] for label in options.get("groups") or [] if label in names]
    return {"palette": palette, "groups": groups or None}
