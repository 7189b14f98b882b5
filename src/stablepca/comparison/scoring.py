"""Several embeddings of one sample of cells, each with its scores."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from .. import _messages
from .._anndata import reading
from .._anndata.scanpy_pca import PCA_KEYS
from .._anndata.stored import StoredFit, read_fit
from .._types import Array
from ..metrics import scores
from .baseline import Expression, stored_pca
from .guides import flattery
from .inputs import fits_in, read_labels, read_points

Embeddings: TypeAlias = str | Sequence[str] | Mapping[str, str] | None

# Mixing falls as neighbourhoods get denser, so a fixed number also keeps data sets comparable.
_SCORED_CELLS = 5000
# A PCA of more cells than are scored follows less of their noise, as one of all cells would.
_CELLS_FOR_A_PCA = 12_000
_PCA = "PCA"
# An `obsm` entry with no more columns is a layout, such as a UMAP, and is scored only if named.
_MOST_LAYOUT_COLUMNS = 3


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
        labels = read_labels(adata, label_key)[0]
        shuffled = np.random.default_rng(0).permutation(adata.n_obs)
        rows = _sampled_rows(shuffled, labels >= 0)

        fits = fits_in(adata)
        pca_key = stored_pca(adata, fits)
        keys = _chosen(adata, embeddings, fits)
        points = {name: read_points(adata, key, rows) for name, key in keys.items()}
        pca = next((name for name, key in keys.items() if key == pca_key), None)
        if pca is None:
            pca = _PCA if _PCA not in keys else f"{_PCA} (ordinary)"
            if pca_key is None:
                fit = next((fits[key] for key in [*keys.values(), *fits] if key in fits), None)
                pool = np.union1d(rows, shuffled[:_CELLS_FOR_A_PCA])
                own = Expression(adata, fit, pool).pca()[np.searchsorted(pool, rows)]
            else:
                own = read_points(adata, pca_key, rows)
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
        table.attrs = flattery(adata, keys, fits, label_key)
        for note in table.attrs["notes"]:
            _messages.finding(note)
        return cls(rows, points, table)


def _sampled_rows(shuffled: Array, has_label: Array) -> Array:
    """Choose enough labelled cells to score, and some others to draw."""
    if len(has_label) <= _SCORED_CELLS:
        return np.arange(len(has_label))
    n_others, is_scored = round(_SCORED_CELLS * (1 - has_label.mean())), has_label[shuffled]
    return np.union1d(shuffled[is_scored][:_SCORED_CELLS], shuffled[~is_scored][:n_others])


def _chosen(
    adata: AnnData, embeddings: Embeddings, fits: Mapping[str, StoredFit]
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
    if not (fits or others or any(keys.obsm in adata.obsm for keys in PCA_KEYS)):
        read_fit(adata, None).embedding()  # raises, and names the call to run first
    return {key: key for key in [*fits, *others]}


def _warn_of_gaps(table: pd.DataFrame, label_key: str | None) -> None:
    needs = {name: score.needs for name, score in scores.SCORES.items()}
    if not label_key:
        needs["mixing"] = "two batches, one of them with 10 cells"
    if gaps := [f"`{name}` needs {needs[name]}" for name in table if table[name].isna().all()]:
        remedy = "Check `batch_key`" + (", and use coarser labels or none." if label_key else ".")
        _messages.warn(
            f"Some scores are missing; any others are usable. {'; '.join(gaps)}. {remedy}"
        )
