"""An audit's table, in sentences."""

from __future__ import annotations

from typing import Any

import pandas as pd

from .._checks import counted, listing
from ..metrics.merges import RULES

# Below this, a cell has under half of the neighbours from other batches that chance would give.
_MIXED = 0.5
# Further merged pairs are only counted, which keeps the verdict short.
_MERGES_TOLD = 5


def verdict(table: pd.DataFrame) -> list[str]:
    """Say what was merged, what did not mix, and what could not be judged."""
    noun = "cluster" if table.attrs["label_key"] is None else "cell type"
    merges, is_judged = table.attrs["merges"], table["purity"].notna()
    sentences = [_merge(each) for each in merges[:_MERGES_TOLD]]
    if len(merges) > _MERGES_TOLD:
        sentences.append(f"The audit's table has {counted(len(merges), 'merged pair')} in all.")
    if not merges and is_judged.any():
        sentences.append(f"No merge was found in {counted(is_judged.sum(), noun)}.")
    if noun == "cluster":
        sentences.append(
            "Without labels, a merge shows only if some batch holds both populations. "
            "Give a column of cell types to check the rest."
        )

    mixing = table["mixing"].dropna().sort_values()
    if len(apart := mixing.index[mixing < _MIXED]):
        sentences.append(
            f"The batches mix in {len(mixing) - len(apart):,} of {counted(len(mixing), noun)} "
            f"found in several batches, and stay largely apart in {listing(apart)}."
        )
    elif len(mixing):
        sentences.append(f"The batches mix in every {noun} that is found in several batches.")
    if len(alone := table.index[table["mixing"].isna() & is_judged]):
        sentences.append(
            f"Mixing cannot be judged in {listing(alone)}, for lack of such cells in other batches."
        )
    if len(rare := table.index[~is_judged]):
        sentences.append(
            f"A {noun} needs {RULES.fewest_cells} cells to be checked for a merge, "
            f"which leaves out {listing(rare)}."
        )
    return sentences


def _merge(merge: dict[str, Any]) -> str:
    text = f"{merge['first']!r} has merged with {merge['second']!r}."
    if merge["within_batch"]:
        text += " In PCA they are apart even within one batch, so the difference is biology."
    else:
        text += " No single batch shows them clearly apart, so check that they are two types."
    higher = [
        f"{listing(merge[f'genes_{side}'])} (higher in {merge[side]!r})"
        for side in ("first", "second")
        if merge[f"genes_{side}"]
    ]
    return text + (f" They differ in {' and '.join(higher)}." if higher else "")
