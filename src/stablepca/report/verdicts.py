"""The evidence on a fit: its scores beside PCA's, its audit, and which batches it compared."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._checks import counted, listing
from .._store.fits import StoredFit
from .._store.reading import column
from ..fitting.constants import FEWEST_CELLS
from ..mapping.alignment import ALIGNED, MISFIT, NOT_ALIGNED
from ..mapping.labels import BETWEEN, IN_MISFIT, REASONS, UNLIKE
from ..scoring.audit import audit_table
from ..scoring.baseline import NoExpressionError
from ..scoring.compare import Comparison
from .page import Finding, Verdict

# Harmony and integrated fits reach about 0.9 on ordinary studies, and PCA about 0.55.
_MIXED = 0.75
# One cell type's mixing is noisier than the whole set's, so less is asked of it.
_TYPE_MIXED = 0.5
# A smaller change in a score is as large as that between two samples of the cells.
_CLEAR_CHANGE = 0.05
# Below this, a batch's cells have lost most of the neighbours that they had within it.
_NEIGHBORS_KEPT = 0.5

# With more "Unknown" cells than this, they are a part of the sample, and no longer its fringe.
_MANY_UNKNOWN = 0.25
_DOUBTS = {
    REASONS[BETWEEN]: "between two of the reference's types",
    REASONS[UNLIKE]: "unlike the reference's cells",
    REASONS[IN_MISFIT]: "in a batch that does not fit",
}


@dataclass(frozen=True)
class Assessment:
    """A fit, judged against PCA. It cannot be judged if the object has lost its expression."""

    fit: StoredFit
    label_key: str | None = None
    comparison: Comparison | None = None
    audit: pd.DataFrame | None = None
    lacks_expression: bool = False

    @classmethod
    def of(cls, fit: StoredFit, label_key: str | None) -> Assessment:
        """Score and audit samples of the cells."""
        arguments = fit.adata, fit.batch_key, label_key
        try:
            comparison = Comparison.of(*arguments, {name_of(fit): fit.keys.obsm})
        except NoExpressionError:
            return cls(fit, label_key, lacks_expression=True)
        return cls(fit, label_key, comparison, audit_table(*arguments, fit.keys.obsm)[0])


def name_of(fit: StoredFit) -> str:
    """Name a fit where it stands beside PCA."""
    return "this fit" if fit.integration is None else "integrated fit"


def stored_texts(entry: Any, name: str) -> list[str]:
    """Read a string or an array of them, which older results lack."""
    return [str(each) for each in np.atleast_1d(np.asarray(entry.get(name, [])))]


def batch_table(fit: StoredFit) -> pd.DataFrame:
    """Give each batch a row, with as much as the fit has stored about it."""
    columns = {"n_cells": fit.uns["n_cells"], "weight": fit.uns["weights"]}
    integration = fit.integration or {}
    columns |= {
        name: integration[name] for name in ("counterpart_share", "family") if name in integration
    }
    table = pd.DataFrame(
        {name: np.asarray(values) for name, values in columns.items()},
        index=stored_texts(fit.uns, "batches"),
    )
    if "compared" in integration:
        compared = np.asarray(integration["compared"])
        table["n_compared"] = compared.sum(axis=1) - compared.diagonal()
    is_alone = "family" in table and ~table["family"].duplicated(keep=False)
    table["is_small"] = is_alone & (table["n_cells"] < FEWEST_CELLS)
    table["is_apart"] = is_alone & ~table["is_small"]
    if "family" in table:  # numbered from 1, among the batches that were compared with any other
        table["group"] = pd.factorize(table.pop("family").mask(is_alone), sort=True)[0] + 1
    return table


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
    elif after >= _MIXED:
        has_unmixed_types = bool((audit["mixing"] < _TYPE_MIXED).any())
        largely = "largely " * (has_unmixed_types or _has_gaps(assessment.fit, batches))
        within = " within each condition" * _keeps_conditions(assessment.fit)
        mixing, joint = f"The batches are {largely}mixed{within}", "but"
    elif after > before + _CLEAR_CHANGE:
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
        return bool(scores["purity"].iloc[-1] < scores["purity"].iloc[0] - _CLEAR_CHANGE)
    return bool(scores["neighbors_kept"].iloc[-1] < _NEIGHBORS_KEPT)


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
        if after < _MIXED and assessment.label_key is None:
            text += " Without labels, it is also low if the batches hold different cell types."
        yield Finding(text, after < _MIXED)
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
    if ours.get("transfer", np.nan) < pca.get("transfer", np.nan) - _CLEAR_CHANGE:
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
            f"Nothing was learnt from batches of under {FEWEST_CELLS} cells, which are "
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


def query_batches(record: Mapping[str, Any]) -> pd.DataFrame | None:
    """Return the stored verdict on each batch, the worst fit first. Older queries have none."""
    if "batches" not in record:
        return None
    table = pd.DataFrame({name: np.asarray(values) for name, values in record["batches"].items()})
    table["is_misfit"] = table["verdict"] == MISFIT
    return table.set_index("batch").sort_values(["is_misfit", "fit"], ascending=[False, True])


def label_table(adata: AnnData, label_key: str) -> pd.DataFrame:
    """Count the cells that lie nearest to each label, and how many of them were accepted."""
    parts = ("predicted", "confidence", "probability", "reason")
    names = {part: f"{label_key}_{part}" for part in parts}
    cells = pd.DataFrame(
        {
            part: column(adata.obs, name, "column").array
            for part, name in names.items()
            if name in list(adata.obs.columns)
        }
    )
    groups = cells.groupby("predicted", observed=True)
    table = groups[[part for part in ("probability", "confidence") if part in cells]].median()
    table["n_cells"] = groups.size()
    if "reason" in cells:
        counts = pd.crosstab(cells["predicted"], cells["reason"].astype(str))
        table = table.join(counts.reindex(columns=REASONS, fill_value=0))
    return table.sort_values("n_cells", ascending=False, kind="stable")


def query_verdict(record: Mapping[str, Any], labels: Mapping[str, pd.DataFrame]) -> Verdict:
    """Take the record of a projection, and the `label_table` of each transferred column."""
    batches = query_batches(record)
    findings = [each for key, table in labels.items() for each in _labels(key, table)]
    if not labels:
        findings.append(Finding("No labels were transferred. `tl.transfer_labels` does that."))
    findings += _batches(batches)
    if n_missing := int(np.asarray(record.get("n_missing_genes", 0))):
        text = (
            f"The query lacks {counted(n_missing, 'fitted gene')}, taken at the reference's mean."
        )
        findings.append(Finding(text, True))
    if not np.asarray(record.get("is_comparable", True)):
        return Verdict("These cells' values cannot be compared with the reference's.", findings)
    return Verdict(_query_headline(batches, list(labels.values())), findings)


def _query_headline(batches: pd.DataFrame | None, labels: Sequence[pd.DataFrame]) -> str:
    if batches is not None and (n := int(batches["is_misfit"].sum())):
        if n == len(batches):
            return "These cells do not fit the reference. Do not rely on their labels."
        verb = "does" if n == 1 else "do"
        return f"{counted(n, 'batch')} of {len(batches):,} {verb} not fit the reference."
    is_judged = batches is not None and batches["fit"].notna().all()
    start = "These cells fit the reference" if is_judged else "These cells were mapped"
    if not labels or "accepted" not in labels[0]:
        return start + ("." if is_judged else ", but how well they fit was not measured.")
    unknown = _unknown_share(labels[0])
    if unknown > _MANY_UNKNOWN:
        return f"{start}, but {_percent(unknown)} of them could not be given a label."
    return f"{start}, and {_percent(1 - unknown)} of them got a label."


def _unknown_share(table: pd.DataFrame) -> float:
    return 1 - table["accepted"].sum() / table["n_cells"].sum()


def _percent(share: float) -> str:
    """Never round to none or all."""
    return "under 1%" if 0 < share < 0.01 else "over 99%" if 0.99 < share < 1 else f"{share:.0%}"


def _labels(label_key: str, table: pd.DataFrame) -> Iterator[Finding]:
    n_cells = table["n_cells"].sum()
    counts = table["accepted" if "accepted" in table else "n_cells"]
    counts = counts[counts > 0].sort_values(ascending=False, kind="stable")
    if len(counts):
        commonest = ", ".join(
            f"{str(k)!r} ({_percent(n / n_cells)})" for k, n in counts[:3].items()
        )
        yield Finding(
            f"{counted(counts.sum(), 'cell')} got a label from {label_key!r}, in "
            f"{counted(len(counts), 'type')}. The commonest: {commonest}."
        )
    if "accepted" not in table:
        yield Finding(
            "An earlier release gave these labels, to every cell, even one of a type that the "
            "reference lacks. Transfer them again to have such cells called 'Unknown'.",
            True,
        )
    elif unknown := _unknown_share(table):
        totals = {words: table[reason].sum() for reason, words in _DOUBTS.items()}
        reasons = "; ".join(f"{n:,} {words}" for words, n in totals.items() if n)
        yield Finding(
            f"'Unknown' was given to {counted(n_cells - counts.sum(), 'cell')} "
            f"({_percent(unknown)}): {reasons}.",
            unknown > _MANY_UNKNOWN,
        )
    yield Finding(
        "A type that the reference lacks can still pass for a close relative, so check the "
        "labels that matter against marker genes."
    )


def _batches(batches: pd.DataFrame | None) -> Iterator[Finding]:
    if batches is None:
        text = "No verdict on the batches is stored. Run `tl.project` again to get one."
        yield Finding(text, True)
        return
    if len(misfits := batches.index[batches["is_misfit"]]):
        yield Finding(
            f"Too few cells resemble the reference in {listing(misfits)}. "
            "Check that the tissue, the species and the preprocessing are the reference's.",
            True,
        )
    if n := int((batches["verdict"] == ALIGNED).sum()):
        yield Finding(f"The batch effect of {counted(n, 'new batch')} was measured and removed.")
    if n := int((batches["verdict"] == NOT_ALIGNED).sum()):
        text = (
            f"{counted(n, 'batch')} was not aligned"
            if n == 1
            else f"{n:,} batches were not aligned"
        )
        yield Finding(f"{text} to the reference, so a batch effect may remain.")
