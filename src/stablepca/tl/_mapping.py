"""Mapping new cells onto a fit, and labelling them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, get_args

import numpy as np
from anndata import AnnData

from .. import _messages
from .._cells.columns import Batches, column, column_names, read_types
from .._checks import check_choice, check_flag, check_limit, check_number, listing
from .._diagnosis import transfer_findings, unknown_group_findings
from .._store.fits import checked_key, read_embedded, read_fit
from .._store.formats import Reading, Transfer
from .._store.ownership import check_vacant, label_places
from .._store.writing import Entries, check_can_store, store, store_embedding
from .._types import MissingGenes
from ..mapping.labels import UNKNOWN, UNKNOWN_COLOR, label_cells
from ..mapping.projection import project_cells
from ..mapping.reference import make_reference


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

    Pass the query's raw counts, or its log-normalised values, with all its genes. They are
    converted to the reference's scale. If that is not known, or the query's is not, a query that
    does not show itself to be alike is refused. See :doc:`/inputs`.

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
        For an integrated fit, also remove each new batch's own shift. A batch that has the name
        of a fitted one, and lies where that did, is moved as that was. One that does not fit the
        reference, such as a sorted sample of a type that it lacks, stays; a warning names it.
    layer
        The layer of the query to project. The default is the layer that was fitted if the query
        has it, and otherwise X.
    use_raw
        Project the matrix in `query.raw`.
    from_counts
        `False` vouches that the query was prepared as the reference was, where the values cannot
        show it. `True` refuses anything but counts.
    gene_symbols
        A `var` column, of the query or of the reference, with the names to match the genes by.
        By default they are matched by ID if both have IDs, and otherwise by name.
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
        `obs["programs_1"]` and so on
            With `key="programs"`, the scores of :func:`gene_programs`, as they are in `obsm`.
        `obsm["X_stablepca_umap"]`, `obsm["X_stablepca_tsne"]`
            The cells' places on the reference's layouts, if it has them.
        `uns["X_stablepca_projected_with"]`
            What was done, which :func:`transfer_labels` reads. `pandas.DataFrame` makes a table
            of its `"batches"`: each batch's `verdict`, how well it fits, and how far it was moved.
            See :doc:`/mapping`.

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
    check_choice("missing_genes", missing_genes, get_args(MissingGenes))
    if from_counts is not None:
        check_flag("from_counts", from_counts)
    fit = read_fit(reference, key)
    reading = Reading(
        layer=layer,
        use_raw=use_raw,
        from_counts=from_counts,
        gene_symbols=gene_symbols,
        missing_genes=missing_genes,
    )
    check_vacant(query, [("obsm", fit.keys.obsm)])
    entries = project_cells(query, fit, reading, batch_key=batch_key, align=align)
    store_embedding(query, fit.keys, entries)


def transfer_labels(
    query: AnnData,
    reference: AnnData,
    label_key: str,
    *,
    key: str | None = None,
    min_confidence: float = 0.5,
    cluster_key: str | None = None,
    probabilities: bool = False,
    key_added: str | None = None,
) -> None:
    """Give each query cell one of the reference's labels, or `"Unknown"`.

    Run :func:`project` first. A classifier of the embedding and the genes names the likeliest
    label. It is accepted unless the cell lies between two types, or is unlike the reference, as a
    new cell type is. See :doc:`/mapping`.

    Parameters
    ----------
    query
        Cells that were projected onto `reference`. They may be backed or lazy. The values that
        were projected are read again; if they are gone, the embedding alone is used.
    reference
        The result of :func:`reference`, which carries its classifier, or the object that
        :func:`stable_pca` was run on, from which one is trained in each call.
    label_key
        The reference's `obs` column to transfer. Cells without a label, or with a placeholder
        such as `"Unknown"` or `"nan"`, are left out.
    key
        The `key_added` of the fit.
    min_confidence
        Accept a label from this confidence on. Raise it to be stricter; 0 accepts every label.
    cluster_key
        An `obs` column of the query's own clusters, to give each of them one label.
    probabilities
        Also store every label's probability.
    key_added
        Start the fields' names with this, in place of `label_key`, as you must if another tool's
        results have those names.

    Returns
    -------
    None
        Sets these fields of the query:

        `obs[f"{label_key}_accepted"]`
            The label as text, or `"Unknown"`. Use this one.
        `obs[f"{label_key}_reason"]`
            `"accepted"`, `"between types"`, `"unlike the reference"` or `"batch does not fit"`.
        `obs[f"{label_key}_predicted"]`
            The likeliest label, always filled, with the reference's categories.
        `obs[f"{label_key}_probability"]`
            The chance that it is right, if the reference has the cell's type. It is NaN in a
            poor sample, or one that does not fit, for which it would not hold.
        `obs[f"{label_key}_confidence"]`
            The probability, lowered where the cell or its population lies off the reference. It
            is not a probability, and depends on the other query cells.
        `obs[f"{label_key}_unknown_group"]`
            For `"Unknown"` cells that form a group of their own, as a new type does, the genes that
            set the group apart. It is missing for all other cells.
        `obs[f"{label_key}_majority"]`
            With `cluster_key`, the commonest label of the cell's cluster. Cells that are unlike
            the reference count as `"Unknown"`.
        `obsm[f"{label_key}_probabilities"]`
            With `probabilities`, a column for each category of the predicted label.
        `uns[f"{label_key}_transfer"]`
            The options, and the `markers` that the report draws. The reference's colours are
            copied too.

    Examples
    --------
    >>> import stablepca as spc
    >>> cells = spc.datasets.pbmc68k_channels()
    >>> is_new = cells.obs["batch"] == "8"
    >>> reference, query = cells[~is_new].copy(), cells[is_new].copy()
    >>> spc.tl.stable_pca(reference, "batch", 10, shrinkage=1)
    >>> spc.tl.project(query, reference)
    >>> spc.tl.transfer_labels(query, reference, "cell_type")
    >>> query.obs["cell_type_accepted"].cat.categories[-1]
    'Unknown'
    """
    check_can_store(query)
    check_number("min_confidence", min_confidence, 0, 1)
    check_flag("probabilities", probabilities)
    known, labels = read_embedded(reference, key), read_types(reference, label_key)
    clusters = None
    if cluster_key is not None:
        clusters = Batches.crossing([column(query.obs, cluster_key, "cluster key")]).codes
    prefix = label_key if key_added is None else checked_key(key_added)
    asked = {"majority": clusters is not None, "probabilities": probabilities}
    check_vacant(query, label_places(prefix, **asked))
    given = column(reference.obs, label_key, "label key")
    if len(blanks := given[given.notna().to_numpy() & (labels.codes < 0)].unique()):
        _messages.finding(f"Reference cells with {listing(blanks)} count as not labelled.")

    done = label_cells(
        query, known, labels, min_confidence=min_confidence, all_probabilities=probabilities
    )
    columns = done.columns(clusters)
    record = Transfer(
        label_key=label_key,
        embedding=known.keys.obsm,
        min_confidence=float(min_confidence),
        uses_genes=done.prediction.cells is not None,
        cluster_key=cluster_key,
        undecided_share=done.undecided_share,
        foreign_batches=done.foreign_batches or None,
        reference=known.source or None,
        markers=done.markers,
    )
    _messages.tell(transfer_findings(prefix, record, done.foreign_batches))
    _messages.tell(unknown_group_findings(prefix, done.groups, columns["predicted"]))
    entries: Entries = {("obs", name): each for name, each in columns.items()}
    if probabilities:
        entries["obsm", "probabilities"] = done.probabilities
    entries["uns", "transfer"] = record.to_uns()
    entries |= _colors(np.asarray(reference.uns.get(f"{label_key}_colors", [])), columns)
    entries = {(slot, f"{prefix}_{name}"): each for (slot, name), each in entries.items()}
    # The optional results of an earlier transfer would contradict the new labels.
    earlier = label_places(prefix, majority=True, probabilities=True)
    store(query, entries | {place: None for place in earlier if place not in entries})


def _colors(colors: Any, columns: dict[str, Any]) -> dict[tuple[str, str], Any]:
    """Give each column of labels the reference's colours, if it has one for each label."""
    if len(colors) != len(categories := columns["predicted"].categories):
        return {}
    color_of = dict(zip(map(str, categories), colors.tolist(), strict=True))
    color_of[UNKNOWN] = UNKNOWN_COLOR
    return {
        ("uns", f"{name}_colors"): np.array([color_of[str(x)] for x in each.categories], object)
        for name, each in columns.items()
        if name in ("predicted", "accepted", "majority")
    }


def reference(
    adata: AnnData,
    labels: str | Sequence[str] = (),
    *,
    key: str | None = None,
    max_cells: int | None = 20_000,
    cell_names: bool = False,
    batch_names: bool = False,
) -> AnnData:
    """Make a small object to pass on, onto which new samples can be mapped.

    It serves as the reference of :func:`project` and :func:`transfer_labels`, and carries a
    classifier for each column of `labels`. Its file takes a few megabytes, however many cells were
    fitted. See :doc:`/mapping`.

    It has no expression matrix, and names no cell and no batch unless you ask. But a cell's
    fitted genes can be restored approximately from its coordinates and the loadings.

    Parameters
    ----------
    adata
        The object that :func:`stable_pca` was run on. It may be backed or lazy. With `labels`,
        up to 12,000 cells of the fitted matrix are read, to train the classifiers.
    labels
        The `obs` columns to keep, such as the cell types.
    key
        The `key_added` of the fit.
    max_cells
        Thin a larger reference to this many cells, keeping all cells of rare labels.
        `None` keeps every cell. Projection is the same either way.
    cell_names, batch_names
        Keep the names of the cells, or of the batches that `adata` has now. They may name
        patients, so by default both are numbered. With the batches' names, further cells of a
        fitted batch are placed as the fit placed that batch.

    Returns
    -------
    AnnData
        A new object in memory, without X, with these fields:

        `obs`
            The batch columns and `labels`. Their colours are in `uns`, if they had any.
        `var`
            The fitted genes, with their columns of names and IDs.
        `obsm["X_stablepca"]`, `varm["stablepca"]`, `uns["stablepca"]`
            The embedding, the loadings, and the fit with the classifiers.
        `obsm["X_stablepca_umap"]`, `obsm["X_stablepca_tsne"]`
            The layouts, if `adata` has them.

    Examples
    --------
    >>> import stablepca as spc
    >>> adata = spc.datasets.pbmc68k_channels()
    >>> spc.tl.stable_pca(adata, "batch", 10, shrinkage=1)
    >>> reference = spc.tl.reference(adata, "cell_type")
    >>> reference.X is None, list(reference.obs)
    (True, ['batch', 'cell_type'])
    """
    fit = read_fit(adata, key)
    check_flag("cell_names", cell_names)
    check_flag("batch_names", batch_names)
    if fit.embedded.fit is None:
        raise ValueError(
            f"`obsm[{fit.keys.obsm!r}]` was replaced by `stablepca.tl.project` with another fit, "
            "so it does not belong to this object's loadings. Run `stablepca.tl.stable_pca` again."
        )
    check_limit("max_cells", max_cells)
    names = {"cell_names": cell_names, "batch_names": batch_names}
    slim = make_reference(fit, column_names("labels", labels), max_cells or adata.n_obs, **names)
    if slim.n_obs < adata.n_obs:
        _messages.finding(
            f"The reference keeps {slim.n_obs:,} of the {adata.n_obs:,} cells, with all cells of "
            "rare labels. `max_cells` sets this number."
        )
    return slim
