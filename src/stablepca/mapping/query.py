"""Opening a query as the reference's fit needs it: the same genes, on the same scale."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from .._cells.neighbors import radius
from .._store.fits import COUNTS, StoredFit, read_filtering
from .._store.formats import Reading, Scale
from .._store.reading import (
    Default,
    matrix_name,
    only_genes,
    read_expression,
    read_gene_mask,
    read_obsm,
    read_var,
)
from .._types import Array
from ..moments.blocks import Block
from ..moments.intact import DamagedMatrixError
from ..moments.sources import Source, is_lazy, open_source
from ..preprocessing.inspection import few_cells
from ..preprocessing.normalization import (
    DEFAULT_TARGET_SUM,
    Normalization,
    NormalizedSource,
    counted_in,
    cut_share,
    find_recipe,
    share_in,
    was_made_by,
)
from ..preprocessing.units import (
    CENTRED,
    LOGGED,
    UNLOGGED,
    describe,
    described,
    fitted_scale,
    measured,
    tidied,
    unlogged_totals,
)
from .genes import GeneMatch, match_genes

# Genes that hold this share of the counts are taken to be all that were counted.
_WHOLE_SHARE = 0.99

# Any change of the values shows in the first few components.
_COMPARED_COMPS = 5
# Of the embedding's radius. It covers values that were kept as float16.
_REREADING_TOLERANCE = 0.02
# So many cells may disagree without a doubt about the rest.
_ODD_SHARE = 0.01


@dataclass(frozen=True)
class Query:
    """The fitted genes that a query has, ready to be embedded."""

    source: Source
    genes: GeneMatch
    is_lazy: bool
    reading: Reading
    """How the values are read, with every choice made."""
    scale: Scale
    few: sparse.csr_array | None = None
    """The values of a few cells, if they are expression."""
    is_totalled_here: bool = False
    """Whether the cells are normalised over just the genes that they have now."""
    is_zeroed: Array | bool = False
    """For each column, whether CELLxGENE's filter has set it to zero, and the reference has not."""
    counted_share: float | None = None
    """The share of the counts from which each cell's total is estimated, as for a panel."""

    @property
    def present(self) -> Array:
        """Which fitted genes are the columns of `source`."""
        return self.genes.positions >= 0


def open_query(query: AnnData, fit: StoredFit, reading: Reading) -> Query:
    """Open the values that correspond to those that were fitted."""
    if fit.params.obsm is None:
        return _open_expression(query, fit, reading)
    if (
        replace(reading, missing_genes="raise", from_counts=reading.from_counts or None)
        != Reading()
    ):
        raise ValueError(
            f"The reference was fitted on `obsm[{fit.params.obsm!r}]`, so the query's genes are "
            "not read. Leave out `layer`, `use_raw`, `from_counts` and `gene_symbols`."
        )
    return _open_obsm(query, fit, fit.params.obsm)


def _open_obsm(query: AnnData, fit: StoredFit, obsm: str) -> Query:
    """Open the `obsm` entry that was fitted. A table's columns are matched by name."""
    matrix, columns = read_obsm(query, obsm), np.arange(len(fit.genes))
    names = pd.Index(map(str, getattr(query.obsm[obsm], "columns", [])))
    if names.is_unique and pd.Index(fit.genes).isin(names).all():
        columns = names.get_indexer(fit.genes)
    elif matrix.shape[1] != len(columns):
        raise ValueError(
            f"The query's `obsm[{obsm!r}]` has {matrix.shape[1]:,} columns, and the fit has "
            f"{len(columns):,}. Compute it with the model that made the reference's."
        )
    elif len(names) and list(names) != list(fit.genes) and fit.genes[0] != f"{obsm}_1":
        raise ValueError(
            f"The columns of the query's `obsm[{obsm!r}]` have other names than the "
            "reference's. Rename them, or store it as an array to match them by position."
        )
    genes = GeneMatch(names, columns, np.zeros(len(columns), bool), None)
    reading = Reading(from_counts=False)
    return Query(
        open_source(matrix, columns), genes, is_lazy(matrix), reading, Scale(kind="unknown")
    )


def _open_expression(query: AnnData, fit: StoredFit, reading: Reading) -> Query:
    """Open X, a layer or `.raw`, and normalise counts if the fit says how."""
    layer, from_counts, reference = reading.layer, reading.from_counts, fitted_scale(fit)
    may_choose = layer is None and not reading.use_raw
    if may_choose and fit.params.layer and (reference.kind in UNLOGGED or not from_counts):
        layer = fit.params.layer if fit.params.layer in query.layers else None
    matrix, var = read_expression(query, layer, reading.use_raw)
    undetected, share = read_filtering(query).undetected_genes, None
    genes = match_genes(fit, var, reading, undetected)
    columns, is_gene = genes.positions[genes.positions >= 0], read_gene_mask(var)
    cells = few_cells(matrix)
    scale = describe(cells[:, columns], cells[:, is_gene], len(var))

    wants_counts = fit.recipe is not None if from_counts is None else from_counts
    if wants_counts and may_choose and _has_recipes_counts(query, fit, cells, scale):
        matrix, layer, from_counts = query.layers[COUNTS], COUNTS, True
        cells = few_cells(matrix)
    elif from_counts and scale.kind in (*LOGGED, *CENTRED):
        raise ValueError(
            f"The query's `{matrix_name(layer, reading.use_raw)}` is already log-transformed or "
            f"scaled: it looks like {described(scale)}. Name the `layer` of its counts, or pass "
            "`from_counts=False` to project the values as they are."
        )
    source: Source
    if from_counts := bool(from_counts or (wants_counts and scale.kind in UNLOGGED)):
        normalization = _normalization(fit, genes, is_gene)
        # Nobody measures just the variable genes, so such a query was cut, and is told so.
        is_cut = fit.params.mask_var == Default.HIGHLY_VARIABLE.value or genes.missing.any()
        if not is_cut and fit.recipe and fit.recipe.gene_shares is not None:
            share = cut_share(fit.recipe, [*genes.names, *undetected], len(var), len(fit.genes))
            normalization = replace(normalization, share=share or 1.0)
        source = NormalizedSource(matrix, columns, normalization)
        few = tidied(normalization.applied(cells, columns))
        scale = measured(normalization.scale, few, len(var))
    else:
        source, few = open_source(matrix, columns), cells[:, columns]
    sums = unlogged_totals(cells[:, is_gene], scale.base)
    return Query(
        source,
        genes,
        is_lazy(matrix),
        replace(reading, layer=layer, from_counts=from_counts),
        scale,
        few,
        from_counts or bool(np.median(sums) > _WHOLE_SHARE * (scale.total or np.inf)),
        _zeroed(var, cells)[columns] & (fit.mean[genes.positions >= 0] != 0),
        share,
    )


def _has_recipes_counts(
    query: AnnData, fit: StoredFit, few: sparse.csr_array, scale: Scale
) -> bool:
    """Tell whether the query went through the recipe, and still has the counts of all its genes."""
    if query is fit.adata or COUNTS not in query.layers or (own := find_recipe(query)) is None:
        return False
    names = only_genes(read_var(query))
    return share_in(own, names) > _WHOLE_SHARE and was_made_by(own, few, names, scale)


def _normalization(fit: StoredFit, genes: GeneMatch, is_gene: Array) -> Normalization:
    """Follow the recipe; else what the reference's values showed; else the recipe's defaults."""
    if fit.recipe is not None:
        counted = counted_in(fit.recipe, genes.names)
        # The genes may have been matched by other names than those that the recipe recorded.
        is_spelt_alike = counted[genes.positions[genes.positions >= 0]].any()
        return Normalization(
            counted & is_gene if is_spelt_alike else is_gene, fit.recipe.target_sum
        )
    if (scale := fitted_scale(fit)).kind != "logged":
        return Normalization(is_gene, DEFAULT_TARGET_SUM)
    # `project` refuses an unknown total, but a stored projection may have been made with this one.
    return Normalization(is_gene, scale.total or DEFAULT_TARGET_SUM, scale.base or math.e)


def _zeroed(var: pd.DataFrame, few: sparse.csr_array) -> Array:
    """Flag the genes that CELLxGENE set to zero in X, unless X has since been replaced."""
    if "feature_is_filtered" not in var:
        return np.zeros(len(var), bool)
    is_filtered = var["feature_is_filtered"].astype(str).isin(["True"]).to_numpy(bool)
    return is_filtered & (few[:, is_filtered].nnz == 0)


def readings(adata: AnnData, fit: StoredFit, first: Reading) -> Iterator[Query]:
    """Open the values that were embedded: as they were `first` read, then wherever they may be now.

    An object may have been normalised, scaled or cut since. So a reading is to be believed only if
    a `Proof` shows that its values still give the stored coordinates.
    """
    first = replace(first, from_counts=bool(first.from_counts))
    elsewhere = replace(first, layer=None, use_raw=False, from_counts=False)
    others = (
        elsewhere,
        replace(elsewhere, use_raw=True),
        replace(elsewhere, layer=COUNTS, from_counts=True),
    )
    for reading in dict.fromkeys([first, *others]):
        try:
            cells = open_query(adata, fit, reading)
        except DamagedMatrixError:
            raise
        except (ValueError, TypeError):  # that matrix, or some of its genes, are gone
            continue
        yield cells


@dataclass(frozen=True)
class Proof:
    """Compares cells' values with their stored coordinates."""

    loadings: Array
    origin: Array

    @classmethod
    def of(cls, fit: StoredFit, cells: Query) -> Proof:
        """Prepare for the genes that `cells` has."""
        loadings = fit.scaled_loadings[cells.present, :_COMPARED_COMPS]
        return cls(loadings, fit.mean[cells.present] @ loadings)

    @np.errstate(invalid="ignore", over="ignore")
    def errors(self, block: Block, coordinates: Array) -> Array:
        """Return how each cell's values and coordinates differ, in the first components."""
        return block @ self.loadings - self.origin - coordinates[:, : len(self.origin)]


def agree(distances: Array, coordinates: Array, largest_move: float = 0.0) -> bool:
    """Tell whether the lengths of `Proof.errors` are all but explained by known moves."""
    allowed = largest_move + _REREADING_TOLERANCE * radius(coordinates[:1000])
    return bool(np.mean(distances <= allowed) >= 1 - _ODD_SHARE)
