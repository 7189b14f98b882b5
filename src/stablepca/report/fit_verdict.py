"""What a fit did, in sentences that both the command and the report give."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._anndata.stored import StoredFit
from .._checks import counted, listing
from ..integration.constants import CONSTANTS
from .assessment import Assessment, batch_table, stored_texts
from .content import Finding, Verdict


@dataclass(frozen=True)
class _Limits:
    mixed: float = 0.75
    """Harmony and integrated fits reach about 0.9 on ordinary studies, and PCA about 0.55."""
    type_mixed: float = 0.5
    """One cell type's mixing is noisier than the whole set's, so less is asked of it."""
    clear_change: float = 0.05
    """A smaller change in a score is as large as that between two samples of the cells."""
    neighbors_kept: float = 0.5
    """Below this, a batch's cells have lost most of the neighbours that they had within it."""


_LIMITS = _Limits()


def fit_verdict(assessment: Assessment) -> Verdict:
    """Say whether the batches mixed and the cell types stayed apart, and what limits that."""
    fit, audit = assessment.fit, assessment.audit
    batches = batch_table(fit)
    findings = list(_scores(assessment))
    if audit is not None:
        merged = tuple(repr(merge["first"]) for merge in audit.attrs["merges"])
        findings += [Finding(text, text.startswith(merged)) for text in audit.attrs["verdict"]]
    findings += [*_design(fit, batches), *_conditions(fit)]
    if assessment.comparison is not None:
        findings += [Finding(note, True) for note in assessment.comparison.table.attrs["notes"]]
    return Verdict(_headline(assessment, batches), findings)


def _headline(assessment: Assessment, batches: pd.DataFrame) -> str:
    integration = assessment.fit.integration
    if len(batches) == 1:
        return "There is only one batch, so this fit is ordinary PCA."
    if integration is None:
        return "This fit does not try to mix the batches."
    if "group" in batches and not batches["group"].any():
        cause = "have too little in common" if batches["is_apart"].sum() > 1 else "are too small"
        return f"The batches were left apart: they {cause} to be compared."
    if not len(integration["factors"]):
        among = " among the batches that could be compared" * _has_gaps(assessment.fit, batches)
        return f"No batch effect was found{among}, so nothing was removed."
    return _outcome(assessment, batches)


def _outcome(assessment: Assessment, batches: pd.DataFrame) -> str:
    """Sum up a fit that removed a batch effect."""
    audit = assessment.audit
    if assessment.comparison is None or audit is None:
        return "A batch effect was removed, but the result cannot be checked in this object."
    before, after = _mixing(assessment.fit, assessment.comparison.table, audit)
    types = "populations" if assessment.label_key is None else "cell types"
    joint = "and"
    if np.isnan(after):
        mixing = "The batches' mixing cannot be judged"
    elif after >= _LIMITS.mixed:
        has_unmixed_types = bool((audit["mixing"] < _LIMITS.type_mixed).any())
        largely = "largely " * (has_unmixed_types or _has_gaps(assessment.fit, batches))
        within = " within each condition" * _keeps_conditions(assessment.fit)
        mixing, joint = f"The batches are {largely}mixed{within}", "but"
    elif after > before + _LIMITS.clear_change:
        mixing = "The batches are partly mixed"
    else:
        mixing = "The batches are no better mixed than in PCA"
    if audit["merged"].any():
        return f"{mixing}, {joint} some {types} were merged. Check them before you go on."
    if _has_blurred(assessment.comparison.table):
        return f"{mixing}, {joint} the {types} are less distinct than in PCA."
    if audit["purity"].isna().all():
        return f"{mixing}. The {types} are too small to be checked."
    return f"{mixing}, and no {types} were found to have merged."


def _has_gaps(fit: StoredFit, batches: pd.DataFrame) -> bool:
    """Tell whether some batches that could have been compared were not."""
    return bool(batches["is_apart"].any()) or _has_groups(fit, batches)


def _has_groups(fit: StoredFit, batches: pd.DataFrame) -> bool:
    """Tell whether the batches form more groups than one for each condition."""
    n_conditions = len(stored_texts(fit.integration, "conditions")) or 1
    return "group" in batches and bool(batches["group"].max() > n_conditions)


def _keeps_conditions(fit: StoredFit) -> bool:
    return bool(np.asarray((fit.integration or {}).get("conditions_kept", False)))


def _mixing(fit: StoredFit, scores: pd.DataFrame, audit: pd.DataFrame) -> tuple[float, float]:
    """Return the mixing before and after. Only the audit allows for conditions that stay apart."""
    judged = audit.dropna(subset=["mixing_before", "mixing"])
    if _keeps_conditions(fit) and len(judged):
        means = np.average(judged[["mixing_before", "mixing"]], axis=0, weights=judged["n_cells"])
        return means[0], means[1]
    return scores["mixing"].iloc[0], scores["mixing"].iloc[-1]


def _has_blurred(scores: pd.DataFrame) -> bool:
    if "purity" in scores:
        return bool(scores["purity"].iloc[-1] < scores["purity"].iloc[0] - _LIMITS.clear_change)
    return bool(scores["neighbors_kept"].iloc[-1] < _LIMITS.neighbors_kept)


def _scores(assessment: Assessment) -> Iterator[Finding]:
    fit, audit = assessment.fit, assessment.audit
    if assessment.lacks_expression:
        yield Finding(
            "Mixing and cell types cannot be checked, since this object has neither the "
            "expression that was fitted nor a PCA. Use the object that was fitted.",
            True,
        )
    if assessment.comparison is None or audit is None:
        return
    scores = assessment.comparison.table
    before, after = _mixing(fit, scores, audit)
    if np.isnan(after):
        text = "Mixing cannot be scored, for lack of similar cells in different batches."
        yield Finding(text, len(fit.uns["batches"]) > 1)
    else:
        within = " within each condition" * _keeps_conditions(fit)
        text = (
            f"Mixing{within} is {after:.2f}, against {before:.2f} in PCA. At 0 the batches lie "
            "apart, and at 1 they are mixed as if at random."
        )
        if within:
            text += f" The table's {scores['mixing'].iloc[-1]:.2f} is over all conditions together."
        if after < _LIMITS.mixed and assessment.label_key is None:
            text += " Without labels, it is also low if the batches hold different cell types."
        yield Finding(text, after < _LIMITS.mixed)
    pca, ours = scores.iloc[0], scores.iloc[-1]
    if not np.isnan(ours.get("purity", np.nan)):
        yield Finding(
            f"Purity is {ours['purity']:.2f}, against {pca['purity']:.2f} in PCA. It is the share "
            "of a cell's neighbours that are of its own type.",
            _has_blurred(scores),
        )
    elif not np.isnan(kept := ours.get("neighbors_kept", np.nan)):
        text = f"Within each batch, cells keep {kept:.0%} of the neighbours that they have in PCA."
        yield Finding(text, _has_blurred(scores))
    if ours.get("transfer", np.nan) < pca.get("transfer", np.nan) - _LIMITS.clear_change:
        yield Finding(
            "The cells of other batches predict a cell's type less well than in PCA: transfer "
            f"is {ours['transfer']:.2f}, against {pca['transfer']:.2f}.",
            True,
        )


def _design(fit: StoredFit, batches: pd.DataFrame) -> Iterator[Finding]:
    """Say what the fit did and did not set out to remove."""
    if len(batches) == 1:
        return
    if fit.integration is None:
        yield Finding("To remove a batch effect, fit again with `integrate=True`.")
        return
    # Guides or conditions may themselves keep a batch apart, and then the fit's warning says so.
    has_design = bool({"guide_key", "condition_key"} & fit.uns["params"].keys())
    remedy = "" if has_design else " If they do share cell types, name those with `guide_key`."
    if len(apart := batches.index[batches["is_apart"]]):
        yield Finding(
            f"{counted(len(apart), 'batch')} of {len(batches):,} could be compared with no other, "
            f"and {'was' if len(apart) == 1 else 'were'} left apart: {listing(apart)}.{remedy}",
            True,
        )
    if _has_groups(fit, batches):
        text = f"The batches form {batches['group'].max():,} groups that were left apart."
        yield Finding(text + remedy, True)
    if len(small := batches.index[batches["is_small"]]):
        yield Finding(
            f"Nothing was learnt from batches of under {CONSTANTS.fewest_cells} cells, which are "
            f"embedded as the others are: {listing(small)}.",
            len(small) == len(batches),
        )


def _conditions(fit: StoredFit) -> Iterator[Finding]:
    """Say which differences between conditions stayed, and which went with the batch effect."""
    if fit.integration is None:
        return
    if "conditions" not in fit.integration:
        if len(fit.integration["factors"]):
            yield Finding(
                "Any condition that coincides with the batches was removed with them. To keep "
                "one, name it with `condition_key`."
            )
        return
    names = np.array(stored_texts(fit.integration, "conditions"))
    groups = np.asarray(fit.integration["condition_groups"])
    mixed = [names[groups == group] for group in np.flatnonzero(np.bincount(groups) > 1)]
    for each in mixed:
        yield Finding(
            f"The conditions {listing(each)} differ no more than the samples of one condition do, "
            "so they were mixed like batches."
        )
    if groups.any():
        which = "the other conditions" if mixed else f"the conditions {listing(names)}"
        yield Finding(f"The differences between {which} were kept.")
