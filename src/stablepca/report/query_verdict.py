"""How well a query fits its reference, and which of its cells got a label."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._anndata.reading import column
from .._checks import counted, listing
from ..labels.acceptance import BETWEEN, IN_MISFIT, REASONS, UNLIKE
from ..mapping.verdicts import ALIGNED, MISFIT, NOT_ALIGNED
from .content import Finding, Verdict

# With more "Unknown" cells than this, they are a part of the sample, and no longer its fringe.
_MANY_UNKNOWN = 0.25
_DOUBTS = {
    REASONS[BETWEEN]: "between two of the reference's types",
    REASONS[UNLIKE]: "unlike the reference's cells",
    REASONS[IN_MISFIT]: "in a batch that does not fit",
}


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
    return Verdict(_headline(batches, list(labels.values())), findings)


def _headline(batches: pd.DataFrame | None, labels: Sequence[pd.DataFrame]) -> str:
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
