"""`pl.variance_ratio`."""

from __future__ import annotations

from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np
from anndata import AnnData

from .._anndata.stored import read_fit
from .._checks import check_count
from ._batches import batch_colors, heaviest_batches
from ._colors import GREY
from ._figure import Drawn, Panels, Save, name_axes, side_legend
from ._labels import readable

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes


def variance_ratio(
    adata: AnnData,
    *,
    key: str | None = None,
    n_comps: int | None = None,
    cumulative: bool = False,
    log: bool | None = None,
    max_batches: int | None = 12,
    ax: Axes | None = None,
    show: bool | None = None,
    save: Save = None,
    return_fig: bool = False,
) -> Drawn:
    """Plot the share of each batch's variance that each component explains.

    The dashed line is the batches' mixture, in which each has its weight in the fit. For an
    integrated fit, the shares are of the variance that the batch filter leaves.

    Parameters
    ----------
    adata
        The fitted object.
    key
        The `key_added` of the fit.
    n_comps
        Plot at most this many components.
    cumulative
        Plot the running sum over the components.
    log
        Use a logarithmic y axis. By default, when the first component would dwarf the last.
    max_batches
        With more batches than this, name only the heaviest, and draw the rest in grey.
        `None` names all.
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
    >>> len(spc.pl.variance_ratio(adata, cumulative=True, show=False).lines)
    5
    """
    for name, value in {"n_comps": n_comps, "max_batches": max_batches}.items():
        if value is not None:
            check_count(name, value)
    fit = read_fit(adata, key)
    totals = np.asarray(fit.uns["batch_total_variance"])[:, None]
    by_batch = np.asarray(fit.uns["batch_variance"]) / np.where(totals > 0, totals, np.nan)
    shares = np.vstack([by_batch, np.asarray(fit.uns["variance_ratio"])])[:, :n_comps]
    shares = shares.cumsum(axis=1) if cumulative else shares
    named = np.sort(heaviest_batches(fit, max_batches))
    labels = [str(label) for label in np.asarray(fit.uns["batches"])[named]]
    colors, names = batch_colors(fit, labels), readable(labels)

    panels = Panels("variance_ratio", ax, size=(4.0, 2.8), save=save)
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
    return panels.finish(show, return_fig)
