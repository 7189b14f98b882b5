"""Noticing a query that was standardised or embedded on its own cells."""

from __future__ import annotations

import operator

import numpy as np

from .._store.fits import StoredFit
from .._store.reading import read_var
from .._types import Array
from ..moments.blocks import Block, densified
from ..moments.statistics import collect_diagonal
from .known_cells import KnownCells
from .query import Query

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


def own_scale_warnings(
    cells: Query, fit: StoredFit, embedding: Array, known: KnownCells
) -> list[str]:
    """Word the warning about a query on a scale of its own. Signed values cost a pass."""
    told = _warnings(cells, fit)
    # Values that were scaled together with the reference's cells are on its scale. So are the
    # z-scores of a query that has the same cell types in the same shares.
    if told and (
        known.are_among(known.find(embedding))
        or (fit.obsm is None and _are_spread_alike(embedding, known.coordinates))
    ):
        return []
    return told


def _are_spread_alike(query: Array, reference: Array) -> bool:
    if not len(reference):
        return False
    shares = np.linspace(0.01, 0.99, 50)
    theirs, ours = (
        np.quantile(each[:, : reference.shape[1]], shares, axis=0) for each in (query, reference)
    )
    return bool((np.abs(theirs - ours).mean(axis=0) < _SPREAD_ALIKE * ours.std(axis=0)).all())


def _warnings(cells: Query, fit: StoredFit) -> list[str]:
    start = "The embedding cannot be compared with the reference's: the query's"
    if fit.obsm is not None and (_is_centred(cells, fit) or _is_orthogonal(cells)):
        return [
            f"{start} `obsm[{fit.obsm!r}]` looks like a PCA or LSI of its own cells, whose columns "
            "mean other things than the reference's. Compute it with the loadings or the model "
            "that made the reference's, or fit the reference on its genes."
        ]
    is_signed = cells.few is not None and cells.few.data.min(initial=0) < 0
    # With `center="batch"`, every batch is centred on its own cells anyway.
    if not is_signed or fit.uns["params"]["center"] == "batch":
        return []
    if _has_other_zeros(cells, fit) or _is_centred(cells, fit):
        return [
            f"{start} genes were centred on its own cells, as by `sc.pp.scale`, which removes what "
            "sets its cell types apart from the reference's. Scale it with the reference's means "
            "and standard deviations. Or fit the reference's log-transformed values with "
            "`scale=True`, and project the query's."
        ]
    return []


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
    var, rows = read_var(fit.adata), fit.positions_in(fit.adata)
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
