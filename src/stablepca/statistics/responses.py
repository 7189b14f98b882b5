"""How one group of cells responds to a condition: a row of `tl.compare_conditions`."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._checks import listing
from .._types import Array
from .replicates import FEWEST_PER_SAMPLE, Change, Contrast, Population, change_in_share

N_LEADING = 10


@dataclass(frozen=True)
class Response:
    """A group's row, and what stands behind it."""

    row: dict[str, Any]
    samples: pd.DataFrame
    genes: pd.DataFrame


@dataclass(frozen=True)
class Question:
    """One condition against the control."""

    condition: str
    control: str
    contrast: Contrast
    """All of their samples."""
    sample_names: Array
    totals: Array
    """Each sample's cells, of any group."""

    @cached_property
    def counted(self) -> Contrast:
        """The samples that have enough cells, and their partner."""
        return self.contrast.among(self.totals >= FEWEST_PER_SAMPLE)

    @cached_property
    def general_obstacle(self) -> str:
        """Why no group at all can be tested, if that is so."""
        return self.obstacle(self.totals)

    def obstacle(self, sizes: Array) -> str:
        """Say why samples with so many cells allow no test. If they do, say nothing."""
        is_usable = sizes >= FEWEST_PER_SAMPLE
        if self.contrast.among(is_usable).is_testable:
            return ""
        usable = self.contrast.only(is_usable)
        n_controls, n_treated = np.bincount(usable.is_treated, minlength=2)
        if min(n_controls, n_treated) < 2:
            return (
                f"Each condition needs two samples with at least {FEWEST_PER_SAMPLE} cells, but "
                f"{self.condition!r} has {n_treated} and {self.control!r} has {n_controls}."
            )
        covariates = usable.covariates
        alone = [x for x in covariates if replace(usable, covariates={x: covariates[x]}).coincides]
        if usable.coincides:
            return (
                f"The condition coincides with {listing(alone or covariates)} in the samples that "
                "have enough cells, so their effects cannot be told apart."
            )
        return f"Beside {listing(covariates)}, the comparison would rest on one sample or pair."

    def response(self, cells: Population, genes: Array) -> Response:
        """Test a group's share and its expression."""
        everywhere, rows, counted = self.general_obstacle, self.contrast, self.counted
        samples = pd.DataFrame(
            {
                "sample": self.sample_names[rows.rows],
                "is_control": ~rows.is_treated,
                "n_cells": cells.sizes[rows.rows],
                "share": cells.sizes[rows.rows] / self.totals[rows.rows],
                "position": np.nan,
            },
            rows.rows,
        )
        shares = (
            samples[self.totals[rows.rows] >= FEWEST_PER_SAMPLE]
            .groupby("is_control")["share"]
            .mean()
        )
        row = {
            "share": shares.get(False, np.nan),
            "share_control": shares.get(True, np.nan),
            "reason": everywhere or self.obstacle(cells.sizes),
        }
        if not everywhere and 0 < cells.sizes[counted.rows].sum() < self.totals[counted.rows].sum():
            ratio, row["share_p_value"] = change_in_share(counted, cells.sizes, self.totals)
            row["share_log2_ratio"] = ratio / math.log(2)

        has_cells = cells.sizes >= FEWEST_PER_SAMPLE
        used = self.contrast.only(has_cells) if row["reason"] else self.contrast.among(has_cells)
        for suffix, is_own in {"": used.is_treated, "_control": ~used.is_treated}.items():
            row[f"n_samples{suffix}"] = is_own.sum()
            row[f"n_cells{suffix}"] = cells.sizes[used.rows[is_own]].sum()
        if row["reason"]:
            return Response(row, samples, _gene_table(genes[:0], np.zeros(0), np.zeros(0)))

        change = cells.change(used)
        # Noise alone would add this much to the squared distance.
        squared = change.values @ change.values - change.squared_errors.sum()
        row |= {"distance": math.sqrt(max(squared, 0)), "p_value": change.p_value()}
        samples.loc[used.rows, "position"] = _positions(change, used.is_treated)
        leading = _leading(change)
        agreement = _agreement(used, cells.means[:, leading], change.values[leading])
        table = _gene_table(genes[leading], change.values[leading], agreement)
        for way, own in {"up": table["change"] > 0, "down": table["change"] < 0}.items():
            row[f"genes_{way}"] = ", ".join(map(str, table["gene"][own]))
            row[f"agreement_{way}"] = table["agreement"][own].mean()
        return Response(row, samples, table)


def _gene_table(genes: Array, changes: Array, agreement: Array) -> pd.DataFrame:
    names = pd.Index(genes, dtype=object)
    return pd.DataFrame({"gene": names, "change": changes, "agreement": agreement})


def _leading(change: Change) -> Array:
    """Rank the genes that rise, and then those that fall, by their change over its error."""
    errors = np.maximum(change.squared_errors, change.least_squared_errors)
    # A few samples can make any gene's error look small, so each gets a typical one on top.
    errors += errors @ errors / errors.sum() if errors.any() else 1
    # Rounded, so that the order of the cells cannot break a tie.
    scores = np.round(change.values / np.sqrt(errors), 9)
    rising, falling = (np.argsort(-way * scores, kind="stable")[:N_LEADING] for way in (1, -1))
    return np.r_[rising[scores[rising] > 0], falling[scores[falling] < 0]]


def _agreement(contrast: Contrast, means: Array, changes: Array) -> Array:
    """Return the share of samples on their own side of the middle: of their pair, if paired."""
    sides = (contrast.is_treated - 0.5)[:, None]
    design = np.c_[contrast.nuisance(), sides]
    effects = np.linalg.lstsq(design, means[contrast.rows])[0]
    from_middle = means[contrast.rows] - design[:, :-1] @ effects[:-1]
    return (np.round(from_middle, 9) * sides * changes > 0).mean(axis=0)


def _positions(change: Change, is_treated: Array) -> Array:
    """Place each sample along the change that the *other* samples show, with the controls at 0.

    Along a change that it helped to find, every sample would seem to respond.
    """
    left = change.free - change.treated * change.shares
    others = change.values - (change.shares / left)[:, None] * change.residuals
    lengths = np.linalg.norm(others, axis=1) * change.weights
    places = np.einsum("ij,ij->i", change.adjusted, others) / np.where(lengths > 0, lengths, 1)
    return places - places[~is_treated].mean()
