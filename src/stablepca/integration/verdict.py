"""What the learning of a batch filter did and could not do, in words."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from .._checks import listing
from .._types import Array
from .constants import CONSTANTS
from .learning import Integration

_MOST_GROUPS_NAMED = 6


def integration_warnings(integration: Integration, labels: Array) -> Iterator[str]:
    """Warn of batches that were left apart, and of conditions that have one sample."""
    if integration.took_part.sum() < 2:
        yield (
            "The batches were not mixed, since fewer than two of them have the "
            f"{CONSTANTS.fewest_cells} differing cells that it takes to show a batch effect. "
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
