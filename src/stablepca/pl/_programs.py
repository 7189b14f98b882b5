"""`pl.programs`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np
from anndata import AnnData

from .._cells.columns import column, column_names, cross_table, read_types
from .._cells.design import read_conditions
from .._cells.neighbors import group_means
from .._checks import check_count, listing
from .._store.fits import StoredFit
from .._types import Array
from ..programs.results import PROGRAMS, programs_table, read_programs
from ..programs.search import REPLICATES
from ._figure import (
    TEXT_SIZE,
    Drawn,
    FigureOptions,
    Panels,
    documented,
    name_axes,
    name_rows,
    name_ticks,
    readable,
)
from ._fit import gene_names

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SQUARE_INCHES, _LETTER_INCHES = 0.19, 0.08
# More columns are drawn narrower, and without their names.
_MOST_NAMED = 50
# The colours end at so many standard deviations.
_LIMIT = 2


@documented
def programs(
    adata: AnnData,
    label_key: str | None = None,
    *,
    condition_key: str | Sequence[str] | None = None,
    key: str = PROGRAMS,
    n_genes: int = 4,
    gene_symbols: str | None = None,
    **figure: Unpack[FigureOptions],
) -> Drawn:
    """Plot each gene program's mean score in the cell types and in the batches.

    A dot marks each batch in which a program is present. Its replication stands on the right, and
    is grey if it is too low to trust.

    Parameters
    ----------
    adata
        The cells after :func:`stablepca.tl.gene_programs`.
    label_key
        An `obs` column of cell types or clusters. Without it, only the batches are drawn.
    condition_key
        An `obs` column of conditions, or several to cross, by which to group the batches.
    key
        The `key_added` of the programs.
    n_genes
        Name each program by so many of its first genes.
    gene_symbols
        The `var` column by which to name them.
    $figure

    $returns

    Examples
    --------
    >>> import stablepca as spc
    >>> adata = spc.datasets.pbmc68k_channels()
    >>> table = spc.tl.gene_programs(adata, "batch", 6)
    >>> [ax.get_title() for ax in spc.pl.programs(adata, "cell_type", show=False)]
    ['Cell types', 'Batches (• present)']
    """
    check_count("n_genes", n_genes)
    fit, found = read_programs(adata, key)
    table = programs_table(fit, found, fit.gene_loadings, gene_names(fit, gene_symbols), key)
    rows = [
        f"{number}: {', '.join(readable(genes.split(', ')[:n_genes]))}"
        for number, genes in enumerate(table["genes"], 1)
    ]
    spreads = np.sqrt(np.average(fit.batch_variance, axis=0, weights=fit.n_cells)).clip(1e-300)
    conditions = {} if condition_key is None else _batches_by_condition(fit, condition_key)
    order = np.concatenate([*conditions.values()] or [np.arange(len(fit.batches))])
    columns = {"Batches (• present)": (list(fit.batches[order]), found.batch_means[order])}
    if label_key is not None:
        if fit.embedded.fit is None:
            raise ValueError(
                "These cells were scored on other programs after their own were found. Run "
                "`stablepca.tl.gene_programs` again."
            )
        types = read_types(adata, label_key).remove_unused_categories()
        scores, codes = fit.embedded.points()[types.codes >= 0], types.codes[types.codes >= 0]
        means = group_means(scores, codes, len(types.categories))
        columns = {"Cell types": (list(types.categories), means), **columns}

    n_columns = min(max(len(names) for names, _ in columns.values()), _MOST_NAMED)
    size = (max(_SQUARE_INCHES * n_columns, 1.7), max(_SQUARE_INCHES * len(rows), 0.8))
    count = len(columns)
    with Panels("programs", count, n_columns=count, size=size, **figure) as panels:
        for each, (title, (names, means)) in zip(panels.axes, columns.items(), strict=True):
            image = _draw_means(each, names, (means / spreads).T)
            name_rows(each, rows if each is panels.axes[0] else [""] * len(rows))
            name_axes(each, x=f"{len(names):,} in all" * (len(names) > _MOST_NAMED), title=title)
        dot_size = 9 * min(_MOST_NAMED / len(order), 1) ** 2
        x, y = np.nonzero(found.is_present[order])
        each.scatter(x, y, dot_size, "black", edgecolors="white", linewidths=0.3)
        if conditions:
            _name_conditions(each, conditions, size[0] / len(order))
        _annotate(each, found.replication, image)
    return panels.finish()


def _batches_by_condition(fit: StoredFit, condition_key: str | Sequence[str]) -> dict[str, Array]:
    """List the batches of each condition. One whose cells are gone has none."""
    names, batches = column_names("condition_key", condition_key), fit.batch_codes()
    conditions = read_conditions({each: column(fit.adata.obs, each, "condition") for each in names})
    if not (is_known := batches >= 0).any():
        raise ValueError(
            f"No cell has one of the programs' batches in {listing(fit.params.batch_columns)}, so "
            "their conditions cannot be found. Put that column back, or leave out `condition_key`."
        )
    has = cross_table(conditions.codes[is_known], batches[is_known]) > 0
    if len(mixed := np.flatnonzero(has.sum(axis=0) > 1)):
        raise ValueError(
            f"Some batches have cells of several conditions: {listing(fit.batches[mixed])}. Run "
            f"`stablepca.tl.gene_programs` with the batch key {fit.params.batch_columns + names}."
        )
    return {conditions.labels[i]: np.flatnonzero(row) for i, row in enumerate(has) if row.any()}


def _name_conditions(ax: Axes, conditions: dict[str, Array], column_inches: float) -> None:
    """Draw a line between the conditions' batches, and write their names above."""
    names, sizes = readable(conditions), np.array([len(each) for each in conditions.values()])
    edges = sizes.cumsum() - 0.5
    for edge in edges[:-1]:
        ax.axvline(edge, color="black", linewidth=1)
    are_tight = (_LETTER_INCHES * np.char.str_len(names) > column_inches * sizes).any()
    top = ax.secondary_xaxis("top")
    top.spines[:].set_visible(False)
    top.set_xticks(edges - sizes / 2, names, parse_math=False, usetex=False)
    top.tick_params(length=0, labelsize=TEXT_SIZE, labelrotation=90 * are_tight)


def _draw_means(ax: Axes, names: Sequence[object], means: Array) -> Any:
    image = ax.imshow(
        means, "RdBu_r", vmin=-_LIMIT, vmax=_LIMIT, aspect="auto", interpolation="none"
    )
    ax.spines[:].set_visible(False)
    name_ticks(ax.xaxis, readable(names) if len(names) <= _MOST_NAMED else [])
    ax.tick_params(axis="x", length=0, labelrotation=90)
    return image


def _annotate(ax: Axes, replication: Array, image: Any) -> None:
    """Write each row's replication beside the last panel, and put the colour bar beyond that."""
    from matplotlib.transforms import ScaledTranslation

    def right_of(transform: Any, inches: float) -> Any:
        return transform + ScaledTranslation(inches, 0, ax.figure.dpi_scale_trans)

    style = {"size": TEXT_SIZE - 1, "transform": right_of(ax.get_yaxis_transform(), 0.08)}
    ax.text(1, -0.7, "Replication", va="bottom", **style)
    for row, value in enumerate(replication):
        color = "black" if value >= REPLICATES else "0.55"
        ax.text(1, row, "–" if np.isnan(value) else f"{value:.2f}", va="center", c=color, **style)
    height = min(7 / len(replication), 0.8)
    bar = ax.inset_axes((1, 0, 0.04, height), transform=right_of(ax.transAxes, 0.6))
    ax.figure.colorbar(image, cax=bar, ticks=[-_LIMIT, 0, _LIMIT])
    bar.set_ylabel("Mean score,\nin standard deviations", size=TEXT_SIZE - 1)
    bar.tick_params(labelsize=TEXT_SIZE - 1)
