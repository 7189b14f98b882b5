"""`pl.convergence`."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from anndata import AnnData

from .._anndata.stored import read_fit
from ._colors import BLUE, VERMILION
from ._figure import Drawn, Panels, Save, name_axes, side_legend

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ROUNDING_ERROR = 1e-12


def convergence(
    adata: AnnData,
    *,
    key: str | None = None,
    ax: Axes | None = None,
    show: bool | None = None,
    save: Save = None,
    return_fig: bool = False,
) -> Drawn:
    """Plot the duality gap after each round of the solver, against the tolerance.

    The gap bounds how far the fit is from the best possible one. The line is the solver's own
    estimate, and the ring is the proven gap of the stored components. If the ring lies well above
    the line's end, more iterations will not lower it.

    Parameters
    ----------
    adata
        The fitted object.
    key
        The `key_added` of the fit.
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
    >>> spc.pl.convergence(adata, show=False).get_xlabel()
    'Round'
    """
    uns = read_fit(adata, key).uns
    gaps, final = np.asarray(uns["history"]["gap"]), float(uns["gap"])
    tol, n_iter = float(uns["params"]["tol"]), int(uns["n_iter"])

    panels = Panels("convergence", ax, size=(3.4, 2.4), save=save)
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
    outcome = "Converged" if uns["converged"] else "Not converged"
    title = f"{outcome} after {n_iter:,} iteration{'s' * (n_iter != 1)}"
    name_axes(ax, x="Round", y="Duality gap", title=title)
    return panels.finish(show, return_fig)
