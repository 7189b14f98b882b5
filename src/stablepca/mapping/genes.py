"""Finding a fit's genes in a query, however the two name them, and those that it never measured."""

from __future__ import annotations

import operator
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from .._cells.columns import Batches
from .._cells.neighbors import members_of
from .._checks import UnknownKeyError, listing, unknown_choice
from .._store.fits import StoredFit
from .._store.formats import Reading
from .._store.reading import (
    ENSEMBL,
    id_column,
    is_among,
    name_columns,
    names_in,
    read_gene_mask,
    read_measured,
    read_var,
    unversioned,
)
from .._types import Array
from ..integration.filter import ABSENT_SHARE, DUE_CELLS
from ..moments.blocks import Block
from ..moments.sources import Source
from ..reading.tenx import are_row_numbers

_REMEDY = (
    "If few are absent, `missing_genes='mean'` imputes them. If the query measured only a panel of "
    "genes, fit the reference again on those genes: pass "
    "`mask_var=reference.var_names.isin(measured_genes)` to `stablepca.tl.stable_pca`."
)

# Of each batch. They raise the suspicion, and need little of a file to be read.
_FIRST_CELLS = 300
# Fewer absent genes may be those of one chromosome or pathway.
_FEWEST_GENES = 5


@dataclass(frozen=True)
class GeneMatch:
    """Where a query has the fitted genes."""

    names: pd.Index
    """All of the query's genes, by the names that were matched."""
    positions: Array
    """Each fitted gene's column in the query, or −1."""
    undetected: Array
    """The fitted genes that the recipe dropped from the query. Their value is zero."""

    @property
    def missing(self) -> Array:
        """The fitted genes of which nothing is known."""
        return (self.positions < 0) & ~self.undetected


def match_genes(
    fit: StoredFit, var: pd.DataFrame, reading: Reading, undetected_names: Any
) -> GeneMatch:
    """Match the fitted genes to the rows of a query's `var`, or say why that fails."""
    rows, all_var = fit.rows, read_var(fit.adata)
    assert rows is not None  # or the loadings would have been refused
    names, all_genes = _naming(var, all_var, rows, reading.gene_symbols)
    genes = all_genes[rows]

    # With the same genes in the same order, even repeated names are clear.
    is_same = np.array_equal(names, all_genes)
    names = _of_the_fitted_kind(names, read_gene_mask(var), genes, read_gene_mask(all_var)[rows])
    names = names.where(read_measured(var), "")
    positions = rows if is_same and (names[rows] == genes).all() else _positions(genes, names)
    undetected = (positions < 0) & is_among(genes, undetected_names)
    absent = genes[(positions < 0) & ~undetected]
    if (positions < 0).all() or (len(absent) and reading.missing_genes == "raise"):
        absent = genes if (positions < 0).all() else absent
        remedy = "" if len(absent) == len(genes) else f" {_REMEDY}"
        raise ValueError(
            f"The query lacks {len(absent):,} of the {len(genes):,} fitted genes, such as "
            f"{listing(absent, 5)}. {_naming_hint(absent, names)}{remedy}"
        )
    return GeneMatch(names, positions, undetected)


def _of_the_fitted_kind(
    names: pd.Index, is_gene: Array, fitted: pd.Index, fitted_are_genes: Array
) -> pd.Index:
    """Blank a query's antibodies if genes were fitted, or its genes if antibodies were.

    An antibody may have its gene's name. Without feature types, the reference's names decide.
    """
    if is_gene.all() or 0 < fitted_are_genes.mean() < 1:
        return names
    of_genes, of_others = (is_among(fitted, names[each]) for each in (is_gene, ~is_gene))
    wants_genes = fitted_are_genes.all() and of_genes.sum() >= of_others.sum()
    return pd.Index(np.where(is_gene == wants_genes, names, ""), dtype=object)


def _naming(
    query: pd.DataFrame, reference: pd.DataFrame, rows: Array, column: str | None
) -> tuple[pd.Index, pd.Index]:
    """Name both sides' genes in the way that finds most of the fitted ones. IDs win a tie."""
    tables = query, reference
    if column is not None and not (isinstance(column, str) and any(column in x for x in tables)):
        choices = dict.fromkeys([*query.columns, *reference.columns])
        raise UnknownKeyError(unknown_choice("`var` column", column, choices))

    def spellings(var: pd.DataFrame) -> list[pd.Index]:
        if column in list(var.columns):
            return [names_in(var, column)]
        ids, own = id_column(var), pd.Index(var.index, dtype=object)
        return [*(ids[1:] if ids else ()), own, *name_columns(var).values()]

    theirs, ours = map(spellings, tables)
    # Equal row numbers need not be the same gene, so they are the last resort.
    named = ([each for each in side if not are_row_numbers(each)] for side in (theirs, ours))
    pairs = list(product(*named)) or product(theirs, ours)
    return max(pairs, key=lambda pair: is_among(pair[1][rows], pair[0]).sum())


def _positions(genes: pd.Index, names: pd.Index) -> Array:
    """Look each gene up as it is spelt, and then without its version."""
    found = _looked_up(genes, names, np.ones(len(genes), bool))
    if (found < 0).any():
        found = np.maximum(found, _looked_up(unversioned(genes), unversioned(names), found < 0))
    return found


def _looked_up(genes: pd.Index, names: pd.Index, wanted: Array) -> Array:
    for side, each in (("query", names), ("fit", genes)):
        if len(repeated := each[each.duplicated()].unique().intersection(genes[wanted])):
            raise ValueError(
                f"{len(repeated):,} fitted genes are repeated in the {side}, so they cannot be "
                f"matched by name: {listing(repeated, 5)}. Drop or merge the duplicates."
            )
    unique = np.flatnonzero(~names.duplicated())
    found = names[unique].get_indexer(genes)
    return np.where(wanted & (found >= 0), np.append(unique, -1)[found], -1)


def _naming_hint(absent: pd.Index, names: pd.Index) -> str:
    def is_ensembl(index: pd.Index) -> bool:
        return len(index) > 0 and np.mean(index.str.match(ENSEMBL)) > 0.5

    if np.mean(absent.str.lower().isin(names.str.lower())) > 0.5:
        return "The names differ in letter case: convert the query's `var_names`."
    if is_ensembl(absent) != is_ensembl(names):
        return (
            "One side looks like gene symbols and the other like Ensembl IDs: "
            "add a column with the reference's kind of names to the query's `var`."
        )
    return "Project the query before filtering or subsetting its genes, and check its `var_names`."


def unmeasured_genes(source: Source, batches: Batches, mean: Array, loadings: Array) -> Array:
    """Flag, as batches × genes, the genes without any value in a batch that was padded.

    `mean` and `loadings` are the reference's, for the genes of `source`.
    """
    unmeasured, keys = np.zeros((len(batches), len(mean)), bool), np.full(source.shape[0], -1)
    for code, rows in enumerate(members_of(batches.codes, len(batches))):
        keys[rows[:_FIRST_CELLS]] = code
    basis = np.linalg.qr(loadings)[0]
    for _ in ("the first cells of each batch", "all cells of the suspects"):
        totals = source.reduce(keys, keys, _totals, operator.add) if (keys >= 0).any() else {}
        for code, (n_cells, sums, n_detected) in totals.items():
            is_padded = _is_padded(n_cells[0], sums, n_detected, mean, basis)
            unmeasured[code] = is_padded & (n_detected == 0)
        keys = np.where(unmeasured.any(axis=1)[batches.codes], batches.codes, -1)
    return unmeasured


@np.errstate(invalid="ignore", over="ignore")
def _totals(block: Block, _: Array) -> Array:
    """Return three rows: the number of cells, each gene's sum, and the cells that detect it."""
    block = block if isinstance(block, np.ndarray) else block.copy()  # `!=` tidies it in place
    sums, n_detected = block.sum(axis=0, dtype=float), (block != 0).sum(axis=0)
    return np.array([np.full(len(sums), block.shape[0]), sums, n_detected])


def _is_padded(n_cells: float, sums: Array, n_detected: Array, mean: Array, basis: Array) -> bool:
    if not (np.isfinite(sums).all() and sums.min() >= 0 and sums.any()):
        return False
    # The fit knows which genes go together, so it expects no B-cell genes in sorted T cells.
    expected = np.minimum(mean, mean + basis @ (basis.T @ (sums / n_cells - mean)))
    # A shallow batch detects fewer genes, with larger values.
    usual_value = sums.sum() / n_detected.sum()
    is_due = n_cells * np.minimum(expected / usual_value, 1) >= DUE_CELLS
    n_absent = (is_due & (n_detected == 0)).sum()
    return bool(n_absent >= max(ABSENT_SHARE * is_due.sum(), _FEWEST_GENES))
