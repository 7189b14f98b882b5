"""Warnings after a fit, one per cause. Each first says whether the result is usable."""

from __future__ import annotations

from collections.abc import Collection, Iterator

import numpy as np

from ._checks import listing
from ._types import Array
from .fitting.constants import FEWEST_CELLS
from .fitting.fit import Fit
from .fitting.integration import Integration
from .fitting.options import FitOptions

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

_MOST_GROUPS_NAMED = 6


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
            f"This result is ordinary PCA, since there is only one batch, {labels[0]!r}. "
            "Check the batch key if you expected more."
        )
    if len(fit.left_out):
        yield (
            "The result is usable, but merge or remove the batches that have one cell or no "
            f"variance: {listing(labels[fit.left_out])}. They were left out of the worst case, "
            "with weight 0, and their cells are still embedded."
        )
    if is_expression:
        yield from value_advice(kind, fit.looks_like_counts)
    if fit.choice is not None and fit.shrinkage == 1:
        yield (
            "Use this result as you would use `sc.pp.pca`. `shrinkage='auto'` chose ordinary PCA, "
            f"since StablePCA did not do reliably better on held-out {fit.choice.held_out}."
        )
    if fit.integration is None:
        yield from _learnt_noise(fit, labels, options)
    elif len(labels) > 1:
        yield from integration_warnings(fit.integration, labels)
    yield from _missed_tolerance(fit, options)


def findings(fit: Fit, labels: Array) -> Iterator[str]:
    """Yield what a fit found that is no fault of the input."""
    if fit.integration is not None and len(labels) > 1:
        yield from integration_findings(fit.integration, labels)


def convergence_remedy(solvers: Collection[str]) -> str:
    """Say what to change when some solvers did not converge."""
    other = "mirror_prox" if set(solvers) == {"newton"} else "newton"
    return f"Raise `max_iter` or `tol`, or try `solver={other!r}`."


def _learnt_noise(fit: Fit, labels: Array, options: FitOptions) -> Iterator[str]:
    is_pca = options.objective == "pooled" or fit.shrinkage == 1 or options.radius == 0
    if is_pca or fit.choice is not None or len(labels) - len(fit.left_out) == 1:
        return
    noise = fit.weights**2 / fit.n_cells
    effective, n_genes = 1 / noise.sum(), len(fit.components)
    if effective < n_genes:
        order = np.argsort(-noise, kind="stable")
        culprits = order[: np.searchsorted(noise[order].cumsum(), 0.9 * noise.sum()) + 1]
        yield (
            "The result is usable for these cells, but may suit new ones less well than PCA. For "
            f"those, try `shrinkage='auto'`. The fit rests on about {effective:,.0f} cells' worth "
            f"of data for {n_genes:,} genes, mostly from {listing(labels[culprits])}, so it may "
            "have learnt their noise."
        )


def _missed_tolerance(fit: Fit, options: FitOptions) -> Iterator[str]:
    result = fit.result
    if not result.converged:
        yield (
            "The result is usable, but not the best possible: the solver did not converge. "
            f"{convergence_remedy({options.solver})} After {result.n_iter} iterations the gap to "
            f"the optimum is {result.gap:.1e}, above `tol` = {options.tol:g}."
        )
    elif result.gap > options.tol:
        yield (
            f"The result is usable, but is only proven to be within {result.gap:.1e} of the best "
            f"possible, and not within `tol` = {options.tol:g}. Several directions tie for the "
            "last component. Another `n_comps`, or some `shrinkage`, often closes the gap."
        )


def integration_warnings(integration: Integration, labels: Array) -> Iterator[str]:
    """Warn of batches that were left apart, and of conditions that have one sample."""
    if integration.took_part.sum() < 2:
        yield (
            "The batches were not mixed, since fewer than two of them have the "
            f"{FEWEST_CELLS} differing cells that it takes to show a batch effect. "
            "Check the batch key, or merge small batches."
        )
        return
    conditions, names = integration.conditions, integration.design.condition_names
    if conditions is not None and names is not None and conditions.has_one_sample.any():
        yield (
            "Nothing can tell a condition from a batch effect where it has only one sample, as "
            f"here: {listing(names[conditions.has_one_sample])}. Such a sample was left apart, "
            "so what sets it off may be either. To mix it with the others, leave out "
            "`condition_key`."
        )
    apart = _families_apart(integration)
    if apart and integration.design.guides is None:
        yield (
            f"Some batches could not be compared, and were left apart: {_named(apart, labels)}. "
            "They share too few cell populations to tell a batch effect from biology, as with "
            "sorted samples or a single cluster. If some of their cells are of one type, name a "
            "column of cell types in `guide_key`; rough or partial ones will do."
        )
    elif alone := [each for each in apart if len(each) == 1]:
        yield (
            f"Some batches could not be compared, and were left apart: {_named(alone, labels)}. "
            "By `guide_key`, no other batch has their cell types. If one does, give those cells "
            "the same label in both."
        )


def integration_findings(integration: Integration, labels: Array) -> Iterator[str]:
    """Say what was left as it is for a good reason."""
    if not integration.compared.any():
        return
    conditions, names = integration.conditions, integration.design.condition_names
    if conditions is not None and names is not None:
        for group in np.flatnonzero(np.bincount(conditions.groups) > 1):
            yield (
                f"The conditions {listing(names[conditions.groups == group])} differ no more than "
                "the samples of one condition do, so they were mixed like batches."
            )
    if not len(integration.filter):
        yield (
            "No batch effect was found among the batches that could be compared, so nothing was "
            "removed. The result is the same as without `integrate`."
        )
    elif not integration.took_part.all():
        yield (
            "The batch filter was applied to all cells, but was learnt without these batches, "
            f"which have too few: {listing(labels[~integration.took_part])}."
        )


def _families_apart(integration: Integration) -> list[Array]:
    """List the families that the conditions alone would not have kept apart, smallest first."""
    family, apart = integration.family, []
    for circle in np.unique(integration.circle[integration.took_part]):
        members = integration.took_part & (integration.circle == circle)
        if len(numbers := np.unique(family[members])) > 1:
            apart += [np.flatnonzero(family == number) for number in numbers]
    return sorted(apart, key=len)


def _named(families: list[Array], labels: Array) -> str:
    names = [
        listing(labels[each], 4) + " (compared with each other)" * (len(each) > 1)
        for each in families[:_MOST_GROUPS_NAMED]
    ]
    n_more = sum(map(len, families[_MOST_GROUPS_NAMED:]))
    return "; ".join(names) + f"; and {n_more:,} more" * (n_more > 0)
