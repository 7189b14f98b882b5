"""`tl.correct_expression`."""

from __future__ import annotations

from collections.abc import Sequence
from copy import deepcopy
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from numpy.typing import ArrayLike

from .. import _messages
from .._cells.columns import FEW_TO_MAP, cross, read_batches
from .._cells.sampling import shuffled
from .._checks import UnknownKeyError, listing, unknown_choice
from .._diagnosis import why_nothing_was_removed
from .._memory import free_memory
from .._store.fits import StoredFit, read_fit
from .._store.formats import COUNTED, Integration
from .._store.reading import Default, read_expression, read_mask
from .._store.writing import check_has_cells, repeated_names_allowed
from .._types import Array
from ..integration import correction
from ..moments.pairs import Pairs, pair_sums
from ..moments.sources import is_lazy, open_source
from ..preprocessing.inspection import Inspection
from ..preprocessing.normalization import float_type

# The arrays of pairs × genes, in float64, that `correction.batch_effects` holds at its peak.
_WORKING_ARRAYS = 14


def correct_expression(
    adata: AnnData,
    genes: str | Sequence[str] | ArrayLike | None = None,
    *,
    key: str | None = None,
    layer: str | None = None,
    use_raw: bool = False,
) -> AnnData:
    """Return the expression of some genes without the batch effect, for plots and exploring.

    Test differential expression on the counts, and not on these values. Only batches that the fit
    could compare are brought together, and differences between the conditions of its
    `condition_key` stay. If it found no batch effect, the values come back as they are.
    See :doc:`/corrected-expression`.

    Parameters
    ----------
    adata
        Cells fitted by :func:`stable_pca` with `integrate=True`. It is not changed.
    genes
        Names, or a boolean mask, of any genes. By default the fitted ones.
    key
        The `key_added` of the fit.
    layer
        Correct this layer. By default, the matrix that was fitted.
    use_raw
        Correct `.raw`, which often has the genes that were not fitted.

    Returns
    -------
    AnnData
        A new object with those genes, and copies of `obs`, `obsm` and the plots' colours. Its X is
        dense, and lazy if the input is a Dask array. Values near zero can become negative.

    Raises
    ------
    MemoryError
        If the result would not fit in memory.

    Examples
    --------
    >>> import stablepca as spc
    >>> adata = spc.datasets.pbmc68k_protocols()
    >>> spc.tl.stable_pca(adata, "batch", 20, integrate=True)
    >>> corrected = spc.tl.correct_expression(adata, ["CD3D", "LYZ"])
    >>> list(corrected.var_names), corrected.n_obs == adata.n_obs
    (['CD3D', 'LYZ'], True)
    """
    fit = read_fit(adata, key)
    if fit.integration is None:
        raise ValueError(
            "This fit did not look for a batch effect, so it cannot tell what to remove. "
            "Run `stablepca.tl.stable_pca` with `integrate=True` first."
        )
    if fit.embedded.fit is None:
        raise ValueError(
            "These cells were projected onto a reference after they were fitted, which replaced "
            "their own embedding. Run `stablepca.tl.stable_pca` with `integrate=True` again."
        )
    check_has_cells(adata)
    layer = fit.params.layer if layer is None and not use_raw else layer
    matrix, var = read_expression(adata, layer, use_raw)
    columns = _fitted_genes(fit, var, use_raw) if genes is None else _chosen_genes(genes, var.index)
    dtype = np.dtype(float_type(matrix))
    pairs = _pairs(fit, fit.integration) if len(fit.integration.factors) else None
    n_held = 0 if is_lazy(matrix) else adata.n_obs
    _check_memory(n_held, 0 if pairs is None else len(pairs.batch), len(columns), dtype)

    if fit.input is None or fit.input.kind != COUNTED:
        Inspection.of_expression(adata, matrix, var, columns, None).refuse_counts("a batch effect")
    source, var = open_source(matrix, columns), var.iloc[columns].copy()
    if pairs is None:
        _messages.finding(f"{why_nothing_was_removed(fit)} The expression is unchanged.")
        values = correction.without_effects(source, np.zeros(adata.n_obs, np.int8), None, dtype)
    else:
        totals = pair_sums(source, pairs, var.index.to_numpy())
        effects = correction.batch_effects(totals, pairs)
        values = correction.without_effects(source, pairs.of_cell, effects, dtype)
    return _like(adata, values, var)


def _fitted_genes(fit: StoredFit, var: pd.DataFrame, use_raw: bool) -> Array:
    if fit.params.obsm is not None:  # no gene was fitted
        mask = Default.HIGHLY_VARIABLE
        return np.arange(len(var)) if use_raw else read_mask(fit.adata, mask)
    if (positions := fit.positions_in(var.index)) is None:
        raise ValueError(
            "Some fitted genes were dropped or renamed after the fit. Name the genes to correct, "
            "such as `genes=adata.var_names`."
        )
    return positions


def _chosen_genes(genes: Any, names: pd.Index) -> Array:
    asked = np.ravel(sorted(genes) if isinstance(genes, set | frozenset) else genes)
    if asked.dtype == bool:
        if len(asked) != len(names):
            raise ValueError(
                f"The mask `genes` has {len(asked):,} entries, but there are {len(names):,} genes."
            )
        columns = np.flatnonzero(asked)
    else:
        asked = pd.unique(asked.astype(object))
        columns, missing = names.get_indexer_non_unique(asked)
        if len(missing) == 1:
            raise UnknownKeyError(unknown_choice("gene", asked[missing[0]], names))
        if len(missing):
            raise UnknownKeyError(
                f"These genes are not in `var_names`: {listing(asked[missing])}. Leave them out, "
                "or pass `use_raw=True` if they are in `.raw`."
            )
    if not len(columns):
        raise ValueError("`genes` selects no genes. Name some, or leave it out.")
    return columns


def _pairs(fit: StoredFit, integration: Integration) -> Pairs:
    """Group the cells that are alike, and whose batches the fit compared."""
    batches = read_batches(fit.adata, fit.params.batch_columns, max(FEW_TO_MAP, len(fit.batches)))
    if ((fitted := batches.among(fit.batches)) < 0).any():
        unseen = batches.labels[np.unique(batches.codes[fitted < 0])]
        raise ValueError(
            f"The fit has not seen these batches: {listing(unseen)}. "
            "Run `stablepca.tl.stable_pca` on the cells as they are now."
        )
    clusters = correction.cluster(fit.embedded.points(), shuffled(fit.adata.obs))
    groups = cross(clusters, integration.family[fitted], fit.conditions(only_kept=False))
    pairs = Pairs.of(batches.codes, groups)
    if (is_alone := np.bincount(pairs.batch, pairs.is_shared) == 0).any():
        _messages.finding(
            "These batches could not be compared with any other, so their expression is "
            f"unchanged: {listing(batches.labels[is_alone])}."
        )
    return pairs


def _check_memory(n_cells: int, n_pairs: int, n_genes: int, dtype: np.dtype[Any]) -> None:
    per_gene = n_cells * dtype.itemsize + n_pairs * 8 * _WORKING_ARRAYS
    if per_gene * n_genes > (free := free_memory()):
        lazily = " From a Dask array, the result stays lazy." if n_cells else ""
        raise MemoryError(
            f"Corrected expression is dense: {n_genes:,} genes would take "
            f"{per_gene * n_genes / 1e9:,.2f} GB, and {free / 1e9:,.2f} GB are left. Choose "
            f"at most {free // per_gene:,} of them, as in `genes=['CD3E', 'MS4A1']`.{lazily}"
        )


def _like(adata: AnnData, values: Any, var: pd.DataFrame) -> AnnData:
    """Give the values what scanpy's plots need of `adata`."""
    obs: Any = adata.obs
    obsm = {name: each.copy() for name, each in adata.obsm.items() if hasattr(each, "copy")}
    uns = {name: each for name, each in adata.uns.items() if name.endswith(("_colors", "log1p"))}
    obs = obs.copy() if isinstance(obs, pd.DataFrame) else obs.to_memory()
    with repeated_names_allowed():
        return AnnData(values, obs=obs, var=var, obsm=obsm, uns=deepcopy(uns))
