"""The sentences that say how conditions were compared, and what was found."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from .._checks import counted, listing
from .._messages import Finding, Level
from .._types import Array
from .contrast import Contrast
from .moderated import SIGNIFICANCE
from .plan import Plan


def finding(plan: Plan, contrast: Contrast, sizes: Array, outcome: str) -> Finding:
    """Say how the samples were taken, given the cells of each, and then the `outcome`."""
    (control, condition), sizes = contrast.names, sizes[contrast.rows]
    against = f"{control!r} by a slope" if plan.span else f"the control {control!r}"
    if obstacle := contrast.obstacle(sizes):
        return Finding(
            f"Nothing could be tested for {condition!r} against {against}. {obstacle} The samples "
            f"are those of {plan.donor_key!r}. Check `sample_key` and `covariate_keys`, or add "
            "samples.",
            Level.WARNING,
        )
    used = contrast.usable(sizes)
    n_controls, n_treated = np.bincount(used.is_treated, minlength=2)
    text = f"Tested {condition!r} against {against}, in {n_treated:,} and {n_controls:,} samples"
    text += f" of {plan.donor_key!r}"
    if n_paired := np.count_nonzero(used.per_donor > 1):
        text += f", of which {'all' if n_paired == len(used.rows) else n_paired} are paired"
    within = [name for name in used.covariates if name not in plan.measurements]
    text += f", within the groups of {listing(within)}" * bool(within)
    text += f", with a slope for {listing(plan.measurements)}" * bool(plan.measurements)
    text += "."
    if n_unused := len(contrast.rows) - len(used.rows):
        text += f" Samples with too few cells, or alone in a covariate's group: {n_unused:,}."
    return Finding(text + outcome, Level.NEWS)


def outcome_by_gene(tables: Mapping[str, pd.DataFrame], groups: Iterable[str]) -> str:
    """Count the changes in the tables of the tested groups, and name the other groups."""
    found = [x[x["fdr"] < SIGNIFICANCE] for x in tables.values()]
    text = (
        f" At an FDR of {SIGNIFICANCE} it finds {counted(sum(map(len, found)), 'change')}, in "
        f"{sum(len(x) > 0 for x in found)} of the {counted(len(tables), 'group')} tested."
    )
    if n_ambient := sum(each["may_be_ambient"].sum() for each in found):
        text += f" Ambient RNA could have made {n_ambient:,} of them."
    if others := [name for name in groups if name not in tables]:
        text += f" There are too few samples, cells or counts to test {listing(others)}."
    return text


def outcome_by_group(rows: pd.DataFrame) -> str:
    """Name the groups whose expression or share changed."""
    text = ""
    for what, name in {"expression": "fdr", "share": "share_fdr"}.items():
        if n_tested := int(rows[name].notna().sum()):
            found = rows.index[rows[name] < SIGNIFICANCE]
            text += (
                f" A change in {what} has an FDR below {SIGNIFICANCE} in {len(found) or 'none'} of "
                f"the {counted(n_tested, 'group')} tested"
            )
            text += f": {listing(found)}." if len(found) else "."
    if (rows["share_fdr"] < SIGNIFICANCE).any():
        text += " Shares sum to one, so a rise of one group lowers all others."
    if rows["p_value"].isna().any():
        text += " The column `reason` says why the expression of a group was not tested."
    return text
