"""Opening a query as the reference's fit needs it: the same genes, on the same scale."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from anndata import AnnData

from .._cells.columns import cross
from .._cells.neighbors import cluster_centers, radius
from .._store.fits import COUNTS, StoredFit, read_filtering
from .._store.formats import COUNTED, LOGGED, OTHER, Reading, Scale
from .._store.reading import (
    SCALED_BY,
    matrix_name,
    read_counted,
    read_expression,
    read_obsm,
    read_rows,
    read_var,
)
from .._types import Array
from ..moments.blocks import Block
from ..moments.intact import DamagedMatrixError
from ..moments.sources import Source, is_lazy, open_source
from ..preprocessing.inspection import Inspection, fitted_total
from ..preprocessing.normalization import Normalization, NormalizedSource, counted_in, share_in
from ..preprocessing.scale import DISTINCT, TOLERANCE, described, tidied, unlogged_totals
from .genes import GeneMatch, match_genes

# Genes that hold this share of the counts make up a total. Other annotations lack some too.
_ENOUGH_SHARE = 0.8
# Between real batches, the fitted genes' total differs by a factor of up to 1.8.
_NATURAL_TOTALS = 5.0
# Real batches lie up to 1.4 times as far from the centre as the reference's cells, and sorted
# types up to 2.3 times.
_NATURAL_DISTANCES = 2.5
# The mean of centred values in float32, as a share of the largest.
_ROUNDING = 1e-5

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
    few_rows: Array
    few: Block
    """Those rows of `source`."""
    is_zeroed: Array | bool = False
    """For each column, whether CELLxGENE's filter has set it to zero, and the reference has not."""
    counted_share: float | None = None
    """The share of the counts from which each cell's total is estimated, as for a panel."""
    is_comparable: bool = True

    @property
    def present(self) -> Array:
        """Which fitted genes are the columns of `source`."""
        return self.genes.positions >= 0


def open_query(query: AnnData, fit: StoredFit, reading: Reading, batches: Array) -> Query:
    """Open the values that correspond to the fitted ones: converted, as they are, or not at all."""
    if fit.params.obsm is None:
        found, cells = _open_expression(query, fit, reading, batches)
    else:
        found, cells = _open_obsm(query, fit, reading, batches)
    reference = fit.input
    is_same = reference is not None and found.scale.kind == reference.kind != OTHER
    if is_same or isinstance(cells.source, NormalizedSource):
        return cells
    own = found.record(fit.mean[cells.present])
    is_far = _is_far(own, fit, cells.present.mean())
    if reading.from_counts is False:  # the user vouches for it
        return replace(cells, is_comparable=not is_far)
    if is_far or not _shows_itself_alike(found, own.kind, reference):
        raise _unlike(query, fit, cells.reading, own)
    if fit.params.center != "batch" and _was_centred_apart(query, fit, cells):
        raise ValueError(
            "The query was centred on its own cells, as by `sc.pp.scale` or a PCA of its own, so "
            "its values mean other things than the reference's. Fit the reference's log-normalised "
            "genes, with `scale=True` if you like, and project the query's counts."
        )
    return cells


def _was_centred_apart(query: AnnData, fit: StoredFit, cells: Query) -> bool:
    """Ask for the means, since centred values lie about as far from any centre."""
    if fit.params.obsm is not None:
        if cells.is_lazy or not 1 < query.n_obs != fit.n_cells.sum():
            return False
        means = np.asarray(read_obsm(query, fit.params.obsm).mean(axis=0))
        return bool(np.abs(means).max() < _ROUNDING * abs(cells.few).max())
    theirs, ours = read_var(query, cells.reading.use_raw), read_var(fit.adata)
    if SCALED_BY not in theirs or SCALED_BY not in ours or cells.few.min() >= 0:
        return False
    pairs = theirs[SCALED_BY].iloc[cells.genes.positions], ours[SCALED_BY].iloc[fit.rows]
    return not np.isclose(*pairs, rtol=TOLERANCE)[cells.present].all()


def _is_far(own: Scale, fit: StoredFit, share_of_genes: float) -> bool:
    """Catch what no scale explains, by how far the cells lie from the reference's centre."""
    reference = fit.input or Scale(kind=OTHER)
    if (own.kind == COUNTED) != (reference.kind == COUNTED):
        return True
    if not reference.distance or fit.params.center == "batch":  # which removes any offset
        return False
    expected = reference.distance * math.sqrt(share_of_genes)
    return not _are_within(own.distance, expected, _NATURAL_DISTANCES)


def _shows_itself_alike(found: Inspection, kind: str, reference: Scale | None) -> bool:
    """Compare totals, where either side does not show its own. A fit may have recorded none."""
    if reference is None:
        return True
    whole, fitted = (fitted_total(each, reference) for each in (found.cells, found.fitted))
    if kind == reference.kind:
        is_unmeasured = reference.fitted_total is None and not (fitted and reference.distance)
        return is_unmeasured or _are_within(fitted, reference.fitted_total, _NATURAL_TOTALS)
    # Too few cells to share a total may still have the reference's.
    has_the_total = _are_within(whole, reference.total, 1 + TOLERANCE)
    return has_the_total or _are_within(fitted, reference.fitted_total, DISTINCT)


def _are_within(first: float | None, second: float | None, factor: float) -> bool:
    return bool(first and second and 1 / factor < first / second < factor)


def _unlike(query: AnnData, fit: StoredFit, reading: Reading, own: Scale) -> ValueError:
    reference = fit.input or Scale(kind=OTHER)
    name = fit.params.obsm and f"obsm[{fit.params.obsm!r}]"
    cause = f"is {described(own)}, and the reference's is {described(reference)}"
    if own.kind == reference.kind:
        cause = "has values of quite another size than the reference's"
    if reference.kind == LOGGED:
        where = f", with `layer={COUNTS!r}`" * (COUNTS in query.layers and reading.layer != COUNTS)
        remedy = f"Project its raw counts, with all genes{where}."
    elif name:
        remedy = "Compute it with the model that made the reference's."
    else:
        remedy = (
            "The reference does not show its total for each cell, as when genes were dropped or "
            "scaled before the fit. Prepare the query in the same way, or fit the reference's "
            "log-normalised values with all its genes."
        )
    return ValueError(
        f"The query's `{name or matrix_name(reading.layer, reading.use_raw)}` {cause}. {remedy} "
        "If you know that both were prepared alike, pass `from_counts=False`."
    )


def _open_obsm(
    query: AnnData, fit: StoredFit, reading: Reading, batches: Array
) -> tuple[Inspection, Query]:
    """Open the `obsm` entry that was fitted. A table's columns are matched by name."""
    obsm, columns = str(fit.params.obsm), np.arange(len(fit.genes))
    if reading.layer or reading.use_raw or reading.from_counts or reading.gene_symbols:
        raise ValueError(
            f"The reference was fitted on `obsm[{obsm!r}]`, so the query's genes are "
            "not read. Leave out `layer`, `use_raw`, `from_counts` and `gene_symbols`."
        )
    matrix = read_obsm(query, obsm)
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
    genes = GeneMatch(names, columns, np.zeros(len(columns), bool))
    source = open_source(matrix, columns)
    found = Inspection.of_coordinates(matrix, columns, batches)
    as_given = Reading(from_counts=False)
    return found, Query(source, genes, is_lazy(matrix), as_given, found.rows, found.fitted)


def _open_expression(
    query: AnnData, fit: StoredFit, reading: Reading, batches: Array
) -> tuple[Inspection, Query]:
    """Open X, a layer or `.raw`, and convert its values if both scales are known."""
    layer, may_choose = reading.layer, reading.layer is None and not reading.use_raw
    if may_choose and not reading.from_counts and fit.params.layer in list(query.layers):
        layer = fit.params.layer
    matrix, var = read_expression(query, layer, reading.use_raw)
    undetected = read_filtering(query).undetected_genes
    genes = match_genes(fit, var, reading, undetected)
    columns = genes.positions[genes.positions >= 0]
    found = Inspection.of_expression(query, matrix, var, columns, batches)
    is_zeroed = _zeroed(var, found)[columns] & (fit.mean[genes.positions >= 0] != 0)
    if is_zeroed.any() and may_choose and query.raw is not None and fit.recipe is not None:
        return _open_expression(query, fit, replace(reading, use_raw=True), batches)
    if reading.from_counts and found.scale.kind != COUNTED:
        raise ValueError(
            f"The query's `{matrix_name(layer, reading.use_raw)}` does not hold counts: it is "
            f"{described(found.scale)}. Name the `layer` of its counts, or leave out `from_counts`."
        )
    normalization = _conversion(found, var, fit, genes, [*genes.names, *undetected])
    from_counts = normalization is not None and found.scale.kind == COUNTED
    read = replace(reading, layer=layer, from_counts=from_counts)
    if normalization is None:
        source, few, share = open_source(matrix, columns), found.fitted, 1.0
    else:
        source, share = NormalizedSource(matrix, columns, normalization), normalization.share
        few = tidied(normalization.applied(found.cells, columns))
    estimated = share if share < 1 else None
    return found, Query(source, genes, is_lazy(matrix), read, found.rows, few, is_zeroed, estimated)


def _conversion(
    found: Inspection, var: pd.DataFrame, fit: StoredFit, genes: GeneMatch, names: list[str]
) -> Normalization | None:
    """Say how to reach the reference's scale, unless the values are on it or either is unknown."""
    own, reference = found.scale, fit.input
    if own.kind == OTHER or reference is None or not (reference.total and reference.base):
        return None
    counted, share = read_counted(var), 1.0
    # The genes may have been matched by other names than those that the fit recorded.
    if fit.recipe and (listed := counted_in(fit.recipe, genes.names))[found.columns].any():
        counted &= listed
        held = 1.0 if fit.recipe.gene_shares is None else share_in(fit.recipe, names)
        share = held if held < _ENOUGH_SHARE else 1.0
    conversion = Normalization(counted, reference.total, reference.base, share, own.base)
    if own.total is None:
        return conversion
    total = float(np.median(unlogged_totals(found.cells[:, counted], own.base))) / share
    if found.recipe and share_in(found.recipe, var.index) < 1 - TOLERANCE:  # cut by the recipe
        total, conversion = own.total, replace(conversion, share=1.0, own_total=own.total)
    is_there = own.base == reference.base and _are_within(total, reference.total, 1 + 2 * TOLERANCE)
    return None if is_there else conversion


def _zeroed(var: pd.DataFrame, found: Inspection) -> Array:
    """Flag the genes that CELLxGENE set to zero in X, unless X has since been replaced."""
    if "feature_is_filtered" not in var:
        return np.zeros(len(var), bool)
    is_filtered = var["feature_is_filtered"].astype(str).isin(["True"]).to_numpy(bool)
    return is_filtered & (found.cells[:, is_filtered].nnz == 0)


def reopened(
    adata: AnnData, fit: StoredFit, reading: Reading, batches: Array, largest_move: float
) -> Query | None:
    """Open the values that were embedded, if a few cells show that they still give their places."""
    try:
        cells = open_query(adata, fit, replace(reading, from_counts=False), batches)
    except DamagedMatrixError:
        raise
    except (ValueError, TypeError):  # that matrix, or some of its genes, are gone
        return None
    places, loadings = read_rows(adata, fit.keys.obsm, cells.few_rows), fit.scaled_loadings
    errors = cells.few @ loadings[cells.present] - places
    errors -= fit.mean[cells.present] @ loadings[cells.present]
    if fit.params.center == "batch":
        own = cross(batches[cells.few_rows])
        errors -= cluster_centers(errors, own)[own]
    allowed = largest_move + _REREADING_TOLERANCE * radius(places)
    agrees = np.mean(np.linalg.norm(errors, axis=1) <= allowed) >= 1 - _ODD_SHARE
    return cells if agrees else None
