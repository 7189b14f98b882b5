"""Reading the names that a biologist has given to clusters, in a spreadsheet."""

from __future__ import annotations

import re
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from .. import _messages
from .._checks import listing
from .sheet import Sheet

CLUSTER, NAME = "cluster", "name"
# A spreadsheet or a typist may write the cluster 3 as "3.0", "03" or "Cluster 3".
_NUMBER = re.compile(r"(?:cluster)?[ _]*0*(\d+)(?:[.,]0+)?", re.IGNORECASE)


def spelling(name: str) -> str:
    """Reduce a name to what tells it from others: "CD4 T" and "cd4t" are one type."""
    return name.casefold().replace(" ", "")


@dataclass(frozen=True)
class Names:
    """The rows of a file of names as text, by their cluster."""

    path: Path
    table: pd.DataFrame

    @classmethod
    def read(cls, path: Path) -> Names:
        """Refuse a file that leaves it open which name a cluster has."""
        remedy = "Start from the clusters.csv that `stablepca study` wrote."
        rows = Sheet.read(path, (CLUSTER, NAME), remedy).rows
        table = pd.DataFrame(rows.values(), list(rows)).drop(columns="", errors="ignore")
        # The tables that we write have an apostrophe before text that would be run as a formula.
        table = table.map(lambda text: " ".join(text.removeprefix("'").split()))
        if len(lines := table.index[(table[CLUSTER] == "") & (table[NAME] != "")]):
            raise ValueError(
                f"Line {lines[0]} of {path} has a name, but no cluster. Add its number."
            )
        table[CLUSTER] = [
            x[1] if (x := _NUMBER.fullmatch(each)) else each for each in table[CLUSTER]
        ]
        table[NAME] = table.groupby(table[NAME].map(spelling))[NAME].transform("first")
        table = table[table[CLUSTER] != ""].drop_duplicates([CLUSTER, NAME]).set_index(CLUSTER)
        if len(twice := table.index[table.index.duplicated()]):
            raise ValueError(
                f"{path} has the cluster {twice[0]!r} in several rows, with the names "
                f"{listing(table[NAME][twice[0]])}. Keep one."
            )
        return cls(path, table)

    def of(self, sizes: pd.Series, *, are_new: bool = False) -> pd.DataFrame:
        """Return a row for each cluster that `sizes` counts the cells of. It may be empty.

        If the clusters `are_new`, the file must show that it was written for the same.
        """
        if len(unknown := self.table.index.difference(sizes.index, sort=False)):
            raise ValueError(
                f"{self.path} names a cluster that the study does not have: {listing(unknown)}. "
                f"Its clusters run from {sizes.index[0]} to {sizes.index[-1]}. Correct that row."
            )
        if are_new and len(self.table) < len(sizes) and "n_cells" not in self.table:
            raise ValueError(
                f"{self.path} lists {len(self.table)} of {len(sizes)} clusters, and the run that "
                "it names was not found, so it may be of others. Give that run's folder as -o."
            )
        for cluster, text in self.table.get("n_cells", pd.Series()).items():
            spellings = {re.sub(r"\D", "", each) for each in (text, re.sub(r"[.,]0+$", "", text))}
            if text and str(sizes[cluster]) not in spellings:
                raise ValueError(
                    f"{self.path} was written for other clusters: its cluster {cluster} has {text} "
                    f"cells, and the study's has {sizes[cluster]:,}. Name the clusters in the "
                    "clusters.csv of this run."
                )
        if not self.table[NAME].any():
            _messages.warn(f"No cluster has a name in {self.path}. Was it saved?")
        return self.table.reindex(sizes.index, fill_value="")
