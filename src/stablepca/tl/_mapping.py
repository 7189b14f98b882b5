"""Mapping new cells onto a fit, and labelling them."""

from __future__ import annotations

import copy
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, get_args

import numpy as np
import pandas as pd
from anndata import AnnData

from .. import _messages
from .._cells.columns import Batches, column, column_names, cross, read_types, row_names
from .._cells.sampling import sample, shuffled
from .._checks import check_choice, check_flag, check_limit, check_number, listing
from .._diagnosis import foreign_batches, unknown_group_findings
from .._messages import Finding, Level
from .._store.fits import LAYOUTS, StoredFit, read_embedded, read_fit
from .._store.formats import Reading, Transfer
from .._store.reading import read_rows
from .._store.writing import (
    Entries,
    check_can_store,
    repeated_names_allowed,
    store,
    warn_if_layouts_go_stale,
)
from .._types import Array, MissingGenes
from ..mapping.classifier import classifier_of, classifier_to_uns
from ..mapping.labels import (
    ENOUGH_CELLS,
    UNKNOWN,
    UNKNOWN_COLOR,
    UNLIKE,
    Labelling,
    earlier_results,
    label_cells,
)
from ..mapping.projection import project_cells

# A column with more labels is kept in a reference without a classifier, which would be huge.
_MOST_LABELS = 1000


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
        normalisation of your own, if the reference's values show its total.
    gene_symbols
        A `var` column, of the query or of the reference, with the names to match the genes by.
    missing_genes
        Refuse a query that lacks fitted genes, or take those genes to be at their `"mean"`.
        Genes that the recipe dropped from the query as undetected count as zero. Genes that
        an outer join or CELLxGENE filled with zeros are always taken at their mean, with a warning.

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
    entries = project_cells(query, fit, reading, batch_key=batch_key, align=align)
    kept = [name for name in query.obsm if ("obsm", name) not in entries]
    warn_if_layouts_go_stale(query, fit.keys, entries["obsm", fit.keys.obsm], kept)
    store(query, entries)


def transfer_labels(
    query: AnnData,
    reference: AnnData,
    label_key: str,
    *,
    key: str | None = None,
    min_confidence: float = 0.5,
    cluster_key: str | None = None,
    probabilities: bool = False,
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
            The chance that it is right, if the reference has the cell's type.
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
            The options, the warnings, and the `markers` that the report draws. The
            reference's colours are copied too.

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
    done = label_cells(
        query, known, labels, min_confidence=min_confidence, all_probabilities=probabilities
    )
    columns = done.columns(clusters)
    findings = [
        *_placeholders(reference, label_key, labels),
        *_indistinct(label_key, labels, done),
        *foreign_batches(done.foreign_batches),
        *unknown_group_findings(label_key, done.groups, columns["predicted"]),
    ]
    record = Transfer(
        embedding=known.keys.obsm,
        min_confidence=float(min_confidence),
        uses_genes=done.prediction.cells is not None,
        cluster_key=cluster_key,
        warnings=_messages.tell(findings),
        foreign_batches=done.foreign_batches or None,
        reference=known.source or None,
        markers=done.markers,
    )
    entries: Entries = {("obs", name): each for name, each in columns.items()}
    if probabilities:
        entries["obsm", "probabilities"] = done.prediction.probabilities
    entries["uns", "transfer"] = record.to_uns()
    entries |= _colors(np.asarray(reference.uns.get(f"{label_key}_colors", [])), columns)
    entries = {(slot, f"{label_key}_{name}"): each for (slot, name), each in entries.items()}
    store(query, earlier_results(query, label_key) | entries)


def _placeholders(reference: AnnData, label_key: str, labels: pd.Categorical) -> Iterator[Finding]:
    given = column(reference.obs, label_key, "label key")
    if (is_blank := given.notna().to_numpy() & (labels.codes < 0)).any():
        yield Finding(
            f"{is_blank.sum():,} reference cells have {listing(given[is_blank].unique())} in "
            f"{label_key!r}, which is taken to mean that their type is not known. They were left "
            "out, and no query cell gets that label. If it is a real label, rename it.",
            Level.WARNING,
        )


def _indistinct(label_key: str, labels: pd.Categorical, done: Labelling) -> Iterator[Finding]:
    """Warn of labels among which the classifier cannot choose, even for cells that it knows."""
    is_torn = (done.prediction.probability < 0.5) & (done.reasons < UNLIKE)
    if is_torn.mean() <= 0.5 or len(is_torn) < ENOUGH_CELLS:
        return
    remedy = "Transfer coarser labels, or pass `cluster_key` for one label per cluster."
    if pd.to_numeric(labels.categories.astype(str), errors="coerce").notna().all():
        remedy = (
            "If its numbers are a measurement, such as a time or a dose, they are no labels: cut "
            "them into a few groups with `pandas.cut`, and transfer those."
        )
    yield Finding(
        f"Do not rely on the labels from {label_key!r}. Its {len(labels.categories):,} values "
        f"are too alike to tell apart, so for {is_torn.mean():.0%} of the cells none is more "
        f"likely than not. {remedy}",
        Level.WARNING,
    )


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
    cell_names: bool = True,
) -> AnnData:
    """Make a small object to pass on, onto which new samples can be mapped.

    It serves as the reference of :func:`project` and :func:`transfer_labels`, and carries a
    classifier for each column of `labels`. Its file takes a few megabytes, however many cells were
    fitted. See :doc:`/mapping`.

    It has no expression matrix, but it is not anonymous. Whoever has the file can read:

    - each kept cell's batch, labels, coordinates and place in the layouts, and the cells' names
      unless `cell_names=False`;
    - the names and sizes of all batches, the options of the fit, and for an integrated fit, the
      batch and the first four coordinates of each cell that the filter was learnt from;
    - the fitted genes' names, `var` columns, means and loadings, and a weight for each gene and
      label, which for a label of a few cells outlines those cells' expression;
    - after the recipe, the names of all genes, each one's share of the counts, and how many cells
      each batch lost, even if it lost all.

    From the coordinates and loadings, a cell's fitted genes can be restored approximately, and
    almost exactly if the genes are not many more than the components.

    Parameters
    ----------
    adata
        The object that :func:`stable_pca` was run on. It may be backed or lazy. With `labels`,
        up to 12,000 cells of the fitted matrix are read, to train the classifiers.
    labels
        The `obs` columns to keep, such as the cell types. The batch columns are always kept.
    key
        The `key_added` of the fit.
    max_cells
        Thin a larger reference to this many cells, keeping all cells of rare labels.
        `None` keeps every cell. Projection is the same either way.
    cell_names
        Keep the cells' names, which may name patients. `False` numbers the cells instead.

    Returns
    -------
    AnnData
        A new object in memory, without X, with these fields:

        `obs`
            The batch columns and `labels`. Their colours are in `uns`, if they had any.
        `var`
            The fitted genes, with all their columns.
        `obsm["X_stablepca"]`, `varm["stablepca"]`, `uns["stablepca"]`
            The embedding, the loadings, and the fit with the classifiers.
        `obsm["X_stablepca_umap"]`, `obsm["X_stablepca_tsne"]`
            The layouts, if `adata` has them.

    Examples
    --------
    >>> import stablepca as spc
    >>> adata = spc.datasets.pbmc68k_channels()
    >>> spc.tl.stable_pca(adata, "batch", 10, shrinkage=1)
    >>> reference = spc.tl.reference(adata, "cell_type", cell_names=False)
    >>> reference.X is None, list(reference.obs)
    (True, ['batch', 'cell_type'])
    """
    fit = read_fit(adata, key)
    keys = fit.keys
    check_flag("cell_names", cell_names)
    if fit.embedded.fit is None:
        raise ValueError(
            f"`obsm[{keys.obsm!r}]` was replaced by `stablepca.tl.project` with another fit, so "
            "it does not belong to this object's loadings. Run `stablepca.tl.stable_pca` again."
        )
    check_limit("max_cells", max_cells)
    labels = column_names("labels", labels)
    batch_columns = [name for name in fit.params.batch_columns if name in list(adata.obs.columns)]
    columns = {name: column(adata.obs, name, "label") for name in [*batch_columns, *labels]}
    codes = [pd.factorize(columns[name])[0] for name in labels or batch_columns]
    groups, n_cells = cross(np.zeros(adata.n_obs, int), *codes), max_cells or adata.n_obs
    rows = np.sort(sample(shuffled(adata.obs), groups, n_cells, fewest=1)[:n_cells])
    obsm = {keys.obsm: fit.embedded.points(rows)}
    for name in filter(adata.obsm.__contains__, map(keys.layout, LAYOUTS)):
        obsm[name] = read_rows(adata, name, rows)
    uns = {
        name: _in_memory(adata.uns[name])
        for name in [keys.uns, *(f"{name}_colors" for name in columns)]
        if name in adata.uns
    }
    loadings, (genes, positions), varm = fit.gene_loadings, _kept_genes(fit), {}
    uns[keys.uns].pop("classifiers", None)
    if classifiers := _classifiers(fit, labels, rows):
        uns[keys.uns]["classifiers"] = classifiers
    if fit.params.obsm is None:
        uns[keys.uns]["gene_positions"] = positions
        varm[keys.varm] = np.zeros((len(genes), loadings.shape[1]))
        varm[keys.varm][positions] = loadings
    obs = _table(columns, row_names(adata.obs), rows)
    if not cell_names:
        obs.index = pd.Index(np.arange(len(rows)).astype(str), dtype=object)
    var = _table(
        {name: column(adata.var, name, "column") for name in adata.var.columns},
        row_names(adata.var),
        genes,
    )
    with repeated_names_allowed():
        slim = AnnData(obs=obs, var=var, obsm=obsm, varm=varm, uns=uns)
    if len(rows) < adata.n_obs:
        _messages.finding(
            f"The reference keeps {len(rows):,} of the {adata.n_obs:,} cells, with all cells of "
            "rare labels. `max_cells` sets this number."
        )
    return slim


def _classifiers(fit: StoredFit, label_keys: list[str], rows: Array) -> dict[str, Any]:
    """Return a classifier for each column of labels, for a reference of the cells `rows`."""
    entries: dict[str, Any] = {}
    for label_key in label_keys:
        try:
            labels = read_types(fit.adata, label_key)
        except ValueError:  # an empty column, barcodes or a measurement, which is only kept
            continue
        kept = labels.codes[rows]
        if not 0 < len(np.unique(kept[kept >= 0])) <= _MOST_LABELS:
            continue
        codes = np.where(np.isin(labels.codes, kept), labels.codes, -1)
        classifier = classifier_of(fit.embedded, codes)
        if classifier.on_genes is None:
            _messages.finding(
                f"The classifier of {label_key!r} will use the embedding alone, which is a little "
                "less accurate, because this object no longer holds the values that were fitted."
            )
        entries |= classifier_to_uns(classifier, kept)
    return entries


def _kept_genes(fit: StoredFit) -> tuple[Array, Array]:
    """Return the rows of `var` to keep, and the fitted genes' positions among them."""
    if fit.params.obsm is not None or (positions := fit.rows) is None:
        return np.arange(0), np.arange(0)
    names = row_names(fit.adata.var)
    if names.duplicated(keep=False)[positions].any():
        # A repeated name can be matched only by its position in the whole list.
        return np.arange(len(names)), positions
    return positions, np.arange(len(positions))


def _table(columns: Mapping[str, pd.Series], names: pd.Index, rows: Array) -> pd.DataFrame:
    index = names[rows]
    if index.name in {"_index", "_anndata_unnamed_index"}:  # what `read_lazy` calls no name
        index = index.rename(None)
    return pd.DataFrame({name: values.array[rows] for name, values in columns.items()}, index)


def _in_memory(value: Any) -> Any:
    """Copy an entry of `uns`, whose arrays are lazy after `read_lazy`."""
    if isinstance(value, Mapping):
        return {name: _in_memory(each) for name, each in value.items()}
    if hasattr(value, "dask"):
        array = np.asarray(value)
        return array.astype(object) if array.dtype.kind == "T" else array
    return copy.deepcopy(value)
