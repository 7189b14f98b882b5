"""What is wrong with a query's values: every message about its scale or its genes."""

from __future__ import annotations

import math
import operator
from collections.abc import Iterator

import numpy as np
from anndata import AnnData
from scipy import sparse

from .._cells.columns import Batches
from .._checks import listing
from .._store.fits import COUNTS, StoredFit, read_filtering
from .._store.formats import Scale
from .._store.reading import read_var
from .._types import Array
from ..integration.alignment import KnownCells
from ..moments.blocks import Block, densified
from ..moments.statistics import collect_diagonal
from ..preprocessing.normalization import ENOUGH_SHARE, WHOLE_SHARE, cut_share
from ..preprocessing.units import (
    CENTRED,
    UNLOGGED,
    described,
    fitted_scale,
    unlogged_totals,
)
from .genes import FIT_ON_PANEL
from .query import Query

# Totals that differ by less move a cell by a few percent, as does a stricter gene filter.
_TOTAL_TOLERANCE = 0.05
# The fitted genes' share of a cell depends on its type and protocol, but by less than this.
_NATURAL_RATIO = 12.0
# A base that is estimated from the values is a little off. The usual ones differ by more.
_BASE_TOLERANCE = 0.05
# The median total of fewer cells depends too much on which cells they are.
_CELLS_FOR_TOTAL = 30
# A few centred features may all have positive means by chance.
_GENES_FOR_MEANS = 20
# A few centred values may all be positive by chance.
_VALUES_FOR_SIGN = 100


# In standard errors. By chance, one value in 125 is this small.
_TOO_REGULAR = 0.01
# So many must be, and not all, since clipping z-scores moves the means of rare genes.
_REGULAR_SHARE = 0.25
# Fewer may be so by chance.
_FEWEST_REGULAR = 4
# Their 66 pairs are enough to show columns that were made orthogonal.
_COMPARED_COLUMNS = 12
# A gene whose lowest z-score so many cells share was not detected in them.
_TIED_CELLS = 10
# Two samples of one tissue differ by less in a leading component, in standard deviations.
_SPREAD_ALIKE = 0.25


# With more of the fitted genes missing, their sum in a cell no longer shows its scale.
_MOST_MISSING = 0.1
_INCOMPARABLE = "The embedding cannot be compared with the reference's:"


def compare(cells: Query, adata: AnnData, fit: StoredFit, *, is_padded: bool) -> str | None:
    """Say why a query's values cannot be compared with the reference's, if a few cells show it."""
    if cells.few is None or cells.genes.warning:
        return cells.genes.warning
    if looks := _difference(cells, cells.few, fit):
        reference = fitted_scale(fit)
        theirs = (
            "."
            if reference.kind == "unknown"
            else f", and the reference's like {described(reference)}."
        )
        return (
            f"{_INCOMPARABLE} the query's values were projected as given, but look like "
            f"{looks}{theirs} {_remedy(cells, adata, fit)}"
        )
    # Genes that were not measured would explain a total that is too small.
    return (
        None if is_padded or cells.genes.missing.any() else _other_genes_totalled(cells, adata, fit)
    )


def check_total_is_known(cells: Query, fit: StoredFit) -> None:
    """Refuse to normalise counts to a total that would be a guess."""
    reference = fitted_scale(fit)
    is_unknown = reference.total is None and reference.kind in ("logged", "unknown")
    if cells.reading.from_counts and is_unknown:
        raise ValueError(
            "The query's counts cannot be normalised as the reference's were, since the reference "
            "does not show its total for each cell. Often, genes were dropped from it before "
            "the fit. Normalise and log-transform the query as you did the reference, and project "
            "it with `from_counts=False`. Or fit the reference again with all its genes."
        )


def assumptions(cells: Query, fit: StoredFit, padded: Array, batches: Batches) -> Iterator[str]:
    """Say what had to be assumed of a query. `padded` is the result of `unmeasured_genes`."""
    genes, mean = fit.genes[cells.present], fit.mean[cells.present]
    start = "The embedding is less exact:"
    if n_missing := cells.genes.missing.sum():
        yield (
            f"{start} {n_missing:,} of {len(fit.genes):,} fitted genes are not in the query, and "
            "were taken to be at their mean. This draws the cells towards the centre. Bring all "
            f"genes of the query if you can. {FIT_ON_PANEL}"
        )
    if (is_zeroed := np.asarray(cells.is_zeroed)).any():
        yield (
            f"{start} {is_zeroed.sum():,} of {len(fit.genes):,} fitted genes, such as "
            f"{listing(genes[is_zeroed], 5)}, were set to zero in the query, as its "
            "`var['feature_is_filtered']` says. They were taken to be at their mean. A file from "
            "CELLxGENE has their counts in `.raw`: project those with `use_raw=True`."
        )
    if (padded := padded & ~is_zeroed).any():
        examples = np.argsort(-mean * padded.any(axis=0), kind="stable")[:5]
        yield (
            f"{start} up to {padded.sum(axis=1).max():,} of the {len(genes):,} fitted genes are "
            f"zero in every cell of query batch {listing(batches.labels[padded.any(axis=1)])}, "
            "though the reference expresses many of them widely, such as "
            f"{listing(genes[examples])}. They look unmeasured, as after "
            '`anndata.concat(join="outer")`, so they count as missing and were taken to be at '
            f"their mean. {FIT_ON_PANEL}"
        )


def _difference(cells: Query, few: sparse.csr_array, fit: StoredFit) -> str | None:
    """Say what a query looks like, if that is not the reference's kind of values."""
    query, reference, mean = cells.scale, fitted_scale(fit), fit.mean[cells.present]
    is_measured = fit.input is not None and cells.genes.missing.mean() <= _MOST_MISSING
    if reference.kind == "unknown":
        differs = query.kind in UNLOGGED and (query.kind == "counts" or not is_measured)
        # Unless the reference was centred too, its genes have positive means.
        if query.kind in CENTRED and len(mean) >= _GENES_FOR_MEANS:
            differs = mean.min() >= 0 and mean.max() > np.abs(few.data).mean() / 4
        return described(query) if differs else None
    if reference.kind in CENTRED:
        if query.kind == "unknown":
            is_unsigned = few.nnz >= _VALUES_FOR_SIGN and few.data.min() > 0
            return "values that were not centred" if is_unsigned else None
        is_other = {query.kind, reference.kind} == {"z-scores", "residuals"}
        return described(query) if query.kind not in CENTRED or is_other else None
    if query.kind != "unknown" and not _is_same_kind(query, reference, few.shape[0]):
        return described(query)
    if query.total is not None and reference.total is not None:
        is_same = abs(query.total / reference.total - 1) < _TOTAL_TOLERANCE
        return None if is_same else described(query)
    if is_measured and reference.fitted_total and few.shape[0] >= _CELLS_FOR_TOTAL:
        ratio = np.median(unlogged_totals(few, reference.base)) / reference.fitted_total
        if ratio > _NATURAL_RATIO or 0 < ratio < 1 / _NATURAL_RATIO:
            size = "larger" if ratio > 1 else "smaller"
            return f"values that were normalised in another way, and are much {size}"
    return None


def _remedy(cells: Query, adata: AnnData, fit: StoredFit) -> str:
    reference = fitted_scale(fit)
    has_counts = COUNTS in adata.layers and cells.reading.layer != COUNTS
    where = f" (`layer={COUNTS!r}`)" * has_counts
    if fit.recipe is not None:
        return f"Project its raw counts{where}, which are normalised as the reference was."
    if reference.kind == "logged" and (total := reference.total) is not None:
        base = "" if reference.base == math.e else f"(query, base={reference.base:.3g})"
        return (
            f"Project its raw counts{where} with `from_counts=True`, to normalise them as you did "
            f"the reference, or apply `sc.pp.normalize_total(query, target_sum={total:.0f})` "
            f"and `sc.pp.log1p{base}` to them yourself."
        )
    if reference.kind == "z-scores":
        return (
            "Fit the reference's log-transformed values with `scale=True`, which scales a query "
            "as it did the reference."
        )
    if cells.scale.kind == "counts" and reference.kind not in CENTRED:
        return (
            "Normalise and log-transform them as you did the reference (`sc.pp.normalize_total`, "
            "`sc.pp.log1p`), or name another `layer`."
        )
    return "Prepare the query as you did the reference, or name another `layer`."


def _other_genes_totalled(cells: Query, adata: AnnData, fit: StoredFit) -> str | None:
    """Warn if the totals of the two objects were taken over very different sets of genes."""
    query, reference, n_fitted = cells.scale, fitted_scale(fit), len(fit.genes)
    if cells.is_totalled_here and fit.recipe is not None:
        names = [*cells.genes.names, *read_filtering(adata).undetected_genes]
        is_cut = not cells.counted_share and bool(
            cut_share(fit.recipe, names, query.n_genes, n_fitted)
        )
    else:
        is_cut = _totalled_over_fewer(query, reference, n_fitted, is_whole=cells.is_totalled_here)
    if is_cut:
        return (
            f"{_INCOMPARABLE} the query has only {query.n_genes:,} genes, so each cell's total is "
            "too small, and its normalised values are too large. Bring all genes of the query, "
            "and let `project` pick its own. If it measured only a panel, cut the reference's "
            "counts to those genes, and normalise and fit them again."
        )
    if _totalled_over_fewer(reference, query, n_fitted, is_whole=False):
        return (
            f"{_INCOMPARABLE} the reference was normalised over only {reference.n_genes:,} genes "
            "and the query over more, so the query's values are too small. Normalise the counts "
            "of both over the same genes."
        )
    return None


def _is_same_kind(query: Scale, reference: Scale, n_cells: int) -> bool:
    if query.base is not None and reference.base is not None:
        # A few cells may be as deep as the total by chance, and so look as if not normalised.
        is_same = query.kind == reference.kind or n_cells < 3
        return is_same and math.isclose(query.base, reference.base, rel_tol=_BASE_TOLERANCE)
    return query.kind == reference.kind


def _totalled_over_fewer(first: Scale, second: Scale, n_fitted: int, *, is_whole: bool) -> bool:
    """Tell whether `first` was normalised after a cut to few genes, and `second` was not.

    `is_whole` says that the genes of `first` are known to make up its total.
    """
    if not (first.fitted_total and second.fitted_total and first.total):
        return False
    share = first.fitted_total / first.total
    other_share = second.fitted_total / (second.total or first.total)
    if share > WHOLE_SHARE and first.n_genes == n_fitted:
        return other_share < ENOUGH_SHARE
    is_cut = is_whole and first.n_genes < min(second.n_genes / 2, 4 * n_fitted)
    return is_cut and share > 1.5 * other_share


def own_scale(cells: Query, fit: StoredFit, embedding: Array, known: KnownCells) -> str | None:
    """Warn of a query that was standardised or embedded on its own cells, at the cost of a pass.

    Such values look like the reference's, but a zero or a column means something else in each.
    They give themselves away by means or correlations that are far nearer zero than chance allows.
    """
    is_signed = cells.few is not None and cells.few.data.min(initial=0) < 0
    if fit.params.obsm is not None and (_is_centred(cells, fit) or _is_orthogonal(cells)):
        text = (
            f"the query's `obsm[{fit.params.obsm!r}]` looks like a PCA or LSI of its own cells, "
            "whose columns mean other things than the reference's. Compute it with the loadings "
            "or the model that made the reference's, or fit the reference on its genes."
        )
    elif (
        is_signed
        and fit.params.center != "batch"  # which centres every batch on its own cells anyway
        and (_has_other_zeros(cells, fit) or _is_centred(cells, fit))
        and not _are_spread_alike(embedding, known.coordinates)
    ):
        text = (
            "the query's genes were centred on its own cells, as by `sc.pp.scale`, which removes "
            "what sets its cell types apart from the reference's. Scale it with the reference's "
            "means and standard deviations. Or fit the reference's log-transformed values with "
            "`scale=True`, and project the query's."
        )
    else:
        return None
    # Values that were scaled together with the reference's cells are on its scale.
    return None if known.are_among(known.find(embedding)) else f"{_INCOMPARABLE} {text}"


def _are_spread_alike(query: Array, reference: Array) -> bool:
    """Tell whether a query has the reference's cell types in its shares, and so its z-scores."""
    if not len(reference):
        return False
    shares = np.linspace(0.01, 0.99, 50)
    theirs, ours = (
        np.quantile(each[:, : reference.shape[1]], shares, axis=0) for each in (query, reference)
    )
    return bool((np.abs(theirs - ours).mean(axis=0) < _SPREAD_ALIKE * ours.std(axis=0)).all())


def _are_too_regular(standard_errors: Array) -> bool:
    n_regular = int((np.abs(standard_errors) < _TOO_REGULAR).sum())
    return n_regular >= max(_REGULAR_SHARE * len(standard_errors), _FEWEST_REGULAR)


def _is_centred(cells: Query, fit: StoredFit) -> bool:
    n_cells = cells.source.shape[0]
    found = collect_diagonal(cells.source, np.zeros(n_cells, np.int8), fit.genes[cells.present])
    varies = found.variances[0] > 0
    return _are_too_regular(found.means[0, varies] / np.sqrt(found.variances[0, varies] / n_cells))


def _products(block: Block, _: Array) -> Array:
    columns = densified(block[:, :_COMPARED_COLUMNS])
    return np.array([columns.T @ columns, np.square(columns).T @ np.square(columns)])


def _is_orthogonal(cells: Query) -> bool:
    everything = np.zeros(cells.source.shape[0], np.int8)
    products, squares = cells.source.reduce(everything, everything, _products, operator.add)[0]
    pairs = np.triu(squares > 0, 1)
    return _are_too_regular(products[pairs] / np.sqrt(squares[pairs]))


def _has_other_zeros(cells: Query, fit: StoredFit) -> bool:
    """Compare the z-score of an undetected gene with the one that `sc.pp.scale` recorded.

    This also shows a query from which cells were dropped after it was scaled.
    """
    var, rows = read_var(fit.adata), fit.rows
    is_recorded = all(name in var and var[name].dtype.kind == "f" for name in ("mean", "std"))
    if cells.few is None or rows is None or not is_recorded:
        return False
    mean, deviation = (var[name].to_numpy(float)[rows[cells.present]] for name in ("mean", "std"))
    values = cells.few.toarray()
    lowest = values.min(axis=0)
    shows = (lowest < 0) & ((values == lowest).sum(axis=0) >= _TIED_CELLS)
    if not (mean >= 0).all() or shows.sum() < _FEWEST_REGULAR:  # scaled twice, or unclear
        return False
    return bool(np.isclose(lowest * deviation, -mean, rtol=0.02)[shows].mean() < 0.5)
