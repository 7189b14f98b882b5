"""`pl.weights`."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from anndata import AnnData

from .._anndata.stored import read_fit
from .._checks import check_count
from ._batches import heaviest_batches
from ._colors import BLUE, GREY
from ._figure import Drawn, Panels, Save, in_percent, name_axes, name_rows, side_legend
from ._labels import readable

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def weights(
    adata: AnnData,
    *,
    key: str | None = None,
    max_batches: int | None = 30,
    ax: Axes | None = None,
    show: bool | None = None,
    save: Save = None,
    return_fig: bool = False,
) -> Drawn:
    """Plot which batches decide the fit: each one's weight, beside its share of the cells.

    Ordinary PCA weights a batch by its share of the cells, so the difference between the two
    bars is what the fit changed.

    Parameters
    ----------
    adata
        The fitted object.
    key
        The `key_added` of the fit.
    max_batches
        With more batches than this, show only the heaviest that have any weight, and say how
        many are left out and what they hold. `None` shows all.
    ax, show, save, return_fig
        As for :func:`umap`.

    Returns
    -------
    Figure, Axes or None
        The figure if `return_fig`; otherwise the axes, unless they were shown.

    Examples
    --------
    >>> import stablepca as spc
    >>> adata = spc.datasets.simulate_shared_subspace(4, n_cells=200)
    >>> spc.tl.stable_pca(adata, "batch", 3)
    >>> len(spc.pl.weights(adata, show=False).get_yticklabels())
    4
    """
    if max_batches is not None:
        check_count("max_batches", max_batches)
    fit = read_fit(adata, key)
    weight, n_cells = np.asarray(fit.uns["weights"]), np.asarray(fit.uns["n_cells"])
    share, shown = n_cells / n_cells.sum(), heaviest_batches(fit, max_batches)

    panels = Panels("weights", ax, size=(3.4, max(0.24 * len(shown), 0.9)), save=save)
    [ax], rows = panels.axes, np.arange(len(shown))
    bars = [
        ax.barh(rows - 0.19, weight[shown], 0.38, color=BLUE),
        ax.barh(rows + 0.19, share[shown], 0.38, color=GREY),
    ]
    name_rows(ax, readable(np.asarray(fit.uns["batches"])[shown]))
    side_legend(ax, [each[0] for each in bars], ["Weight in the fit", "Share of cells"])
    in_percent(ax)
    note = ""
    if len(rest := np.setdiff1d(np.arange(len(weight)), shown)):
        note = (
            f"{len(rest):,} of {len(weight):,} batches are left out, with\n"
            f"{weight[rest].sum():.1%} of the weight and {share[rest].sum():.1%} of the cells"
        )
    name_axes(ax, x=note, title=f"Weights by {readable([' | '.join(fit.batch_key)])[0]}")
    return panels.finish(show, return_fig)
