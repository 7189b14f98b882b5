"""An audit's table in sentences."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from .._checks import counted, listing
from .._messages import Finding, Level
from .merges import FEWEST_JUDGED

# Below this, some batches have under half of the neighbours from others that chance would give.
TYPE_MIXED = 0.5
# Below this `structure_kept`, neighbours are nearer to random pairs than to those of the PCA.
_MOST_STRUCTURE = 0.5
# Further merged pairs are only counted, which keeps the verdict short.
_MERGES_TOLD = 5


def audit_findings(table: pd.DataFrame) -> Iterator[Finding]:
    """Say what was merged, what did not mix, and what could not be judged."""
    noun = "cluster" if table.attrs["label_key"] is None else "cell type"
    yield from _merge_findings(table, noun)
    mixing, is_judged = table["mixing"].dropna().sort_values(), table["purity"].notna()
    confined = table.attrs.get("confined", [])
    yield from (Finding(_confined(each), Level.CAUTION) for each in confined)
    if confined:
        yield Finding(
            "Such a cluster may be a cell type that only those samples have, or their part of one "
            "that is split. If its genes are a response or a batch effect, give it the name of the "
            "nearest cluster before you compare conditions."
        )
    others = ~table.index.isin([each["cluster"] for each in confined])
    if len(apart := mixing.index[mixing < TYPE_MIXED]):
        yield Finding(
            f"The batches mix in {len(mixing) - len(apart):,} of {counted(len(mixing), noun)} "
            f"found in several batches. Some stay apart from the others in {listing(apart)}.",
            Level.CAUTION,
        )
    elif len(mixing) and confined:
        yield Finding("Within each cluster, the batches that have it mix.")
    elif len(mixing):
        yield Finding(f"The batches mix in every {noun} that is found in several batches.")
    if len(alone := table.index[table["mixing"].isna() & is_judged & others]):
        yield Finding(
            f"Mixing cannot be judged in {listing(alone)}, for lack of such cells in other batches."
        )
    if len(rare := table.index[~is_judged]):
        yield Finding(
            f"A {noun} needs {FEWEST_JUDGED} cells to be checked for a merge, "
            f"which leaves out {listing(rare)}."
        )


def has_run_together(table: pd.DataFrame) -> bool:
    """Tell whether an audit without labels found most of the batches' own structure gone."""
    return bool(table.attrs.get("structure_kept", np.nan) < _MOST_STRUCTURE)


def _merge_findings(table: pd.DataFrame, noun: str) -> Iterator[Finding]:
    """Name the merges, and claim of the rest no more than was checked."""
    merges, clusters = table.attrs["merges"], table.attrs.get("clusters")
    yield from (Finding(_merge(each), Level.CAUTION) for each in merges[:_MERGES_TOLD])
    if len(merges) > _MERGES_TOLD:
        yield Finding(f"The audit's table has {counted(len(merges), 'merged pair')} in all.")
    if has_run_together(table):
        yield Finding(
            "Many populations may have run together: cells of one batch that lie side by side "
            "here are far less alike than their neighbours in PCA are.",
            Level.CAUTION,
        )
    elif clusters is not None:
        yield Finding(
            f"These labels look like clusters, those of {clusters!r}. If they were found in this "
            "embedding, the check for merges is circular: two types that merged are one cluster. "
            "Use labels that were made without it, or none.",
            Level.CAUTION,
        )
    elif not merges and (n_judged := table["purity"].notna().sum()):
        yield Finding(f"No merge was found in {counted(n_judged, noun)}.")
        if noun == "cell type":
            yield Finding(
                "If the labels only name clusters of this embedding, that check is circular."
            )
    if noun == "cluster":
        yield Finding(
            "Without labels, a merge shows only if some batch holds both populations, and clearly "
            "apart. Close relatives, such as naive and memory B cells, can merge unseen. Cell "
            "types that were not named from these clusters would check the rest."
        )


def _merge(merge: dict[str, Any]) -> str:
    text = f"{merge['first']!r} has merged with {merge['second']!r}."
    if merge["within_batch"]:
        text += " In PCA they are apart even within one batch, so the difference is biology."
    else:
        text += " No single batch shows them clearly apart, so check that they are two types."
    return text + _differences(merge, "first", "second")


def _confined(entry: dict[str, Any]) -> str:
    groups = entry["only_in"]
    noun = entry["of"] if len(groups) == 1 else counted(len(groups), entry["of"])
    return (
        f"The cluster {entry['cluster']!r} comes almost only from the {noun} {listing(groups)}, "
        f"and lies nearest to {entry['nearest']!r}.{_differences(entry, 'cluster', 'nearest')}"
    )


def _differences(pair: dict[str, Any], *sides: str) -> str:
    higher = [
        f"{listing(pair[f'genes_{side}'])} (higher in {pair[side]!r})"
        for side in sides
        if pair[f"genes_{side}"]
    ]
    return f" They differ in {' and '.join(higher)}." if higher else ""
