"""The section of a fit's report that says which cell types respond to a condition."""

from __future__ import annotations

from collections.abc import Sequence

from .. import pl
from .._cells.columns import column, column_names
from .._messages import Finding, Level
from .._store.fits import StoredFit
from ..statistics.conditions import Comparison, chosen_genes, fitted_only
from ..statistics.moderated import SIGNIFICANCE
from ..statistics.plan import Plan
from .page import Block, Section, Table, plotted

_COLUMNS = {
    "condition": ("Condition", ""),
    "n_samples": ("Samples", ","),
    "n_samples_control": ("Controls", ","),
    "distance": ("Distance", ".1f"),
    "fdr": ("FDR", ".2g"),
    "share_fdr": ("FDR of its share", ".2g"),
    "genes_up": ("Rising genes", ""),
    "genes_down": ("Falling genes", ""),
    "reason": ("Why not tested", ""),
}


def conditions_section(
    fit: StoredFit,
    label_key: str | None,
    condition_key: str | Sequence[str] | None,
    control: object,
) -> tuple[list[Section], list[Finding]]:
    """Return the section, if the caller or the fit names a condition, and what the verdict adds."""
    names = fit.params.condition_columns
    if condition_key is not None:
        names = column_names("condition_key", condition_key)
        for name in names:
            column(fit.adata.obs, name, "condition key")
    if not names:
        return [], []
    blocks, findings = _compared(fit, label_key, names, control)
    notes = [each.text for each in findings]
    cautions = [each for each in findings if each.is_caution]
    return [("What changed with the condition", [*notes, *blocks])], cautions


def _compared(
    fit: StoredFit, label_key: str | None, names: list[str], control: object
) -> tuple[list[Block], list[Finding]]:
    if label_key is None:
        return ["Conditions are compared within each cell type. Name the types in `label_key`."], []
    # Without the condition among them, the batch columns tell which samples are paired.
    batches = fit.params.batch_columns
    batches = [name for name in batches if name not in names] or batches
    try:
        adata = fitted_only(fit.adata, fit.keys)
        plan = Plan.read(adata, batches, names, fit.params.covariate_keys, control)
        genes = chosen_genes(adata, fit.params.layer)
        table, findings = Comparison.of(adata, plan, label_key, genes).by_group()
    except (ValueError, MemoryError) as error:  # the rest of the report still holds
        return [], [Finding(f"The conditions could not be compared. {error}", Level.CAUTION)]
    caveat = (
        f"This is a pseudobulk test of the uncorrected values, which takes {plan.donor_key!r} for "
        "independent samples. Lanes of one donor are not, and would give false positives. It "
        "cannot tell a condition from anything that coincides with it, such as the day of an "
        "experiment. To name other samples or pairs, use `stablepca.tl.compare_conditions`."
    )
    picture = plotted("Each sample's response in each cell type.", pl.conditions, table)
    table.attrs = {}
    responds = table["fdr"] < SIGNIFICANCE
    for name in ("genes_up", "genes_down"):
        table[name] = table[name].where(responds, "")
    idle = [name for name in ("genes_up", "genes_down", "reason") if (table[name] == "").all()]
    idle += ["condition"] * (table["condition"].nunique() == 1)
    listed = Table(table.drop(columns=idle), "Cell type", _COLUMNS)
    return [caveat, picture, listed], findings
