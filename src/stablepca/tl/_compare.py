"""`tl.compare`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from .. import _messages
from .._anndata import reading
from .._anndata.features import Features, read_obsm
from .._anndata.scanpy_pca import PCA_KEYS, holds_a_copy
from .._anndata.stored import StoredFit, read_fit
from .._types import Array
from ..fitting.batches import Batches
from ..fitting.fit import fit_all_cells
from ..fitting.options import FitOptions, resolve_n_comps
from ..metrics import scores
from ..moments.embedding import embed
from ..moments.sample import Sample, sample_rows
from ..moments.sources import open_source

Embeddings: TypeAlias = str | Sequence[str] | Mapping[str, str] | None

# Mixing falls as neighbourhoods get denser, so a fixed number also keeps data sets comparable.
_SCORED_CELLS = 5000
_PCA = "PCA"
_MOST_LAYOUT_COLUMNS = 3
_NEEDS = {
    "mixing": f"a label with {scores.N_VOTERS} cells in other batches",
    "purity": f"a label with {scores.N_NEIGHBORS} cells",
    "transfer": f"a label with {scores.N_VOTERS} cells in other batches",
    "neighbors_kept": "a batch with 10 cells",
}


def compare(
    adata: AnnData,
    batch_key: str | Sequence[str],
    label_key: str | None = None,
    *,
    embeddings: Embeddings = None,
) -> pd.DataFrame:
    """Score how well each embedding mixes the batches and keeps the cell types apart.

    An embedding helps if its mixing is above PCA's while its other scores stay near PCA's.
    The same random 5,000 cells are scored in each, and cells without a label are left out.

    Parameters
    ----------
    adata
        The cells, with their embeddings. It is not changed.
    batch_key
        The `obs` column of batch labels, or several columns to cross.
    label_key
        An `obs` column of cell types. Without it, mixing also falls when the batches hold
        different cell types, and rises when those are wrongly merged.
    embeddings
        Keys of `obsm`, or `{name of the row: key}`. By default every fit, and every other entry
        named `X_…` or `pca_…` that has more than three columns, such as Harmony's.

        PCA is always scored. It is scanpy's if `adata` has one that :func:`use_as_pca` did not
        write. Otherwise it is computed from up to 12,000 cells, with the genes, `layer`,
        `scale` and `n_comps` of the first fit.

    Returns
    -------
    pandas.DataFrame
        One row per embedding, named by its key. PCA's is `"PCA"`, unless `embeddings` names it.
        In each column, 1 is best.

        `mixing`
            Among a cell's 30 nearest neighbours, those with its label and another batch, over
            the number expected if the batches were mixed at random. It can slightly exceed 1.
        `purity`
            With `label_key`: the share of those neighbours that have the cell's label, averaged
            over the labels with at least 30 cells.
        `transfer`
            With `label_key`: how well a vote among the 10 nearest cells of other batches
            recovers each label (macro F1).
        `neighbors_kept`
            Without `label_key`: the share of a cell's 10 nearest cells of its own batch in PCA
            that stay among its 30 nearest, where 0 is chance.

    Examples
    --------
    >>> import stablepca as spc
    >>> adata = spc.datasets.pbmc68k_protocols()
    >>> spc.tl.stable_pca(adata, "batch", 20, integrate=True)
    >>> table = spc.tl.compare(adata, "batch", "cell_type")
    >>> list(table.columns)
    ['mixing', 'purity', 'transfer']
    >>> table["mixing"].idxmax()
    'X_stablepca'
    """
    return Comparison.of(adata, batch_key, label_key, embeddings).table


@dataclass(frozen=True)
class Comparison:
    """A sample of the cells, its coordinates in each embedding, and their scores."""

    rows: Array
    points: dict[str, Array]
    table: pd.DataFrame

    @classmethod
    def of(
        cls,
        adata: AnnData,
        batch_key: str | Sequence[str],
        label_key: str | None,
        embeddings: Embeddings,
    ) -> Comparison:
        """Take the arguments of `compare`."""
        reading.check_is_anndata(adata)
        batches = reading.read_batches(adata, batch_key).codes
        labels = np.zeros(adata.n_obs, int)
        if label_key is not None:
            labels = pd.factorize(reading.column(adata.obs, label_key, "label key"))[0]
        if not (labels >= 0).any():
            what = "cells" if label_key is None else f"cells with a label in {label_key!r}"
            raise ValueError(f"There are no {what}. Check the steps that came before.")
        rows = _sampled_rows(labels >= 0)

        fits = _fits(adata)
        stored_pca = _stored_pca(adata, fits)
        keys = _chosen(adata, embeddings, fits, stored_pca)
        points = {name: _read(adata, key, rows) for name, key in keys.items()}
        pca = next((name for name, key in keys.items() if key == stored_pca), None)
        if pca is None:
            pca = _PCA if _PCA not in keys else f"{_PCA} (ordinary)"
            fit = next((fits[key] for key in [*keys.values(), *fits] if key in fits), None)
            if stored_pca is None:
                own = _computed_pca(adata, fit, labels >= 0, rows)
            else:
                own = _read(adata, stored_pca, rows)
            points = {pca: own, **points}

        known = labels[rows] >= 0
        batches, labels = batches[rows][known], labels[rows][known]
        table = pd.DataFrame(
            [
                scores.without_labels(each, points[pca], batches)
                if label_key is None
                else scores.with_labels(each[known], batches, labels)
                for each in points.values()
            ],
            index=pd.Index(list(points), dtype=object, name="embedding"),
        )
        _warn_of_gaps(table, label_key)
        return cls(rows, points, table)


def _sampled_rows(has_label: Array) -> Array:
    """Choose enough labelled cells to score, and some others to draw, among those PCA reads."""
    if len(has_label) <= _SCORED_CELLS:
        return np.arange(len(has_label))
    pool = np.random.default_rng(0).permutation(sample_rows(has_label * 1))
    n_others = round(_SCORED_CELLS * (1 - has_label.mean()))
    return np.union1d(pool[has_label[pool]][:_SCORED_CELLS], pool[~has_label[pool]][:n_others])


def _fits(adata: AnnData) -> dict[str, StoredFit]:
    """Find the whole fits, by the key of their embedding."""
    fits = {}
    for key in adata.uns:
        try:
            fit = read_fit(adata, key)
        except ValueError:  # any other entry, or a fit that has lost fields
            continue
        if fit.keys.obsm in adata.obsm:
            fits[fit.keys.obsm] = fit
    return fits


def _stored_pca(adata: AnnData, fits: Mapping[str, StoredFit]) -> str | None:
    """Name scanpy's PCA, unless a fit was put in its place, by `use_as_pca` or by hand."""
    key = next((keys.obsm for keys in PCA_KEYS if keys.obsm in adata.obsm), None)
    if key is None or holds_a_copy(adata):
        return None
    first_cell = np.asarray(adata.obsm[key][:1])
    is_a_fit = any(np.array_equal(np.asarray(adata.obsm[each][:1]), first_cell) for each in fits)
    return None if is_a_fit else key


def _chosen(
    adata: AnnData, embeddings: Embeddings, fits: Mapping[str, StoredFit], stored_pca: str | None
) -> dict[str, str]:
    if isinstance(embeddings, Mapping):
        return {str(name): key for name, key in embeddings.items()}
    if embeddings is not None:
        keys = [embeddings] if isinstance(embeddings, str) else list(embeddings)
        if not all(isinstance(key, str) for key in keys):
            raise TypeError(f"`embeddings` takes keys of `obsm`, not {embeddings!r:.80}.")
        return {key: key for key in keys}
    others = [
        key
        for key, matrix in adata.obsm.items()
        if key.startswith(("X_", "pca_"))
        and key not in {keys.obsm for keys in PCA_KEYS}
        and not (sparse.issparse(matrix) or isinstance(matrix, pd.DataFrame))
        and len(matrix.shape) == 2
        and (matrix.shape[1] or 0) > _MOST_LAYOUT_COLUMNS
    ]
    if not (fits or others or stored_pca):
        read_fit(adata, None).embedding()  # raises, and names the call to run first
    return {key: key for key in [*fits, *others]}


def _read(adata: AnnData, key: str, rows: Array) -> Array:
    points = read_obsm(adata, key)[rows]
    points = np.asarray(points.toarray() if sparse.issparse(points) else points)
    if points.dtype.kind not in "biuf" or not np.isfinite(points).all():
        raise ValueError(
            f"`obsm[{key!r}]` holds NaN, infinity or text, so it cannot be scored. "
            "Leave those cells out, or name the other embeddings in `embeddings`."
        )
    return points.astype(float)


def _computed_pca(adata: AnnData, fit: StoredFit | None, has_label: Array, rows: Array) -> Array:
    """Embed some cells by a PCA of what the fit read, or else of what `sc.pp.pca` would read."""
    params: Mapping[str, Any] = {} if fit is None else fit.uns["params"]
    mask: reading.MaskVar = reading.Default.HIGHLY_VARIABLE
    if fit is not None and fit.obsm is None and (fitted := fit.positions_in(adata)) is not None:
        mask = np.isin(np.arange(adata.n_vars), fitted)
    try:
        features = Features.find(adata, params.get("layer"), params.get("obsm"), mask)
        source = features.open()
    except ValueError as error:
        raise ValueError(
            "There is no PCA to compare with, and the matrix that was fitted cannot be read to "
            f"compute one. Run `sc.pp.pca` while the object still has that matrix. ({error})"
        ) from error
    sample = Sample.read(source, has_label * 1)
    shape, genes = sample.cells.shape, features.names
    k = min(int(params.get("n_comps", resolve_n_comps(None, *shape))), *shape)
    options = FitOptions(objective="pooled", scale=bool(params.get("scale", False)))
    cells, batches = open_source(sample.cells, np.arange(len(genes))), Batches.single(shape[0])
    pca = fit_all_cells(cells, batches, genes, k, options)
    points = embed(cells, batches.codes, pca.standardization.centers, pca.projection, float, genes)
    return points[np.searchsorted(sample.rows, rows)]


def _warn_of_gaps(table: pd.DataFrame, label_key: str | None) -> None:
    needs = _NEEDS if label_key else _NEEDS | {"mixing": "two batches, one of them with 10 cells"}
    if gaps := [f"`{name}` needs {needs[name]}" for name in table if table[name].isna().all()]:
        remedy = "Check `batch_key`" + (", and use coarser labels or none." if label_key else ".")
        _messages.warn(
            f"Some scores are missing; any others are usable. {'; '.join(gaps)}. {remedy}"
        )
