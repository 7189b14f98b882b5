"""What a user should be warned of after a fit: one message per cause."""

from __future__ import annotations

from collections.abc import Collection, Iterator

import numpy as np

from .._checks import listing
from .._types import Array
from .fit import Fit
from .options import FitOptions

_UNFIT_VALUES = {
    "counts": (
        "The most abundant genes dominate this result: the values look like raw counts, and were "
        "fitted as given. Normalise and log-transform them first, for example with "
        "`stablepca.pp.recipe`, or name another `layer`."
    ),
    "normalised": (
        "The most abundant genes dominate this result: the values look normalised but not "
        "log-transformed, and were fitted as given. Apply `sc.pp.log1p` first, or name another "
        "`layer`."
    ),
    "partly logged": (
        "This result is not usable: some cells look like raw counts and others log-transformed, "
        "and they were fitted as given. Prepare all cells alike, and fit again."
    ),
}


def value_advice(kind: str, all_whole: bool) -> Iterator[str]:
    """Warn of expression that is not ready to be fitted: by its `Units.kind`, or by every value."""
    if message := _UNFIT_VALUES.get("counts" if all_whole else kind):
        yield message


def advice(
    fit: Fit,
    labels: Array,
    options: FitOptions,
    *,
    is_expression: bool = True,
    kind: str = "unknown",
) -> Iterator[str]:
    """Yield the warnings that a fit calls for."""
    if len(labels) == 1:
        yield (
            f"There is only one batch, {labels[0]!r}, so this is ordinary PCA. "
            "Check the batch key if you expected more."
        )
    if len(fit.left_out):
        yield (
            f"Batches with one cell or no variance were left out of the worst case, with weight "
            f"0: {listing(labels[fit.left_out])}. Their cells are still embedded. Merge them "
            "into another batch, or remove them."
        )
    if is_expression:
        yield from value_advice(kind, fit.looks_like_counts)
    if fit.choice is not None and fit.shrinkage == 1:
        yield (
            f"`shrinkage='auto'` chose ordinary PCA: no worst-case fit did reliably better on "
            f"held-out {fit.choice.held_out}. Use this result as you would use `sc.pp.pca`."
        )
    yield from _few_effective_cells(fit, labels, options)
    yield from _missed_tolerance(fit, options)


def convergence_remedy(solvers: Collection[str]) -> str:
    """Say what to change when some solvers did not converge."""
    other = "mirror_prox" if set(solvers) == {"newton"} else "newton"
    return f"Raise `max_iter` or `tol`, or try `solver={other!r}`."


def _few_effective_cells(fit: Fit, labels: Array, options: FitOptions) -> Iterator[str]:
    is_pca = options.objective == "pooled" or fit.shrinkage == 1 or options.radius == 0
    if is_pca or fit.choice is not None or len(labels) - len(fit.left_out) == 1:
        return
    noise = fit.weights**2 / fit.n_cells
    effective, n_genes = 1 / noise.sum(), len(fit.components)
    if effective < n_genes:
        order = np.argsort(-noise, kind="stable")
        culprits = order[: np.searchsorted(noise[order].cumsum(), 0.9 * noise.sum()) + 1]
        yield (
            f"The worst-case mixture rests on about {effective:,.0f} effective cells, fewer than "
            f"the {n_genes:,} genes, mostly from {listing(labels[culprits])}. The fit may have "
            "learnt their noise. Try `shrinkage='auto'`."
        )


def _missed_tolerance(fit: Fit, options: FitOptions) -> Iterator[str]:
    result = fit.result
    if not result.converged:
        yield (
            f"The solver did not converge: after {result.n_iter} iterations the gap is "
            f"{result.gap:.1e}, above `tol` = {options.tol:g}. This is the best fit so far. "
            + convergence_remedy({options.solver})
        )
    elif result.gap > options.tol:
        yield (
            f"The relaxation is not tight: the relaxed problem was solved, but the best subspace "
            f"found has a gap of {result.gap:.1e} (τ = {result.tau:.3g}), and is at most that far "
            "from optimal. Another `n_comps`, or some `shrinkage`, often closes it."
        )
