"""Plots of a stored fit."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import cycle
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np
from anndata import AnnData

from .._checks import check_count, check_limit, counted
from .._store.fits import StoredFit, damped_genes, read_fit
from .._store.formats import FitRecord
from .._store.reading import names_in, read_var
from .._types import Array
from ._coloring import BLUE, GREY, ORANGE, VERMILION, default_colors, read_groups, stored_colors
from ._figure import (
    TEXT_SIZE,
    Drawn,
    FigureOptions,
    Panels,
    documented,
    in_percent,
    name_axes,
    name_rows,
    readable,
    side_legend,
)

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

_ROUNDING_ERROR = 1e-12

_STATES = {"Left apart": GREY, "Linked through others": "#a6d3ee", "Compared": BLUE}
# With more batches, lines between the squares would hide them.
_MOST_RULED = 40
# More rows of squares than pixels would only cost memory.
_MOST_SQUARES = 1000

# An entropic solver leaves traces of weight on every batch. Below this share of the largest, a
# weight would be less than a hair's width on the plot.
_NEGLIGIBLE = 1e-3


@documented
def weights(
    adata: AnnData,
    *,
    key: str | None = None,
    max_batches: int | None = 30,
    **figure: Unpack[FigureOptions],
) -> Drawn:
    """Plot which batches decide the fit: each one's weight, beside its share of the cells.

    Ordinary PCA weights a batch by its share of the cells, so the difference between the two
    bars is what the fit changed.

    Parameters
    ----------
    adata
        The fitted object.
    $key
    max_batches
        With more batches than this, show only the heaviest that have any weight, and say how
        many are left out and what they hold. `None` shows all.
    $figure

    $returns

    Examples
    --------
    >>> import stablepca as spc
    >>> adata = spc.datasets.simulate_shared_subspace(4, n_cells=200)
    >>> spc.tl.stable_pca(adata, "batch", 3)
    >>> len(spc.pl.weights(adata, show=False).get_yticklabels())
    4
    """
    check_limit("max_batches", max_batches)
    fit = read_fit(adata, key)
    weight, n_cells = fit.weights, fit.n_cells
    share, shown = n_cells / n_cells.sum(), _heaviest_batches(fit, max_batches)

    panels = Panels("weights", size=(3.4, max(0.24 * len(shown), 0.9)), **figure)
    [ax], rows = panels.axes, np.arange(len(shown))
    bars = [
        ax.barh(rows - 0.19, weight[shown], 0.38, color=BLUE),
        ax.barh(rows + 0.19, share[shown], 0.38, color=GREY),
    ]
    name_rows(ax, readable(fit.batches[shown]))
    side_legend(ax, [each[0] for each in bars], ["Weight in the fit", "Share of cells"])
    in_percent(ax)
    note = ""
    if len(rest := np.setdiff1d(np.arange(len(weight)), shown)):
        note = (
            f"{len(rest):,} of {len(weight):,} batches are left out, with\n"
            f"{weight[rest].sum():.1%} of the weight and {share[rest].sum():.1%} of the cells"
        )
    name_axes(ax, x=note, title=f"Weights by {readable([' | '.join(fit.params.batch_columns)])[0]}")
    return panels.finish()


@documented
def variance_ratio(
    adata: AnnData,
    *,
    key: str | None = None,
    n_comps: int | None = None,
    cumulative: bool = False,
    log: bool | None = None,
    max_batches: int | None = 12,
    **figure: Unpack[FigureOptions],
) -> Drawn:
    """Plot the share of each batch's variance that each component explains.

    The dashed line is the batches' mixture, in which each has its weight in the fit. For an
    integrated fit, the shares are of the variance that the batch filter leaves.

    Parameters
    ----------
    adata
        The fitted object.
    $key
    n_comps
        Plot at most this many components.
    cumulative
        Plot the running sum over the components.
    log
        Use a logarithmic y axis. By default, when the first component would dwarf the last.
    max_batches
        With more batches than this, name only the heaviest, and draw the rest in grey.
        `None` names all.
    $figure

    $returns

    Examples
    --------
    >>> import stablepca as spc
    >>> adata = spc.datasets.simulate_shared_subspace(4, n_cells=200)
    >>> spc.tl.stable_pca(adata, "batch", 3)
    >>> len(spc.pl.variance_ratio(adata, cumulative=True, show=False).lines)
    5
    """
    check_limit("n_comps", n_comps)
    check_limit("max_batches", max_batches)
    fit = read_fit(adata, key)
    totals = fit.batch_total_variance[:, None]
    by_batch = fit.batch_variance / np.where(totals > 0, totals, np.nan)
    shares = np.vstack([by_batch, fit.variance_ratio])[:, :n_comps]
    shares = shares.cumsum(axis=1) if cumulative else shares
    named = np.sort(_heaviest_batches(fit, max_batches))
    labels = list(fit.batches[named])
    colors, names = _batch_colors(fit, labels), readable(labels)

    panels = Panels("variance_ratio", size=(4.0, 2.8), **figure)
    [ax], x = panels.axes, np.arange(1, shares.shape[1] + 1)
    style: dict[str, Any] = {"linewidth": 1, "markersize": 4, "markevery": 1 + len(x) // 26}
    handles: list[Artist] = [
        ax.plot(x, shares[batch], color=color, marker=marker, markeredgewidth=0, **style)[0]
        for batch, color, marker in zip(named, colors, cycle("o^sdvPX"))
    ]
    lone_marker = "x" if len(x) == 1 else ""  # a line through one point would not show
    if len(rest := np.delete(shares[:-1], named, axis=0)):
        handles += ax.plot(x, rest.T, color=GREY, marker=lone_marker, lw=0.6, zorder=1)[:1]
        names.append(f"{len(rest):,} more")
    handles += ax.plot(x, shares[-1], "k--", marker=lone_marker, linewidth=1.3)
    side_legend(ax, handles, [*names, "Mixture"])

    ax.set_xlim(0.5, len(x) + 0.5)
    ax.locator_params(axis="x", integer=True, min_n_ticks=1, steps=[1, 2, 5, 10])
    if log is None:  # a component without variance would stretch a logarithmic axis for nothing
        log = bool(1e-6 * shares[-1, 0] < shares[-1, -1] < 0.1 * shares[-1, 0])
    if log:
        ax.set_yscale("log")
    else:
        ax.set_ylim(bottom=0)
    y = f"{'Cumulative share' if cumulative else 'Share'} of the batch's variance"
    name_axes(ax, x="Component", y=y + "\nafter the batch filter" * (fit.integration is not None))
    return panels.finish()


@documented
def loadings(
    adata: AnnData,
    components: int | Sequence[int] | None = None,
    *,
    key: str | None = None,
    n_genes: int = 15,
    gene_symbols: str | None = None,
    ncols: int = 4,
    **figure: Unpack[FigureOptions],
) -> Drawn:
    """Plot the genes with the largest loadings, of either sign, in one panel per component.

    Parameters
    ----------
    adata
        The fitted object.
    components
        Which components, counted from 1. By default the first three.
    $key
    n_genes
        How many genes to show for each.
    gene_symbols
        Name the genes by this `var` column in place of `var_names`.
    ncols
        The most panels in a row.
    $figure

    $returns

    Examples
    --------
    >>> import stablepca as spc
    >>> adata = spc.datasets.simulate_shared_subspace(4, n_cells=200)
    >>> spc.tl.stable_pca(adata, "batch", 3)
    >>> spc.pl.loadings(adata, 2, show=False).get_title()
    'Component 2'
    """
    check_count("n_genes", n_genes)
    check_count("ncols", ncols)
    fit = read_fit(adata, key)
    matrix, genes = fit.gene_loadings, gene_names(fit, gene_symbols)
    numbers = _numbers(components, matrix.shape[1])

    size = (1.8, max(0.19 * min(n_genes, len(genes)), 0.8))
    panels = Panels("loadings", len(numbers), n_columns=ncols, size=size, **figure)
    for each, number in zip(panels.axes, numbers, strict=True):
        values = matrix[:, number - 1]
        top = np.argsort(-np.abs(values), kind="stable")[:n_genes]
        top = top[np.argsort(-values[top], kind="stable")]
        each.barh(range(len(top)), values[top], color=np.where(values[top] < 0, ORANGE, BLUE))
        each.axvline(0, color="black", linewidth=0.8)
        each.spines["left"].set_visible(False)
        name_rows(each, readable(genes[top]))
        name_axes(each, x="Loading", title=f"Component {number}")
    return panels.finish()


def gene_names(fit: StoredFit, gene_symbols: str | None) -> Array:
    """Name the fitted genes by a `var` column. One without a symbol keeps its name."""
    if gene_symbols is None:
        return fit.genes
    if fit.params.obsm is not None:
        raise ValueError(
            f"This is a fit of `obsm[{fit.params.obsm!r}]`, whose columns are not genes. "
            "Leave out `gene_symbols`."
        )
    symbols = names_in(read_var(fit.adata), gene_symbols)
    if (rows := fit.rows) is None:
        raise ValueError(
            "Fitted genes were dropped or renamed after the fit, so their symbols cannot be "
            "found. Leave out `gene_symbols`, or run `stablepca.tl.stable_pca` again."
        )
    return symbols.to_numpy()[rows]


def _numbers(components: Any, k: int) -> list[int]:
    if components is None:
        return list(range(1, min(k, 3) + 1))
    numbers = list(components) if np.ndim(components) else [components]
    for number in numbers or [components]:
        check_count("components", number)
        if number > k:
            raise ValueError(f"There is no component {number}: this fit has components 1 to {k}.")
    return numbers


@documented
def convergence(
    adata: AnnData,
    *,
    key: str | None = None,
    **figure: Unpack[FigureOptions],
) -> Drawn:
    """Plot the duality gap after each round of the solver, against the tolerance.

    The gap bounds how far the fit is from the best possible one. The line is the solver's own
    estimate, and the ring is the proven gap of the stored components. If the ring lies well above
    the line's end, more iterations will not lower it.

    Parameters
    ----------
    adata
        The fitted object.
    $key
    $figure

    $returns

    Examples
    --------
    >>> import stablepca as spc
    >>> adata = spc.datasets.simulate_shared_subspace(4, n_cells=200)
    >>> spc.tl.stable_pca(adata, "batch", 3)
    >>> spc.pl.convergence(adata, show=False).get_xlabel()
    'Round'
    """
    if (fit := read_fit(adata, key)).history is None:
        raise FitRecord.lost(f"uns[{fit.keys.uns!r}]", ["history"])
    gaps, final, tol = fit.history.gap, fit.gap, fit.params.tol

    panels = Panels("convergence", size=(3.4, 2.4), **figure)
    [ax] = panels.axes
    handles = [
        *ax.plot(range(1, len(gaps) + 1), gaps, "o-", color=BLUE, markersize=4, clip_on=False),
        *ax.plot(len(gaps), final, "o", color=VERMILION, mfc="none", markersize=9, clip_on=False),
        ax.axhline(tol, color="black", linestyle="--", linewidth=1),
    ]
    side_legend(ax, handles, ["Solver's estimate", "Stored components", "Tolerance"])

    # Logarithmic down to the last decade that matters, then linear, since a gap can be 0.
    values = np.array([*gaps, final, tol])
    decades = np.log10(values[values > _ROUNDING_ERROR].tolist() or [_ROUNDING_ERROR])
    ax.set_yscale("symlog", linthresh=10 ** np.floor(decades.min()))
    ax.set(xlim=(0.5, len(gaps) + 0.5), ylim=(0, 10 ** (np.floor(decades.max()) + 1)))
    ax.locator_params(axis="x", integer=True, min_n_ticks=1)
    outcome = "Converged" if fit.converged else "Not converged"
    title = f"{outcome} after {counted(fit.n_iter, 'iteration')}"
    name_axes(ax, x="Round", y="Duality gap", title=title)
    return panels.finish()


@documented
def batch_effect(
    adata: AnnData,
    *,
    key: str | None = None,
    n_genes: int = 20,
    gene_symbols: str | None = None,
    max_batches: int | None = 20,
    **figure: Unpack[FigureOptions],
) -> Drawn:
    """Plot what an integrated fit took for the batch effect, and which batches it compared.

    The first panel has the genes of :func:`stablepca.tl.batch_genes`. If they are the biology that
    you study, it coincides with the batches: name it in `condition_key`. The second has a row for
    each batch, with a square for each batch that it was compared with. The row's label gives the
    share of its cells that have a counterpart, that is, similar cells in those batches.

    Parameters
    ----------
    adata
        An object fitted with `integrate=True`.
    $key
    n_genes
        How many genes to show.
    gene_symbols
        Name the genes by this `var` column in place of `var_names`.
    max_batches
        With more batches than this, name only so many rows. `None` names all.
    $figure

    $returns

    Examples
    --------
    >>> import stablepca as spc
    >>> adata = spc.datasets.pbmc68k_protocols()
    >>> spc.tl.stable_pca(adata, "batch", 20, integrate=True)
    >>> [ax.get_title() for ax in spc.pl.batch_effect(adata, show=False)]
    ['Genes that the batch filter damps most', 'Batches that were compared']
    """
    check_count("n_genes", n_genes)
    check_limit("max_batches", max_batches)
    fit = read_fit(adata, key)
    positions, damping = damped_genes(fit)
    n_batches = len(fit.batches)
    n_named = min(n_batches, max_batches or n_batches)
    n_rows = max(min(len(positions), n_genes), n_named)

    size = (3.0, max(0.17 * n_rows, 1.6))
    with Panels("batch_effect", 2, n_columns=2, size=size, **figure) as panels:
        left, right = panels.axes
        names = gene_names(fit, gene_symbols)[positions[:n_genes]]
        _draw_genes(left, fit, names, damping[:n_genes], len(positions))
        _draw_batches(right, fit, n_named)
    return panels.finish()


def _draw_genes(ax: Axes, fit: StoredFit, names: Array, damping: Array, n_in_all: int) -> None:
    title = f"{fit.noun.capitalize()}s that the batch filter damps most"
    if not n_in_all:
        cause = f"No {fit.noun}s stand out from chance."
        text = cause if fit.integration and len(fit.integration.factors) else "Nothing was removed."
        ax.text(0.5, 0.5, text, ha="center", va="center", transform=ax.transAxes, size=TEXT_SIZE)
        ax.set(xticks=[], yticks=[])
        name_axes(ax, title=title)
        return
    ax.barh(range(len(names)), damping, color=ORANGE)
    name_rows(ax, readable(names))
    note = f"\nThe first {len(names):,} of {n_in_all:,}" * (len(names) < n_in_all)
    name_axes(ax, x=f"Variance removed{note}", title=title)
    in_percent(ax)


def _draw_batches(ax: Axes, fit: StoredFit, n_named: int) -> None:
    from matplotlib.colors import ListedColormap
    from matplotlib.patches import Patch

    stored = fit.integration
    assert stored is not None
    shares, compared, family = stored.counterpart_share, stored.compared, stored.family
    # Small families come first, so that the batches which were left apart are among those named.
    order = np.lexsort((family, np.bincount(family)[family]))
    order = order[:: math.ceil(len(order) / _MOST_SQUARES)]
    states = np.where(compared[np.ix_(order, order)], 2, family[order, None] == family[order])
    squares = np.ma.masked_array(states, np.eye(len(order), dtype=bool))
    is_ruled = len(order) <= _MOST_RULED
    style: dict[str, Any] = {"edgecolors": "white", "linewidth": 0.8} if is_ruled else {}
    edges, colors = np.arange(len(order) + 1) - 0.5, ListedColormap(list(_STATES.values()))
    ax.pcolormesh(edges, edges, squares, cmap=colors, vmin=0, vmax=2, rasterized=not style, **style)

    step = math.ceil(len(order) / n_named)
    rows = order[::step]
    names = zip(readable(fit.batches[rows]), shares[rows], strict=True)
    name_rows(ax, [f"{name} ({share:.0%})" for name, share in names], step)
    ax.set(xticks=[], ylim=(edges[-1], edges[0]))
    ax.grid(False)
    note = f"\n{len(rows):,} of {len(family):,} batches are named" * (len(rows) < len(family))
    x = f"The same batches, in the same order\nIn brackets: cells with a counterpart{note}"
    name_axes(ax, x=x, title="Batches that were compared")
    shown = [name for code, name in enumerate(_STATES) if (squares == code).any()][::-1]
    if shown:
        side_legend(ax, [Patch(color=_STATES[name]) for name in shown], shown)


def _heaviest_batches(fit: StoredFit, limit: int | None) -> Array:
    """Rank the batches by weight, then by size. Past `limit`, keep only those that matter."""
    weight = fit.weights
    weight = np.where(weight < _NEGLIGIBLE * weight.max(), 0, weight)
    order = np.lexsort([-fit.n_cells, -weight])
    return order if limit is None or len(order) <= limit else order[weight[order] > 0][:limit]


def _batch_colors(fit: StoredFit, labels: list[str]) -> list[Any]:
    """Give batches the colours that they have in the scatter plots, where that is possible."""
    if set(fit.params.batch_columns) <= set(fit.adata.obs.columns):
        groups = read_groups(fit.adata, fit.params.batch_columns)
        known = groups.labels or []
        # A few of very many default colours may look alike, so those few get their own.
        is_stored = bool(stored_colors(fit.adata, groups.title, len(known)))
        if set(labels) <= set(known) and (is_stored or len(labels) == len(known)):
            return [groups.colors[known.index(label)] for label in labels]
    return default_colors(len(labels))
