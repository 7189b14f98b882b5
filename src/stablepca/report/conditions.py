"""The part of a report that says which cell types respond to a condition."""

from __future__ import annotations

from collections.abc import Callable

import pandas as pd

from .. import pl
from .._checks import counted
from .._messages import Finding, Level
from ..statistics.conditions import Comparison
from ..statistics.moderated import SIGNIFICANCE
from .page import GENE_LIST, Block, Section, Table, plotted
from .verdicts import Verdict

_TITLE = "What changed?"
_EXPRESSION = {
    "condition": ("Condition", ""),
    "n_samples": ("Samples", ","),
    "n_samples_control": ("Controls", ","),
    "distance": ("Distance", ".1f"),
    "fdr": ("FDR", ".2g"),
    "genes_up": ("Rising genes", GENE_LIST),
    "genes_down": ("Falling genes", GENE_LIST),
}
_SHARES = {
    "condition": ("Condition", ""),
    "share_control": ("Share in the controls", ".1%"),
    "share": ("Share in the condition", ".1%"),
    "share_log2_ratio": ("Change, log2", "+.2f"),
    "share_fdr": ("FDR", ".2g"),
}
_UNTESTED = {"condition": ("Condition", ""), "reason": ("Reason", "")}


def conditions_section(
    compare: Callable[[], Comparison], noun: str
) -> tuple[Section, Comparison | None]:
    """Return the section, and the comparison if it could be made. Its groups are called `noun`."""
    try:
        comparison = compare()
    except (ValueError, MemoryError) as error:  # the rest of the report still holds
        answer = Verdict(
            "The conditions could not be compared.", [Finding(str(error), Level.CAUTION)]
        )
        return Section(_TITLE, [], answer), None
    table, findings = comparison.by_group()
    caveat = (
        f"This is a pseudobulk test of the uncorrected values, with {comparison.plan.donor_key!r} "
        "as the replicates. They must be independent: lanes of one donor would give false "
        "positives. No test can tell a condition from what coincides with it, such as the day of "
        "an experiment. Distance is how far the expression moves, in log units."
    )
    if comparison.plan.span:
        caveat += (
            " A change in log2 is for one unit of the condition. The shares are of its halves."
        )
    blocks: list[Block] = [caveat]
    if table["share_fdr"].notna().any() or table["fdr"].notna().any():
        blocks.append(plotted(f"Each sample's response in each {noun}.", pl.conditions, table))
    table.attrs = {}
    responds, has_shifted = (table[name] < SIGNIFICANCE for name in ("fdr", "share_fdr"))
    if noun == "cluster" and has_shifted.any():
        text = (
            "These are clusters, and one cell type can fill several. Cells that respond then move "
            "from one to another, which is no change in the type's share. Name the clusters before "
            "you read the shares."
        )
        findings.append(Finding(text, Level.CAUTION))
    for name in ("genes_up", "genes_down"):
        table[name] = table[name].where(responds, "")
    unused = [] if responds.any() else ["genes_up", "genes_down"]
    table = table.drop(columns=unused + ["condition"] * (table["condition"].nunique() == 1))
    is_tested, shares = table["fdr"].notna(), table.sort_values("share_fdr", kind="stable")
    for text, rows, columns in (
        ("Expression, with the leading genes where it changed:", table[is_tested], _EXPRESSION),
        ("The expression of these could not be tested:", table[~is_tested], _UNTESTED),
        ("The mean share of a sample's cells, tested for a change of over 10%:", shares, _SHARES),
    ):
        blocks += [text, Table(rows, noun.capitalize(), columns, n_shown=40)] if len(rows) else []
    return Section(_TITLE, blocks, Verdict(_headline(table, noun), findings)), comparison


def _headline(table: pd.DataFrame, noun: str) -> str:
    if table[["fdr", "share_fdr"]].isna().all(axis=None):
        return "Nothing could be tested."
    n_responding, n_shifted = (
        table.index[table[name] < SIGNIFICANCE].nunique() or "none" for name in ("fdr", "share_fdr")
    )
    n_tested = table.index[table["fdr"].notna()].nunique()
    return (
        f"A change in expression was found in {n_responding} of the {counted(n_tested, noun)} "
        f"tested, and a change in share in {n_shifted}."
    )
