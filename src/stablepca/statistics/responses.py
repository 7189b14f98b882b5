"""How one group of cells responds: its distance, its leading genes, and a place for each sample."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._cells.neighbors import group_sums, members_of
from .._types import Array
from .changes import Tested
from .contrast import ROUNDING
from .moderated import SIGNIFICANCE, false_discovery_rates

N_LEADING = 10


@dataclass(frozen=True)
class Response:
    """The summary of a group's tested genes, without the changes that may be ambient."""

    tested: Tested
    names: Array
    """Of the genes that were asked for."""

    @cached_property
    def _is_found(self) -> Array:
        return false_discovery_rates(self.tested.changes.p_values) < SIGNIFICANCE

    @cached_property
    def _units(self) -> Array:
        """What turns a log fold change into one of log-normalised values, small for rare genes."""
        effects, (control, other) = self.tested.changes.effects, np.log1p(self.tested.levels)
        # Leaving out every small change that may be ambient would make the others seem large.
        counts = ~(self.tested.may_be_ambient & self._is_found)
        return counts * (other - control) / np.where(effects == 0, 1, effects)

    @cached_property
    def genes(self) -> pd.DataFrame:
        """The genes that rise, and then those that fall: the significant and large ones first."""
        changes = self.tested.changes
        shifts, errors = self._units * changes.effects, (self._units * changes.errors) ** 2
        # With a typical error on top, a large change ranks above a small but steady one.
        errors += errors @ errors / errors.sum() if errors.any() else 1
        scores = np.round(shifts / np.sqrt(errors), 6)  # so that no order of cells breaks a tie
        order = np.lexsort((-np.abs(scores), ~self._is_found))
        chosen = np.concatenate([order[way * scores[order] > 0][:N_LEADING] for way in (1, -1)])
        names = pd.Index(self.names[self.tested.features[chosen]], dtype=object)
        agreeing = agreement(self.tested)[chosen]
        return pd.DataFrame({"gene": names, "change": shifts[chosen], "agreement": agreeing})

    @property
    def row(self) -> dict[str, Any]:
        """The group's columns of expression."""
        changes = self.tested.changes
        squared = self._units**2 @ (changes.effects**2 - changes.errors**2)  # less what noise adds
        row: dict[str, Any] = {"distance": math.sqrt(max(squared, 0))}
        for way, sign in {"up": 1, "down": -1}.items():
            own = self.genes[sign * self.genes["change"] > 0]
            row[f"genes_{way}"] = ", ".join(map(str, own["gene"]))
            row[f"agreement_{way}"] = own["agreement"].mean()
        return row | {"p_value": self.tested.p_value}

    @property
    def positions(self) -> Array:
        """Place each sample along the change that the *other* donors show, with the controls at 0.

        Along a change that it helped to find, every sample would seem to respond.
        """
        contrast, values = self.tested.contrast, self.tested.values * self._units
        donors, n_donors = contrast.donor_codes, contrast.donor_codes.max() + 1
        influence, rest = contrast.own / (contrast.own @ contrast.own), contrast.to_residuals
        change = influence @ values
        for own in members_of(donors, n_donors):  # what leaving the donor out takes from the change
            block = rest[np.ix_(own, own)] + ROUNDING * np.eye(len(own))
            influence[own] = np.linalg.solve(block, influence[own])
        others = change - group_sums(rest @ values, donors, n_donors, influence)
        others /= np.linalg.norm(others, axis=1, keepdims=True).clip(ROUNDING)
        places = np.einsum("ij,ij->i", _adjusted(self.tested) * self._units, others[donors])
        return places - places[~contrast.is_treated].mean()


def _adjusted(tested: Tested) -> Array:
    """Return the samples' values without the covariates' effects, about the conditions' middle."""
    contrast = tested.contrast
    change = np.outer(contrast.condition - 0.5, tested.changes.effects)
    rest = tested.values - change
    rest -= rest.mean(axis=0)
    return change + rest - contrast.nuisance @ (contrast.nuisance.T @ rest)


def agreement(tested: Tested) -> Array:
    """Return the share of samples on their own side of the middle: of their pair, if paired."""
    contrast = tested.contrast
    both = np.c_[contrast.condition - 0.5, _adjusted(tested)]
    both = np.where(contrast.per_donor[:, None] > 1, contrast.less_donors(both), both).round(9)
    return (both[:, :1] * both[:, 1:] * tested.changes.effects > 0).mean(axis=0)
