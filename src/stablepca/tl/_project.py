"""`tl.project`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import get_args

import numpy as np
import pandas as pd
from anndata import AnnData

from .. import _report
from .._anndata import reading
from .._anndata.stored import StoredFit, read_fit
from .._anndata.writing import check_can_store, store, warn_if_layouts_go_stale
from .._checks import check_choice, listing
from .._types import Array, MissingGenes
from ..fitting.batches import Batches
from ..moments.embedding import embed
from ..moments.sources import open_source
from ..moments.statistics import collect_diagonal, starts_with_counts


def project(
    query: AnnData,
    reference: AnnData,
    *,
    key: str | None = None,
    batch_key: str | Sequence[str] | None = None,
    layer: str | None = None,
    missing_genes: MissingGenes = "raise",
) -> None:
    """Embed new cells with a stored fit.

    Genes are matched by name. The cells are centred and scaled as the reference was, so
    normalise and log-transform them as you did the reference.

    Parameters
    ----------
    query
        The new cells. X may be dense, sparse, backed or a Dask array.
    reference
        The object that :func:`stable_pca` was run on. Its X is not read.
    key
        The `key_added` of that fit.
    batch_key
        The query's batches. They matter only to a fit with `center="batch"`, where each is
        centred on its own mean. The default is the fit's batch key if the query has it, and
        otherwise one batch.
    layer
        Project this layer of the query in place of its X.
    missing_genes
        Refuse a query that lacks fitted genes, or take those genes to be at their `"mean"`.

    Returns
    -------
    None
        Sets `query.obsm["X_stablepca"]`, or `query.obsm[key]`.

    Examples
    --------
    >>> import stablepca as spc
    >>> reference = spc.datasets.simulate_shared_subspace(4)
    >>> query = spc.datasets.simulate_shared_subspace(1, shared=reference.varm["shared"], rng=1)
    >>> spc.tl.stable_pca(reference, "batch", 3)
    >>> spc.tl.project(query, reference)
    >>> query.obsm["X_stablepca"].shape
    (2000, 3)
    """
    check_choice("missing_genes", missing_genes, get_args(MissingGenes))
    check_can_store(query)
    fit = read_fit(reference, key)
    params, loadings = fit.uns["params"], fit.loadings() / np.asarray(fit.uns["scale"])[:, None]
    positions = _match_genes(fit, query, missing_genes)
    present = positions >= 0
    genes, loadings, mean = fit.genes[present], loadings[present], np.asarray(fit.uns["mean"])
    by_batch = params["center"] == "batch"
    if batch_key is None and by_batch and set(fit.batch_key) <= set(query.obs.columns):
        batch_key = fit.batch_key
    batches = Batches.single(query.n_obs)
    if batch_key is not None:
        batches = reading.read_batches(query, batch_key)

    matrix = reading.read_matrix(query, layer)
    source = open_source(matrix, positions[present])
    centers = np.broadcast_to(mean[present], (len(batches), len(genes)))
    if by_batch:
        centers = collect_diagonal(source, batches.codes, genes).means
    embedding = embed(source, batches.codes, centers, loadings, str(params["dtype"]), genes)
    is_lazy = not isinstance(embedding, np.ndarray)  # and must stay so: no cell is read
    if not is_lazy and starts_with_counts(source):
        _report.warn(
            "The query's values look like raw counts, and were projected as given. Normalise and "
            "log-transform them as you did the reference (`sc.pp.normalize_total`, `sc.pp.log1p`), "
            "or name another `layer`."
        )
    if not present.all():
        _report.warn(
            f"{(~present).sum():,} of {len(present):,} fitted genes are not in the query, and "
            "were taken to be at their mean. This draws the cells towards the centre."
        )
    warn_if_layouts_go_stale(query, fit.keys, embedding)
    store(query, {("obsm", fit.keys.obsm): embedding})
    _report.hint(f"added obsm[{fit.keys.obsm!r}]")


def _match_genes(fit: StoredFit, query: AnnData, missing_genes: str) -> Array:
    """Find each fitted gene's column in the query; −1 where it is absent and may be."""
    names, genes = query.var_names, pd.Index(fit.genes)
    if names.equals(fit.adata.var_names) and (positions := fit.positions_in(query)) is not None:
        return positions  # the same genes in the same order, so even repeated names are clear
    for side, repeated in (
        ("query", names[names.duplicated()]),
        ("fit", genes[genes.duplicated()]),
    ):
        if len(repeated := repeated.unique().intersection(genes)):
            raise ValueError(
                f"{len(repeated):,} fitted genes are repeated in the {side}, so they cannot be "
                f"matched by name: {listing(repeated, 5)}. Drop or merge the duplicates."
            )
    unique = np.flatnonzero(~names.duplicated())
    found = names[unique].get_indexer(genes)
    absent = genes[found < 0]
    if len(absent) == len(genes) or (len(absent) and missing_genes == "raise"):
        remedy = "" if len(absent) == len(genes) else " `missing_genes='mean'` imputes them."
        raise ValueError(
            f"The query lacks {len(absent):,} of the {len(genes):,} fitted genes, such as "
            f"{listing(absent, 5)}.{_naming_hint(absent, names)}{remedy}"
        )
    return np.where(found < 0, -1, unique[found])


def _naming_hint(absent: pd.Index, names: pd.Index) -> str:
    def is_ensembl(index: pd.Index) -> bool:
        return len(index) > 0 and np.mean(index.str.match(r"ENS[A-Z]*G\d+")) > 0.5

    if np.mean(absent.str.lower().isin(names.str.lower())) > 0.5:
        return " The names differ in letter case: convert the query's `var_names`."
    if is_ensembl(absent) != is_ensembl(names):
        return (
            " One side looks like gene symbols and the other like Ensembl IDs: "
            "set the query's `var_names` to the reference's kind."
        )
    return " Project the query before subsetting its genes, and check its `var_names`."
