"""`tl.project`."""

from __future__ import annotations

from collections.abc import Sequence

from anndata import AnnData

from .. import _messages
from .._anndata.stored import read_fit
from .._anndata.writing import check_can_store, store, warn_if_layouts_go_stale
from .._checks import check_flag
from .._types import MissingGenes
from ..mapping.projection import projection
from ..mapping.query import Reading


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
        and further cells of its batches, are not moved. Nor is a batch that does not fit the
        reference, such as a sorted sample of a type that it lacks; a warning names that batch.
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
        Genes that the recipe dropped from the query as undetected count as zero. Genes that
        an outer join filled with zeros are always taken at their mean, with a warning.

    Returns
    -------
    None
        These fields of `query` are set:

        `obsm["X_stablepca"]`, or `obsm[key]`
            The embedding. It is lazy if X is a Dask array, unless it is aligned.
        `obsm["X_stablepca_umap"]`, `obsm["X_stablepca_tsne"]`
            The cells' places on the reference's layouts, if it has them.
        `uns["X_stablepca_projected_with"]`
            What was done, which :func:`transfer_labels` reads. Its `"warnings"` are those of this
            call, and `pandas.DataFrame` makes a table of its `"batches"`: each batch's `verdict`,
            how well it fits, and how far it was moved. See :doc:`/mapping`.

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
    check_flag("align", align)
    fit = read_fit(reference, key)
    reading = Reading(layer, use_raw, from_counts, gene_symbols, missing_genes)
    entries = projection(query, fit, reading, batch_key=batch_key, align=align)
    kept = [name for name in query.obsm if ("obsm", name) not in entries]
    warn_if_layouts_go_stale(query, fit.keys, entries["obsm", fit.keys.obsm], kept)
    store(query, entries)
    _messages.hint("added " + ", ".join(f"{slot}[{name!r}]" for slot, name in entries))
