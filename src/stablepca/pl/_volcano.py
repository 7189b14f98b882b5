"""`pl.volcano`."""

from __future__ import annotations

from typing import TYPE_CHECKING, Unpack

import numpy as np
import pandas as pd

from .._cells.columns import label_text
from .._checks import UnknownKeyError, check_count, listing, unknown_choice
from ..statistics.moderated import SIGNIFICANCE
from ._coloring import BLUE, GREY, VERMILION
from ._figure import TEXT_SIZE, Drawn, FigureOptions, Panels, documented, name_axes, readable, write

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_NEEDED = {
    "group",
    "gene",
    "log2_fold_change",
    "p_value",
    "fdr",
    "may_be_ambient",
    "condition",
    "control",
}
_HEIGHT_INCHES, _LINE_INCHES = 3.4, 0.16
# The genes' names stand at the sides, where the x axis is widened by this factor to make room.
_ROOM = 1.7


@documented
def volcano(
    table: pd.DataFrame,
    group: object,
    *,
    condition: object = None,
    n_genes: int = 8,
    **figure: Unpack[FigureOptions],
) -> Drawn:
    """Plot the fold change and the p-value of each gene of one cell type.

    Genes with an FDR below 0.05 are coloured, or black rings if they may be ambient RNA.

    Parameters
    ----------
    table
        From :func:`stablepca.tl.differential_expression`.
    group
        The cell type or cluster.
    condition
        Which one to show, if there are several beside the control.
    n_genes
        Name so many of the rising and of the falling genes, the surest first.
    $figure

    $returns

    Examples
    --------
    >>> import stablepca as spc
    >>> adata = spc.datasets.pbmc68k_channels()
    >>> adata.obs["arm"] = ["control" if int(each) % 2 else "other" for each in adata.obs["batch"]]
    >>> genes = spc.tl.differential_expression(adata, "batch", "arm", "cell_type")
    >>> spc.pl.volcano(genes, "Dendritic", show=False).get_title()
    'Dendritic: other against control'
    """
    check_count("n_genes", n_genes, 0)
    if not set(getattr(table, "columns", ())) >= _NEEDED or table.empty:
        raise ValueError("Pass a table from `stablepca.tl.differential_expression`, with its rows.")
    genes = _chosen(_chosen(table, "group", group), "condition", condition).sort_values("p_value")
    genes = genes.assign(x=genes["log2_fold_change"], y=-np.log10(genes["p_value"].clip(1e-300)))
    is_found = genes["fdr"] < SIGNIFICANCE
    is_ambient = is_found & genes["may_be_ambient"]
    rising, falling = (genes[is_found & ~is_ambient & (way * genes["x"] > 0)] for way in (1, -1))

    size = (4.4, max(_HEIGHT_INCHES, _LINE_INCHES * min(n_genes, is_found.sum())))
    with Panels("volcano", size=size, **figure) as panels:
        (axes,) = panels.axes
        for own, name, color, edge in (
            (genes[~is_found], f"FDR ≥ {SIGNIFICANCE}", GREY, "none"),
            (falling, "down", BLUE, "none"),
            (rising, "up", VERMILION, "none"),
            (genes[is_ambient], "may be ambient", "none", "black"),
        ):
            if len(own):
                points = axes.scatter(own["x"], own["y"], 10, label=f"{name} ({len(own):,})")
                points.set(facecolor=color, edgecolor=edge, linewidth=0.4, alpha=0.7)
        reach = (genes["x"].abs().max() or 1) * _ROOM
        axes.set(xlim=(-reach, reach), ylim=(0, 1.08 * max(genes["y"].max(), 2)))
        _name_genes(axes, falling[:n_genes], 0.02, size[1])
        _name_genes(axes, rising[:n_genes], 0.98, size[1])
        title = "{}: {} against {}".format(
            *readable(genes[["group", "condition", "control"]].iloc[0])
        )
        unit = " for one unit" * table.attrs.get("is_slope", False)
        name_axes(axes, x=f"log2 fold change{unit}", y="−log10 p-value", title=title)
        axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), fontsize=TEXT_SIZE, frameon=False)
    return panels.finish()


def _chosen(table: pd.DataFrame, column: str, name: object) -> pd.DataFrame:
    """Take the rows of one label, which need not be named if it is the only one."""
    labels = table[column].astype(str)
    if name is None and labels.nunique() > 1:
        raise ValueError(f"Choose one of {listing(labels.unique())} with `{column}`.")
    if name is not None and not (labels == label_text(name)).any():
        raise UnknownKeyError(unknown_choice(f"tested {column}", label_text(name), labels.unique()))
    return table if name is None else table[labels == label_text(name)]


def _name_genes(ax: Axes, genes: pd.DataFrame, side: float, inches: float) -> None:
    """Write the names at one side, each as near its point's height as the others allow."""
    step = _LINE_INCHES / inches
    turns = step * np.arange(len(genes))
    heights = np.minimum.accumulate(genes["y"].to_numpy() / ax.get_ylim()[1] + turns)
    heights = np.maximum(heights, step * (len(genes) - 0.5)) - turns
    line = {"arrowstyle": "-", "color": "0.7", "linewidth": 0.5, "relpos": (side < 0.5, 0.5)}
    texts = [
        ax.annotate("", (x, y), (side, height), textcoords="axes fraction", arrowprops=line)
        for x, y, height in zip(genes["x"], genes["y"], heights, strict=True)
    ]
    for each in texts:
        each.set(size=TEXT_SIZE - 1, ha="left" if side < 0.5 else "right", va="center")
    write(texts, readable(genes["gene"]))
