"""The answer in one sentence, and the findings behind it, for the report and the command.

The diagnosis says what the calls did. This adds what is measured on the cells that are there now.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from anndata import AnnData

from .._cells.columns import Batches, column
from .._checks import counted, listing
from .._diagnosis import (
    fit_findings,
    fitted_cells,
    odd_shifts,
    projected_rows,
    query_batches,
    query_findings,
    transfer_findings,
    unjudged_cells,
    unknown_group_findings,
    why_nothing_was_removed,
)
from .._messages import Finding, Level
from .._store.fits import Embedded, StoredFit, read_transfer
from .._store.formats import MISFIT, Projection
from ..mapping.labels import BETWEEN, IN_MISFIT, REASONS, UNLIKE
from ..scoring.audit import audit_table
from ..scoring.compare import Comparison, NoExpressionError
from ..scoring.findings import TYPE_MIXED, audit_findings, has_run_together

# Harmony and integrated fits reach about 0.9 on ordinary studies, and PCA about 0.55.
_MIXED = 0.75
# A smaller change in a score is as large as that between two samples of the cells.
_CLEAR_CHANGE = 0.05
# With more "Unknown" cells than this, they are a part of the sample, and no longer its fringe.
_MANY_UNKNOWN = 0.25
_DOUBTS = {
    REASONS[BETWEEN]: "between two of the reference's types",
    REASONS[UNLIKE]: "unlike the reference's cells",
    REASONS[IN_MISFIT]: "in a batch that does not fit",
}


@dataclass(frozen=True)
class Verdict:
    """A headline, and the findings behind it."""

    headline: str
    findings: Sequence[Finding]

    @property
    def has_caution(self) -> bool:
        """Whether any finding is a caution."""
        return any(finding.is_caution for finding in self.findings)


def _caution_if(is_bad: object, text: str) -> Finding:
    return Finding(text, Level.CAUTION if is_bad else Level.NOTE)


@dataclass(frozen=True)
class Assessment:
    """A fit, judged against PCA. It cannot be judged if the object has lost its expression."""

    fit: StoredFit
    label_key: str | None = None
    comparison: Comparison | None = None
    audit: pd.DataFrame | None = None
    groups: Batches | None = None
    """The cells of each of the audit's rows."""
    lacks_expression: bool = False

    @classmethod
    def of(
        cls,
        fit: StoredFit,
        label_key: str | None,
        condition_key: str | Sequence[str] | None = None,
        clusters: Batches | None = None,
    ) -> Assessment:
        """Score and audit samples of the cells: by their labels, or else by their `clusters`."""
        arguments = fit.adata, fit.params.batch_columns, label_key
        try:
            comparison = Comparison.of(*arguments, {name_of(fit): fit.keys.obsm})
        except NoExpressionError:
            return cls(fit, label_key, lacks_expression=True)
        audit, rows = audit_table(*arguments, fit.keys.obsm, condition_key, clusters)
        return cls(fit, label_key, comparison, audit, Batches(rows, audit.index.to_numpy(object)))


def name_of(fit: StoredFit) -> str:
    """Name a fit where it stands beside PCA."""
    return "this fit" if fit.integration is None else "integrated fit"


def fit_verdict(assessment: Assessment) -> Verdict:
    """Say whether the batches mixed and the cell types stayed apart, and what limits that."""
    fit, comparison, audit = assessment.fit, assessment.comparison, assessment.audit
    batches, findings = fitted_cells(fit)
    if assessment.lacks_expression:
        text = (
            "Mixing and cell types cannot be checked, since this object has neither the "
            "expression that was fitted nor a PCA. Use the object that was fitted."
        )
        findings.append(Finding(text, Level.CAUTION))
    if comparison is not None and audit is not None:
        findings += [*_scores(comparison, len(batches)), *audit_findings(audit)]
        findings += [Finding(note, Level.CAUTION) for note in comparison.table.attrs["notes"]]
    findings += fit_findings(fit, batches)
    if len(fit.batches) == 1 and fit.has_filter:
        headline = "There is only one batch, and the effect of its covariates was removed."
    elif len(fit.batches) == 1 and fit.integration is None:
        headline = "There is only one batch, so this fit is ordinary PCA."
    elif fit.integration is None:
        headline = "This fit does not try to mix the batches."
    elif (cause := why_nothing_was_removed(fit)) is not None:
        headline = cause
    elif comparison is None or audit is None:
        headline = "A batch effect was removed, but the result cannot be checked in this object."
    else:
        headline = _outcome(comparison, audit, has_gaps=bool(batches["has_gap"].any()))
    if fit.dropped and fit.dropped.is_most:
        headline = f"Most cells were dropped before the fit. Of the rest: {headline}"
    return Verdict(headline, findings)


def _outcome(comparison: Comparison, audit: pd.DataFrame, *, has_gaps: bool) -> str:
    """Sum up a fit that removed a batch effect."""
    before, after = comparison.table["mixing"].iloc[[0, -1]]
    has_labels, joint = audit.attrs["label_key"] is not None, "and"
    types = "cell types" if has_labels else "populations"
    apart = _apart(audit)
    if np.isnan(after):
        mixing = "The batches' mixing cannot be judged"
    elif after >= _MIXED:
        largely = "largely " * bool(has_gaps or apart)
        within = " within each condition" * comparison.within_conditions
        mixing, joint = f"The batches are {largely}mixed{within}", "but"
    elif after > before + _CLEAR_CHANGE:
        mixing = "The batches are partly mixed"
    else:
        mixing = "The batches are no better mixed than in PCA"
    if audit["merged"].any():
        return f"{mixing}, {joint} some {types} were merged. Check them before you go on."
    if _has_blurred(comparison.table) or has_run_together(audit):
        return f"{mixing}, {joint} the {types} are less distinct than in PCA."
    if apart:
        return f"{mixing}, {joint} {apart}."
    if audit["purity"].isna().all():
        return f"{mixing}. The {types} are too small to be checked."
    if not has_labels:
        return (
            f"{mixing}. No distinct populations merged; it takes independent labels to check "
            "close ones."
        )
    if audit.attrs["clusters"] is not None:
        return f"{mixing}. Clusters of this fit cannot show whether cell types merged."
    return f"{mixing}, and no cell types were found to have merged."


def _apart(audit: pd.DataFrame) -> str:
    """Say in a few words what is split, if anything is."""
    if n := len(audit.attrs.get("confined", ())):
        return f"{counted(n, 'cluster')} {'comes' if n == 1 else 'come'} from only some samples"
    if len(split := audit["mixing"].sort_values().loc[lambda mixing: mixing < TYPE_MIXED]):
        noun = "the cluster " * (audit.attrs["label_key"] is None)
        return f"some batches stay apart in {noun}{listing(split.index, 3)}"
    return ""


def _has_blurred(table: pd.DataFrame) -> bool:
    return "purity" in table and table["purity"].iloc[-1] < table["purity"].iloc[0] - _CLEAR_CHANGE


def _scores(comparison: Comparison, n_batches: int) -> Iterator[Finding]:
    pca, ours = (table := comparison.table).iloc[0], table.iloc[-1]
    if np.isnan(ours["mixing"]):
        text = "Mixing cannot be scored, for lack of similar cells in different batches."
        yield _caution_if(n_batches > 1, text)
    else:
        text = (
            f"Mixing{' within each condition' * comparison.within_conditions} is "
            f"{ours['mixing']:.2f}, against {pca['mixing']:.2f} in PCA. At 0 the batches lie "
            "apart, and at 1 they are mixed as if at random."
        )
        if ours["mixing"] < _MIXED and "purity" not in table:
            text += " Without labels, it is also low if the batches hold different cell types."
        yield _caution_if(ours["mixing"] < _MIXED, text)
    if not np.isnan(ours.get("purity", np.nan)):
        yield _caution_if(
            _has_blurred(table),
            f"Purity is {ours['purity']:.2f}, against {pca['purity']:.2f} in PCA. It is the share "
            "of a cell's neighbours that are of its own type.",
        )
    elif not np.isnan(kept := ours.get("neighbors_kept", np.nan)):
        yield Finding(
            f"Within each batch, cells keep {kept:.0%} of the neighbours that they have in PCA. "
            "Noise decides much of that, so it falls even where nothing is lost."
        )
    if ours.get("transfer", np.nan) < pca.get("transfer", np.nan) - _CLEAR_CHANGE:
        yield Finding(
            "The cells of other batches predict a cell's type less well than in PCA: transfer "
            f"is {ours['transfer']:.2f}, against {pca['transfer']:.2f}.",
            Level.CAUTION,
        )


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


def _unknown_share(table: pd.DataFrame) -> float:
    return 1 - table["accepted"].sum() / table["n_cells"].sum()


def _percent(share: float) -> str:
    """Never round to none or all."""
    return "under 1%" if 0 < share < 0.01 else "over 99%" if 0.99 < share < 1 else f"{share:.0%}"


def batches_here(query: Embedded) -> pd.DataFrame:
    """Return the `query_batches` that these cells are of, the worst fit first."""
    table, rows = query_batches(query.projection), projected_rows(query)
    table["n_cells"] = np.bincount(rows[rows >= 0], minlength=len(table))
    table["is_misfit"] = table["verdict"] == MISFIT
    return table[table["n_cells"] > 0].sort_values(["is_misfit", "fit"], ascending=[False, True])


def query_verdict(query: Embedded, labels: Mapping[str, pd.DataFrame]) -> Verdict:
    """Say how well a query fits, given the `label_table` of each transferred column."""
    record = query.projection or Projection()
    batches = batches_here(query)
    stale, n_groups = query.stale_labels(), 0
    findings = [*unjudged_cells(projected_rows(query))]
    is_judged = not findings and bool(batches["fit"].notna().all())
    for key, table in labels.items():
        if key in stale:
            text = (
                f"The labels from {key!r} are those of an earlier reference, and say nothing of "
                "this one. Run `stablepca.tl.transfer_labels` again."
            )
            findings.append(Finding(text, Level.CAUTION))
            continue
        transfer = read_transfer(query.adata, key)
        foreign = [each for each in transfer.foreign_batches or () if each in batches.index]
        findings += transfer_findings(key, transfer, foreign)
        findings += [*(of_groups := _unknown_groups(query.adata, key)), *label_findings(key, table)]
        n_groups = max(n_groups, len(of_groups))
    if not labels:
        findings.append(Finding("No labels were transferred. `tl.transfer_labels` does that."))
    findings += query_findings(record, batches)
    if not record.is_comparable:
        headline = "These cells' values cannot be compared with the reference's."
    elif n := int(batches["is_misfit"].sum()):
        verb = "does" if n == 1 else "do"
        headline = f"{counted(n, 'batch')} of {len(batches):,} {verb} not fit the reference."
        if batches.loc[batches["is_misfit"], "n_cells"].sum() == query.adata.n_obs:
            headline = "These cells do not fit the reference. Do not rely on their labels."
    else:
        headline = _labelled(
            {key: each for key, each in labels.items() if key not in stale}, is_judged
        )
        if n_groups:
            headline += f" Look at the group{'s' * (n_groups > 1)} of unknown cells."
        if len(odd_shifts(record, batches)):
            headline += " An unusual shift was removed."
    return Verdict(headline, list(dict.fromkeys(findings)))


def _unknown_groups(adata: AnnData, label_key: str) -> list[Finding]:
    """Name those that the cells still have."""
    names = [f"{label_key}_{part}" for part in ("unknown_group", "predicted")]
    if names[0] not in list(adata.obs.columns):
        return []
    groups, predicted = (column(adata.obs, name, "column").array for name in names)
    return list(unknown_group_findings(label_key, groups, predicted))


def _labelled(labels: Mapping[str, pd.DataFrame], is_judged: bool) -> str:
    """Sum up a query without a batch that is known not to fit, by the column that fared worst."""
    start = "These cells fit the reference" if is_judged else "These cells were mapped"
    shares = {key: _unknown_share(table) for key, table in labels.items() if "accepted" in table}
    if not shares:
        return start + ("." if is_judged else ", but how well they fit was not measured.")
    unknown, key = max((share, key) for key, share in shares.items())
    label = f"a label from {key!r}" if len(shares) > 1 else "a label"
    if unknown > _MANY_UNKNOWN:
        return f"{start}, but {_percent(unknown)} of them could not be given {label}."
    return f"{start}, and {_percent(1 - unknown)} of them got {label}."


def label_findings(label_key: str, table: pd.DataFrame) -> Iterator[Finding]:
    """Say how many cells got a label and why the others did not, from their `label_table`."""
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
    if "accepted" in table and (unknown := _unknown_share(table)):
        totals = {words: table[reason].sum() for reason, words in _DOUBTS.items()}
        reasons = "; ".join(f"{n:,} {words}" for words, n in totals.items() if n)
        yield _caution_if(
            unknown > _MANY_UNKNOWN,
            f"In {label_key!r}, 'Unknown' was given to {counted(n_cells - counts.sum(), 'cell')} "
            f"({_percent(unknown)}): {reasons}.",
        )
    yield Finding(
        "A type that the reference lacks can still pass for a close relative, so check the "
        "labels that matter against marker genes."
    )
