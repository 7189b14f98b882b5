"""Opening a query as the reference's fit needs it: the same genes, on the same scale."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any, get_args

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from .._checks import check_choice, check_flag
from .._store.fits import StoredFit
from .._store.reading import matrix_name, read_expression, read_gene_mask, read_obsm
from .._types import Array, MissingGenes
from ..moments.blocks import Block
from ..moments.intact import DamagedMatrixError
from ..moments.sources import Source, is_lazy, open_source
from .alignment import radius
from .genes import FIT_ON_PANEL, GeneMatch, match_genes
from .normalization import (
    COUNTS,
    DEFAULT_TARGET_SUM,
    Normalization,
    NormalizedSource,
    Recipe,
    undetected_genes,
)
from .scales import (
    Preparation,
    Scale,
    described,
    difference,
    few_cells,
    lacks_genes,
    totalled_over_fewer,
)
from .units import CENTRED, LOGGED, UNLOGGED, Units, tidied, unlogged_totals

# With more of the fitted genes missing, their sum in a cell no longer shows its scale.
_MOST_MISSING = 0.1
# Genes that hold this share of the counts are taken to be all that were counted.
_WHOLE_SHARE = 0.99

# Any change of the values shows in the first few components.
_COMPARED_COMPS = 5
# Of the embedding's radius. It covers values that were kept as float16.
_REREADING_TOLERANCE = 0.02
# So many cells may disagree without a doubt about the rest.
_ODD_SHARE = 0.01


@dataclass(frozen=True)
class Reading:
    """Which of a query's values to read, and how. `tl.project` describes the fields."""

    layer: str | None = None
    use_raw: bool = False
    from_counts: bool | None = None
    gene_symbols: str | None = None
    missing_genes: str = "raise"

    def __post_init__(self) -> None:
        check_choice("missing_genes", self.missing_genes, get_args(MissingGenes))
        if self.from_counts is not None:
            check_flag("from_counts", self.from_counts)


@dataclass(frozen=True)
class Query:
    """The fitted genes that a query has, ready to be embedded."""

    source: Source
    present: Array
    """Which fitted genes are the columns of `source`."""
    undetected: Array
    """Which of the others are known to be zero."""
    is_lazy: bool
    reading: Reading
    """How the values are read, with every choice made."""
    few: sparse.csr_array | None = None
    """The values of a few cells, if they are expression."""
    warnings: list[str] = field(default_factory=list)
    is_comparable: bool = True
    """False if a warning says that the values are not on the reference's scale."""
    totals_warning: str | None = None
    """That one of the warnings which rests on every gene having been measured."""

    def with_genes_unmeasured(self) -> Query:
        """Withdraw the warning about the cells' totals, which unmeasured genes explain."""
        if self.totals_warning is None:
            return self
        others = [each for each in self.warnings if each != self.totals_warning]
        return replace(self, warnings=others, is_comparable=True, totals_warning=None)


def open_query(query: AnnData, fit: StoredFit, reading: Reading) -> Query:
    """Open the values that correspond to those that were fitted."""
    if fit.obsm is None:
        return _open_expression(query, fit, reading)
    if (
        replace(reading, missing_genes="raise", from_counts=reading.from_counts or None)
        != Reading()
    ):
        raise ValueError(
            f"The reference was fitted on `obsm[{fit.obsm!r}]`, so the query's genes are not read. "
            "Leave out `layer`, `use_raw`, `from_counts` and `gene_symbols`."
        )
    return _open_obsm(query, fit)


def _open_obsm(query: AnnData, fit: StoredFit) -> Query:
    """Open the `obsm` entry that was fitted. A table's columns are matched by name."""
    assert fit.obsm is not None
    matrix, columns = read_obsm(query, fit.obsm), np.arange(len(fit.genes))
    names = pd.Index(map(str, getattr(query.obsm[fit.obsm], "columns", [])))
    if names.is_unique and pd.Index(fit.genes).isin(names).all():
        columns = names.get_indexer(fit.genes)
    elif matrix.shape[1] != len(columns):
        raise ValueError(
            f"The query's `obsm[{fit.obsm!r}]` has {matrix.shape[1]:,} columns, and the fit has "
            f"{len(columns):,}. Compute it with the model that made the reference's."
        )
    elif len(names) and list(names) != list(fit.genes) and fit.genes[0] != f"{fit.obsm}_1":
        raise ValueError(
            f"The columns of the query's `obsm[{fit.obsm!r}]` have other names than the "
            "reference's. Rename them, or store it as an array to match them by position."
        )
    present = np.ones(len(columns), bool)
    return Query(
        open_source(matrix, columns), present, ~present, is_lazy(matrix), Reading(from_counts=False)
    )


def _open_expression(query: AnnData, fit: StoredFit, reading: Reading) -> Query:
    """Open X, a layer or `.raw`, and normalise counts if the fit says how."""
    layer, use_raw, from_counts = reading.layer, reading.use_raw, reading.from_counts
    reference, may_choose = Preparation.read(fit.uns), layer is None and not use_raw
    fitted_layer = fit.uns["params"].get("layer")
    is_of_counts = reference.units.kind in UNLOGGED
    if may_choose and fitted_layer and (is_of_counts or not from_counts):
        layer = fitted_layer if fitted_layer in query.layers else None
    matrix, var = read_expression(query, layer, use_raw)
    undetected = undetected_genes(query)
    match = match_genes(fit, var, reading.gene_symbols, undetected, reading.missing_genes)
    present, is_gene = match.positions >= 0, read_gene_mask(var)
    columns = match.positions[present]

    cells = few_cells(matrix)
    scale = Scale.of(cells[:, columns], cells[:, is_gene], len(var))
    wants_counts = reference.recipe is not None if from_counts is None else from_counts
    if wants_counts and may_choose and _has_recipes_counts(query, fit, cells, scale.units):
        matrix, layer, from_counts = query.layers[COUNTS], COUNTS, True
        cells = few_cells(matrix)
    elif from_counts and scale.units.kind in (*LOGGED, *CENTRED):
        raise ValueError(
            f"The query's `{matrix_name(layer, use_raw)}` is already log-transformed or scaled: "
            f"it looks like {described(scale.units)}. Name the `layer` of its counts, or pass "
            "`from_counts=False` to project the values as they are."
        )
    from_counts = bool(from_counts or (wants_counts and scale.units.kind in UNLOGGED))

    source: Source
    if from_counts:
        normalization = _normalization(reference, match, is_gene)
        source = NormalizedSource(matrix, columns, normalization)
        fitted = tidied(normalization.applied(cells, columns))
        scale = Scale.measured(normalization.units, fitted, len(var))
    else:
        source, fitted = open_source(matrix, columns), cells[:, columns]

    warnings, of_totals = [match.warning], None
    if match.warning is None:
        mean = np.asarray(fit.uns["mean"])[present]
        known = None if match.missing.mean() > _MOST_MISSING else reference.scale
        if looks := difference(scale.units, fitted, reference.units, known, mean):
            warnings.append(_scale_warning(looks, reference, scale.units, query, layer))
        elif not match.missing.any():
            names = np.concatenate([match.names.to_numpy(object), undetected])
            is_totalled_here = from_counts or _sums_to(cells[:, is_gene], scale.units)
            of_totals = _cut_warning(reference, scale, names, is_totalled_here, len(present))
            warnings.append(of_totals)
    is_comparable = not any(warnings)
    if n_missing := match.missing.sum():
        warnings.append(
            f"The embedding is less exact: {n_missing:,} of {len(present):,} fitted genes are not "
            "in the query, and were taken to be at their mean. This draws the cells towards the "
            f"centre. Bring all genes of the query if you can. {FIT_ON_PANEL}"
        )
    chosen = replace(reading, layer=layer, from_counts=from_counts)
    told = list(filter(None, warnings))
    return Query(
        source,
        present,
        match.undetected,
        is_lazy(matrix),
        chosen,
        fitted,
        told,
        is_comparable,
        of_totals,
    )


def _has_recipes_counts(
    query: AnnData, fit: StoredFit, cells: sparse.csr_array, units: Units
) -> bool:
    """Tell whether the query went through the recipe, and still has the counts of all its genes."""
    if query is fit.adata or COUNTS not in query.layers or (own := Recipe.find(query)) is None:
        return False
    is_whole = own.share_in(query.var_names) > _WHOLE_SHARE
    return is_whole and own.made(cells, query.var_names, units)


def _normalization(reference: Preparation, match: GeneMatch, is_gene: Array) -> Normalization:
    """Follow the recipe; else what the reference's values showed; else the recipe's defaults."""
    if (recipe := reference.recipe) is not None:
        counted = recipe.counted(match.names)
        if not counted[match.positions[match.positions >= 0]].any():
            # The genes were matched by other names than those that the recipe recorded.
            return Normalization(is_gene, recipe.target_sum)
        return Normalization(counted & is_gene, recipe.target_sum)
    units = reference.units
    if units.kind != "logged":
        return Normalization(is_gene, DEFAULT_TARGET_SUM)
    return Normalization(is_gene, units.total or DEFAULT_TARGET_SUM, units.base or math.e)


def _sums_to(cells: sparse.csr_array, units: Units) -> bool:
    """Tell whether the cells were normalised over just the genes that they have now."""
    totals = unlogged_totals(cells, units.base)
    return units.total is not None and bool(np.median(totals) > _WHOLE_SHARE * units.total)


def _scale_warning(
    looks: str, reference: Preparation, query_units: Units, query: AnnData, layer: str | None
) -> str:
    units, theirs = reference.units, "."
    if units.kind != "unknown":
        theirs = f", and the reference's like {described(units)}."
    where = f" (`layer={COUNTS!r}`)" if COUNTS in query.layers and layer != COUNTS else ""
    remedy = "Prepare the query as you did the reference, or name another `layer`."
    if reference.recipe is not None:
        remedy = f"Project its raw counts{where}, which are normalised as the reference was."
    elif units.kind == "logged" and units.total is not None:
        base = "" if units.base == math.e else f"(query, base={units.base:.3g})"
        remedy = (
            f"Project its raw counts{where} with `from_counts=True`, to normalise them as you did "
            f"the reference, or apply `sc.pp.normalize_total(query, target_sum={units.total:.0f})` "
            f"and `sc.pp.log1p{base}` to them yourself."
        )
    elif units.kind == "z-scores":
        remedy = (
            "Fit the reference's log-transformed values with `scale=True`, which scales a query "
            "as it did the reference."
        )
    elif query_units.kind == "counts" and units.kind not in CENTRED:
        remedy = (
            "Normalise and log-transform them as you did the reference (`sc.pp.normalize_total`, "
            "`sc.pp.log1p`), or name another `layer`."
        )
    return (
        "The embedding cannot be compared with the reference's: the query's values were "
        f"projected as given, but look like {looks}{theirs} {remedy}"
    )


def _cut_warning(
    reference: Preparation, scale: Scale, names: Any, is_totalled_here: bool, n_fitted: int
) -> str | None:
    """Warn if the totals of the two objects were taken over very different sets of genes."""
    is_cut = False
    if is_totalled_here and reference.recipe is not None:
        share = reference.recipe.share_in(names)
        is_cut = share > 0 and lacks_genes(share, scale.n_genes, n_fitted)
    elif reference.scale is not None:
        is_cut = totalled_over_fewer(scale, reference.scale, n_fitted, is_whole=is_totalled_here)
    if is_cut:
        return (
            "The embedding cannot be compared with the reference's: the query has only "
            f"{scale.n_genes:,} genes, so each cell's total is too small, and its normalised "
            "values are too large. Bring all genes of the query, and let `project` pick its own."
        )
    if reference.scale is not None and totalled_over_fewer(
        reference.scale, scale, n_fitted, is_whole=False
    ):
        return (
            "The embedding cannot be compared with the reference's: the reference was normalised "
            f"over only {reference.scale.n_genes:,} genes and the query over more, so the query's "
            "values are too small. Normalise the counts of both over the same genes."
        )
    return None


def readings(adata: AnnData, fit: StoredFit, record: Mapping[str, Any]) -> Iterator[Query]:
    """Open the values as `record` says that they were read, then wherever else they may be now."""
    recorded = {each.name: record[each.name] for each in fields(Reading) if each.name in record}
    first = replace(Reading(from_counts=False), **recorded)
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
        loadings = scaled_loadings(fit)[cells.present, :_COMPARED_COMPS]
        return cls(loadings, np.asarray(fit.uns["mean"])[cells.present] @ loadings)

    @np.errstate(invalid="ignore", over="ignore")
    def errors(self, block: Block, coordinates: Array) -> Array:
        """Return how each cell's values and coordinates differ, in the first components."""
        return block @ self.loadings - self.origin - coordinates[:, : len(self.origin)]


def agree(distances: Array, coordinates: Array, largest_move: float = 0.0) -> bool:
    """Tell whether the lengths of `Proof.errors` are all but explained by known moves."""
    allowed = largest_move + _REREADING_TOLERANCE * radius(coordinates[:1000])
    return bool(np.mean(distances <= allowed) >= 1 - _ODD_SHARE)


def scaled_loadings(fit: StoredFit) -> Array:
    """Return what a centred cell is multiplied by."""
    return fit.loadings() / np.asarray(fit.uns["scale"])[:, None]
