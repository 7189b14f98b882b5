"""`tl.project`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, get_args

import numpy as np
from anndata import AnnData

from .. import _messages
from .._anndata import reading
from .._anndata.stored import StoredFit, read_fit
from .._anndata.writing import check_can_store, store, warn_if_layouts_go_stale
from .._checks import check_choice, check_flag
from .._types import MissingGenes
from ..fitting.batches import Batches
from ..mapping.new_batches import with_new_batches_aligned
from ..mapping.query import open_expression, open_obsm
from ..mapping.references import mapping_entries
from ..moments.embedding import embed
from ..moments.statistics import collect_diagonal


def project(
    query: AnnData,
    reference: AnnData,
    *,
    key: str | None = None,
    batch_key: str | Sequence[str] | None = None,
    align: bool = True,
    layer: str | None = None,
    use_raw: bool = False,
    from_counts: bool | None = None,
    gene_symbols: str | None = None,
    missing_genes: MissingGenes = "raise",
) -> None:
    """Embed new cells with a stored fit. The reference does not change.

    If the reference was made by :func:`stablepca.pp.recipe`, pass the query's raw counts, with
    all its genes. Otherwise, normalise and log-transform it as you did the reference; a warning
    says what differs. Genes are matched by name. See :doc:`/inputs`.

    Parameters
    ----------
    query
        The new cells. X may be dense, sparse, backed or a Dask array, and is never changed.
    reference
        The object that :func:`stable_pca` was run on, or its :func:`reference`. Its X is not read.
    key
        The `key_added` of that fit.
    batch_key
        The query's batches, for `align` and for a fit with `center="batch"`. The default is the
        fit's batch key if the query has it, and otherwise one batch.
    align
        For an integrated fit, also remove each new batch's own shift. The reference's own cells,
        and further cells of its batches, are not moved.
    layer
        The layer of the query to project. The default is the layer that was fitted if the query
        has it, and otherwise X.
    use_raw
        Project the matrix in `query.raw`.
    from_counts
        Whether to normalise the query's values as the reference's were. By default, they are if
        they look like counts and the recipe made the reference. `True` also follows a
        normalisation of your own, as far as the reference's values show it.
    gene_symbols
        A `var` column, of the query or of the reference, with the names to match the genes by.
    missing_genes
        Refuse a query that lacks fitted genes, or take those genes to be at their `"mean"`.
        Genes that the recipe dropped from the query as undetected count as zero.

    Returns
    -------
    None
        These fields of `query` are set:

        `obsm["X_stablepca"]`, or `obsm[key]`
            The embedding. It is lazy if X is a Dask array, unless it is aligned.
        `obsm["X_stablepca_umap"]`, `obsm["X_stablepca_tsne"]`
            The cells' places on the reference's layouts, if it has them.
        `uns["X_stablepca_projected_with"]`
            A mark of the fit, which :func:`transfer_labels` checks.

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
    check_can_store(query)
    fit = read_fit(reference, key)
    entries = projection(
        query,
        fit,
        batch_key=batch_key,
        align=align,
        layer=layer,
        use_raw=use_raw,
        from_counts=from_counts,
        gene_symbols=gene_symbols,
        missing_genes=missing_genes,
    ).entries
    kept = [name for name in query.obsm if ("obsm", name) not in entries]
    warn_if_layouts_go_stale(query, fit.keys, entries["obsm", fit.keys.obsm], kept)
    store(query, entries)
    _messages.hint("added " + ", ".join(f"{slot}[{name!r}]" for slot, name in entries))


@dataclass(frozen=True)
class Projection:
    """What `project` stores, by attribute and key, and what it did to the query."""

    entries: dict[tuple[str, str], Any]
    from_counts: bool
    n_missing_genes: int


def projection(
    query: AnnData,
    fit: StoredFit,
    *,
    batch_key: str | Sequence[str] | None = None,
    align: bool = True,
    layer: str | None = None,
    use_raw: bool = False,
    from_counts: bool | None = None,
    gene_symbols: str | None = None,
    missing_genes: MissingGenes = "raise",
) -> Projection:
    """Do the work of `project`, and raise its warnings, without writing to the query."""
    check_choice("missing_genes", missing_genes, get_args(MissingGenes))
    check_flag("align", align)
    if from_counts is not None:
        check_flag("from_counts", from_counts)
    params, mean = fit.uns["params"], np.asarray(fit.uns["mean"])
    loadings = fit.loadings() / np.asarray(fit.uns["scale"])[:, None]
    by_batch, aligns = params["center"] == "batch", align and fit.integration is not None
    batches = _batches(query, fit, batch_key, are_needed=by_batch or aligns)
    if fit.obsm is None:
        cells = open_expression(
            query,
            fit,
            layer=layer,
            use_raw=use_raw,
            from_counts=from_counts,
            gene_symbols=gene_symbols,
            missing_genes=missing_genes,
        )
    elif layer is not None or use_raw or from_counts or gene_symbols is not None:
        raise ValueError(
            f"The reference was fitted on `obsm[{fit.obsm!r}]`, so the query's genes are not read. "
            "Leave out `layer`, `use_raw`, `from_counts` and `gene_symbols`."
        )
    else:
        cells = open_obsm(query, fit)

    genes, dtype = fit.genes[cells.present], np.dtype(str(params["dtype"]))
    centers = np.broadcast_to(mean[cells.present], (len(batches), len(genes)))
    if by_batch:
        centers = collect_diagonal(cells.source, batches.codes, genes).means
    embedding = embed(cells.source, batches.codes, centers, loadings[cells.present], dtype, genes)
    if cells.undetected.any() and not by_batch:
        embedding -= (mean[cells.undetected] @ loadings[cells.undetected]).astype(dtype)
    if aligns:
        embedding = with_new_batches_aligned(_computed(embedding), batches, fit)
    for message in cells.warnings:
        _messages.warn(message)
    entries = {("obsm", fit.keys.obsm): embedding, **mapping_entries(query, fit, embedding)}
    n_missing = int((~cells.present & ~cells.undetected).sum())
    return Projection(entries, cells.is_normalized_here, n_missing)


def _batches(
    query: AnnData, fit: StoredFit, batch_key: str | Sequence[str] | None, *, are_needed: bool
) -> Batches:
    if batch_key is None and are_needed and set(fit.batch_key) <= set(query.obs.columns):
        batch_key = fit.batch_key
    if batch_key is None:
        return Batches.single(query.n_obs)
    return reading.read_batches(query, batch_key, to_fit=False)


def _computed(embedding: Any) -> Any:
    """Load a lazy embedding, whose values nobody has checked yet."""
    if not isinstance(embedding, np.ndarray):
        embedding = np.array(embedding)
        if n_bad := np.count_nonzero(~np.isfinite(embedding).all(axis=1)):
            raise ValueError(
                f"{n_bad:,} cells of the query have NaN or infinite values in the fitted genes. "
                "Replace them, or leave those cells out."
            )
    return embedding
