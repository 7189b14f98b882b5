"""`pl.conditions`."""

from __future__ import annotations

from typing import TYPE_CHECKING, Unpack

import numpy as np
import pandas as pd

from .._checks import check_count, check_limit
from ..statistics.moderated import SIGNIFICANCE
from ._coloring import BLUE, GREY, VERMILION
from ._figure import (
    TEXT_SIZE,
    Drawn,
    FigureOptions,
    Panels,
    documented,
    name_axes,
    name_rows,
    readable,
    write,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_NEEDED = {"condition", "control", "fdr", "share_fdr", "genes_up", "genes_down"}
_ROW_INCHES = 0.34
# In rows: how far the controls stand above a row's middle, and the treated samples below it, and
# how far each are fanned out, so that samples with one value do not hide each other.
_OFFSET, _FAN = 0.22, 0.3


@documented
def conditions(
    table: pd.DataFrame,
    *,
    n_genes: int = 3,
    max_types: int | None = 40,
    **figure: Unpack[FigureOptions],
) -> Drawn:
    """Plot how each cell type responds to a condition, with each sample as a point.

    The first panel places each sample along the change in expression that the *other* samples
    show, so the two conditions overlap unless they really differ. It allows for the covariates.
    The second panel has the type's share of each sample's cells, as it was counted. A line joins
    the samples of one donor.

    Parameters
    ----------
    table
        From :func:`stablepca.tl.compare_conditions`. Choose or sort its rows as you like.
    n_genes
        Name so many rising and so many falling genes of each type whose FDR is below 0.05.
    max_types
        Show at most this many rows, from the top. `None` shows all.
    $figure

    $returns

    Examples
    --------
    >>> import stablepca as spc
    >>> adata = spc.datasets.pbmc68k_channels()
    >>> adata.obs["arm"] = ["control" if int(each) % 2 else "other" for each in adata.obs["batch"]]
    >>> table = spc.tl.compare_conditions(adata, "batch", "arm", "cell_type")
    >>> [ax.get_title() for ax in spc.pl.conditions(table, show=False)]
    ['Expression', 'Share of the cells']
    """
    check_count("n_genes", n_genes, 0)
    check_limit("max_types", max_types)
    samples = _samples(table)
    samples, shown = samples[samples["row"] < (max_types or len(table))], table[:max_types].copy()
    shown.attrs = {}
    names, compared = readable(shown.index.unique()), readable(shown["condition"].unique())
    rows = [names[code] for code in pd.factorize(shown.index)[0]]
    if len(compared) > 1:
        turns = pd.factorize(shown["condition"])[0]
        rows = [f"{row}, {compared[turn]}" for row, turn in zip(rows, turns, strict=True)]

    size = (2.6, max(_ROW_INCHES * len(shown), 0.8))
    with Panels("conditions", 2, n_columns=2, size=size, **figure) as panels:
        left, right = panels.axes
        _draw_samples(left, samples, "position", rows)
        _draw_samples(right, samples, "share", [""] * len(rows))
        _annotate(left, shown["fdr"], _genes(shown, n_genes))
        _annotate(right, shown["share_fdr"], [""] * len(rows))
        left.axvline(0, color=GREY, linewidth=0.8, zorder=0)
        _scale_shares(right, samples["share"].max())
        cut = f"\n{len(shown):,} of {len(table):,} rows are shown" * (len(shown) < len(table))
        name_axes(left, x=f"Distance from the controls, in log units{cut}", title="Expression")
        name_axes(right, x="Share of a sample's cells", title="Share of the cells")
        treated = compared[0] if len(compared) == 1 else "the row's condition"
        _legend(left, [*readable(shown["control"][:1]), treated])
    return panels.finish()


def _samples(table: pd.DataFrame) -> pd.DataFrame:
    """Return the points, each with the number of its row."""
    remedy = "Pass the table from `stablepca.tl.compare_conditions`, with at least one of its rows."
    if not isinstance(table, pd.DataFrame):
        raise TypeError(f"Expected a DataFrame, but got {type(table).__name__}. {remedy}")
    if table.empty or not set(table.columns) >= _NEEDED:
        raise ValueError(remedy)
    rows = pd.DataFrame({"group": table.index, "condition": table["condition"].to_numpy()})
    known = pd.DataFrame(table.attrs.get("samples", {"group": [], "condition": []}), dtype=object)
    samples = rows.astype(object).assign(row=range(len(rows))).merge(known).infer_objects()
    if samples["row"].nunique() < len(rows):
        raise ValueError(
            "This table lacks the samples of some rows, which are lost when a table is saved as "
            f"CSV, or when its groups are renamed. {remedy}"
        )
    return samples


def _draw_samples(ax: Axes, samples: pd.DataFrame, column: str, rows: list[str]) -> None:
    for row in range(0, len(rows), 2):
        ax.axhspan(row - 0.5, row + 0.5, color="0.95", linewidth=0, zorder=-1)
    # Donors come in one order in both conditions, so that only a real difference crosses lines.
    samples = samples.sort_values("sample", kind="stable")
    turns = samples.groupby(["row", "is_control"])["sample"]
    fan = (turns.cumcount() + 0.5) / turns.transform("size") - 0.5
    offsets = np.where(samples["is_control"], -_OFFSET, _OFFSET)
    samples = samples.assign(height=samples["row"] + offsets + _FAN * fan)
    for is_control, color, marker in ((True, BLUE, "o"), (False, VERMILION, "D")):
        own = samples[samples["is_control"] == is_control]
        size = 18 if is_control else 13  # which look alike in these two shapes
        ax.scatter(own[column], own["height"], size, color, marker=marker, alpha=0.7, linewidths=0)
    pairs = samples[samples["is_control"]].merge(
        samples[~samples["is_control"]], on=["row", "sample"]
    )
    x, y = (pairs[[f"{name}_x", f"{name}_y"]].assign(gap=np.nan) for name in (column, "height"))
    ax.plot(np.ravel(x), np.ravel(y), color="0.65", linewidth=0.5, zorder=0.5)
    name_rows(ax, rows)


def _scale_shares(ax: Axes, largest: float) -> None:
    """Spread the shares by their roots, which shows rare types and keeps a place for zero."""
    ax.set_xscale(
        "function", functions=(lambda x: np.sign(x) * np.abs(x) ** 0.5, lambda x: x * abs(x))
    )
    ticks = [each for each in (0, 0.01, 0.05, 0.1, 0.25, 0.5, 1) if each <= 1.1 * largest]
    ticks = [each for each in ticks if each != (0.05 if largest > 0.25 else None)]
    ax.set_xticks(ticks, [f"{each:.0%}" for each in ticks])
    ax.set_xlim(-0.002 * largest, 1.1 * largest or 1)


def _genes(table: pd.DataFrame, n_genes: int) -> list[str]:
    def first(genes: str, sign: str) -> str:
        return f"{sign} {', '.join(readable(genes.split(', ')[:n_genes]))}" if genes else ""

    return [
        f"{first(up, '↑')}  {first(down, '↓')}".strip() if n_genes and fdr < SIGNIFICANCE else ""
        for up, down, fdr in zip(table["genes_up"], table["genes_down"], table["fdr"], strict=True)
    ]


def _annotate(ax: Axes, fdrs: pd.Series, genes: list[str]) -> None:
    """Write each row's FDR beside the panel, and its genes below that."""
    for row, (fdr, names) in enumerate(zip(fdrs, genes, strict=True)):
        verdict = "not tested" if np.isnan(fdr) else f"FDR {fdr:.2g}"
        text = ax.text(1.03, row, "", va="center", size=TEXT_SIZE - 1, linespacing=1.1)
        text.set(transform=ax.get_yaxis_transform(), color="black" if fdr < SIGNIFICANCE else "0.4")
        write([text], [f"{verdict}\n{names}".strip()])


def _legend(ax: Axes, names: list[str]) -> None:
    legend = ax.legend(
        ax.collections[-2:],
        ["-", "-"],
        loc="lower left",
        bbox_to_anchor=(1, 1),
        ncols=2,
        fontsize=TEXT_SIZE,
        frameon=False,
        borderaxespad=0.1,
        handletextpad=0,
        columnspacing=0.6,
    )
    write(legend.get_texts(), names)
