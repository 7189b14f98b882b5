"""The part of a report that shows each sample's quality, and names the outliers."""

from __future__ import annotations

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from .._cells.columns import Batches
from .._checks import counted, listing
from .._messages import Finding, Level
from .._store.formats import Dropped
from .._types import Array
from ..pl._coloring import BLUE, VERMILION
from ..pl._figure import Panels, name_axes, name_rows, readable
from ..scoring.quality import DEPTH, FEWEST_TO_JUDGE, GENES, MITOCHONDRIAL, outliers
from .page import Block, Picture, Section, Table
from .verdicts import Verdict

_COLUMNS = {
    "n_before": ("Before the filter", ",.0f"),
    "n_dropped": ("Dropped", ",.0f"),
    "n_cells": ("Cells", ",.0f"),
    DEPTH: ("Counts per cell", ",.0f"),
    GENES: ("Genes per cell", ",.0f"),
    MITOCHONDRIAL: ("Mitochondrial %", ".1f"),
}
# Further outliers are only marked in the table, and further samples would not fit in the figure.
_MOST_TOLD, _MOST_DRAWN = 10, 60


def samples_section(samples: Batches, quality: pd.DataFrame, dropped: Dropped | None) -> Section:
    """Sum up the `quality` of the cells that have a sample."""
    quality, codes = quality[samples.codes >= 0], samples.codes[samples.codes >= 0]
    table = quality.groupby(codes).median().reindex(range(len(samples))).set_axis(samples.labels)
    table.insert(0, "n_cells", np.bincount(codes, minlength=len(samples)))
    faults = outliers(table[table["n_cells"] > 0])
    findings, n_lost = [], len(set(dropped.emptied) - set(table.index)) if dropped else 0
    if dropped is not None:
        # The recipe may have counted by other groups.
        if table.index.isin(dropped.labels).all():
            counts = {"n_dropped": dropped.dropped_by_label, "n_before": dropped.cells_by_label}
            table = table.join(pd.DataFrame(counts, dropped.labels))
            for name, lost in _losses(table, dropped).items():
                faults.setdefault(name, {})["n_dropped"] = f"lost {lost} of its cells to the filter"
        findings.append(_filtering(dropped, n_lost))
    odd = [name for name in table.index if name in faults]
    told = [f"{str(name)!r} has {'; '.join(faults[name].values())}." for name in odd[:_MOST_TOLD]]
    findings[:0] = [Finding(text, Level.CAUTION) for text in told]

    is_odd = pd.Series(table.index.isin(odd), table.index)
    text = (
        "The table has the median of each sample's cells, and the figure also their middle half "
        "and middle 90%. A sample stands out if it is worse than the median sample by a factor of "
        "two, and by three median absolute deviations. None was removed for that. To leave one "
        "out, delete its row from the sheet, or its cells from the object, and start again."
    )
    if MITOCHONDRIAL not in table:
        text += " No counts of mitochondrial genes, whose names start with “MT-”, were found."
    blocks: list[Block] = [text]
    if len(table) <= _MOST_DRAWN and len(quality.columns):
        figure = _draw(quality, codes, table["n_cells"], is_odd)
        blocks.append(Picture.of(figure, "Each sample's cells, and their quality."))
    order = np.argsort(~is_odd.to_numpy(), kind="stable")
    listed = table.iloc[order].dropna(axis=1, how="all")
    blocks.append(Table(listed, "Sample", _COLUMNS, is_odd, n_shown=40))
    headline = _headline(odd, len(table))
    if n_lost:
        headline = f"{counted(n_lost, 'sample')} lost all cells. Of the rest: {headline}"
    return Section("Are my samples sound?", blocks, Verdict(headline, findings))


def _losses(table: pd.DataFrame, dropped: Dropped) -> dict[str, str]:
    """Find the samples that lost "most" or "all" cells, beyond the empty droplets that all had."""
    shares = table["n_dropped"] / table["n_before"]
    is_usual = dropped.look_empty and shares.median() > 0.5
    shares = shares[(shares == 1) if is_usual else (shares > 0.5)]
    return {str(name): "all" if share == 1 else "most" for name, share in shares.items()}


def _filtering(dropped: Dropped, n_lost: int) -> Finding:
    text = (
        f"The filter dropped {dropped.n_dropped:,} of {dropped.n_cells:,} cells, in which fewer "
        f"than {dropped.min_genes:,} genes were detected. `min_genes` sets that number."
    )
    if n_lost:
        return Finding(f"{text} It emptied {counted(n_lost, 'further sample')}.", Level.CAUTION)
    return Finding(text)


def _headline(odd: list[str], n_samples: int) -> str:
    if odd:
        verb = "stands" if len(odd) == 1 else "stand"
        return f"{len(odd):,} of {counted(n_samples, 'sample')} {verb} out: {listing(odd, 3)}."
    if n_samples < FEWEST_TO_JUDGE:
        return "It takes three samples to tell an outlier, so judge by the numbers."
    return f"None of the {n_samples:,} samples stands out from the others."


def _draw(quality: pd.DataFrame, codes: Array, sizes: pd.Series, is_odd: pd.Series) -> Figure:
    """Draw a bar of each sample's cells, and their median, middle half and middle 90%."""
    rows, colors = np.arange(len(sizes)), [VERMILION if each else BLUE for each in is_odd]
    count, size = 1 + quality.shape[1], (1.7, max(0.2 * len(rows), 0.8))
    with Panels(
        "samples", count, n_columns=count, size=size, save=False, return_fig=True
    ) as panels:
        panels.axes[0].barh(rows, sizes, 0.7, color=colors)
        for ax, (_, values) in zip(panels.axes[1:], quality.items(), strict=True):
            cuts = values.groupby(codes).quantile(np.array([0.05, 0.25, 0.5, 0.75, 0.95]))
            lowest, low, median, high, highest = cuts.unstack().reindex(rows).to_numpy().T
            ax.hlines(rows, lowest, highest, colors, linewidth=1)
            ax.hlines(rows, low, high, colors, linewidth=7)
            ax.scatter(median, rows, 50, "white", marker="|", zorder=3)
            ax.set_xlim(left=0)
        for ax, name in zip(panels.axes, ["n_cells", *quality], strict=True):
            name_rows(ax, readable(sizes.index) if name == "n_cells" else [""] * len(rows))
            name_axes(ax, title=_COLUMNS[str(name)][0])
            ax.locator_params(axis="x", nbins=3)
    panels.finish()
    return panels.figure
