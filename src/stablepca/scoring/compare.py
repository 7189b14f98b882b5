"""Several embeddings of one sample of cells, each with its scores."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from .. import _messages
from .._checks import UnknownKeyError, listing
from .._store.fits import StoredFit, read_fit
from .._store.reading import check_is_anndata, column, read_batches, read_obsm
from .._types import Array
from . import scores
from .baseline import PCA_KEYS, Expression, stored_pca

Embeddings: TypeAlias = str | Sequence[str] | Mapping[str, str] | None

# Mixing falls as neighbourhoods get denser, so a fixed number also keeps data sets comparable.
_SCORED_CELLS = 5000
# A PCA of more cells than are scored follows less of their noise, as one of all cells would.
_CELLS_FOR_A_PCA = 12_000
_PCA = "PCA"
# An `obsm` entry with no more columns is a layout, such as a UMAP, and is scored only if named.
_MOST_LAYOUT_COLUMNS = 3

# The adjusted Rand index of a renamed copy is 1, and about 0.9 if one label in twenty was changed.
_AGREEMENT_OF_A_COPY = 0.8
_CELLS_COMPARED = 20_000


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
        check_is_anndata(adata)
        batches = read_batches(adata, batch_key).codes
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


def fits_in(adata: AnnData) -> dict[str, StoredFit]:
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


def read_points(adata: AnnData, key: str, rows: Array | slice) -> Array:
    """Return some cells' coordinates in an `obsm` entry."""
    points = read_obsm(adata, key)[rows]
    points = np.asarray(points.toarray() if sparse.issparse(points) else points)
    if points.dtype.kind not in "biuf" or not np.isfinite(points).all():
        raise ValueError(
            f"`obsm[{key!r}]` holds NaN, infinity or text, so it cannot be scored. "
            "Leave those cells out, or name another embedding."
        )
    return points.astype(float)


def read_labels(adata: AnnData, label_key: str | None) -> tuple[Array, pd.Index]:
    """Return each cell's label as a number, −1 for none, and the names. No key gives one label."""
    codes, names = np.zeros(adata.n_obs, int), pd.Index(["all"])
    if label_key is not None:
        labels = pd.Categorical(column(adata.obs, label_key, "label key"))
        labels = labels.remove_unused_categories()
        codes, names = labels.codes.astype(int), labels.categories
    if not (codes >= 0).any():
        what = "cells" if label_key is None else f"cells with a label in {label_key!r}"
        raise ValueError(f"There are no {what}. Check the steps that came before.")
    return codes, names


def read_conditions(adata: AnnData, fit: StoredFit | None) -> Array:
    """Return each cell's condition as a number, if the fit was asked to keep conditions apart."""
    keys = [] if fit is None else np.atleast_1d(fit.uns["params"].get("condition_key", [])).tolist()
    if not keys:
        return np.zeros(adata.n_obs, int)
    if lost := [key for key in keys if key not in list(adata.obs.columns)]:
        raise UnknownKeyError(
            f"The fit keeps the conditions in {listing(lost)} apart, but `obs` has lost that "
            "column. Put it back, or fit again."
        )
    return read_batches(adata, keys, to_fit=False).codes


def flattery(
    adata: AnnData, keys: Mapping[str, str], fits: Mapping[str, StoredFit], label_key: str | None
) -> dict[str, Any]:
    """Name those of `{name: obsm key}` that `label_key` flatters, with a sentence for each."""
    notes = {}
    for name, key in keys.items():
        guide = fits[key].uns["params"].get("guide_key") if key in fits else None
        if guide is None or label_key is None or not fits[key].has_own_embedding:
            continue
        if guide == label_key:
            cause = "the labels that score it"
        elif _is_a_copy(adata, guide, label_key):
            cause = f"which agrees closely with {label_key!r}, the labels that score it"
        else:
            continue
        notes[name] = (
            f"The scores of {name!r} are flattered: that fit was guided by {guide!r}, {cause}. "
            "Check it with marker genes, or with labels that it has not seen."
        )
    return {"flattered": list(notes), "notes": list(notes.values())}


def _is_a_copy(adata: AnnData, guide_key: str, label_key: str) -> bool:
    """Tell whether two columns group the cells that have both alike, under whatever names."""
    from sklearn.metrics import adjusted_rand_score

    if guide_key not in list(adata.obs.columns):
        return False
    guides, labels = (
        pd.factorize(column(adata.obs, key, "label key"))[0] for key in (guide_key, label_key)
    )
    rows = np.flatnonzero((guides >= 0) & (labels >= 0))
    rows = np.random.default_rng(0).permutation(rows)[:_CELLS_COMPARED]
    return len(rows) > 0 and adjusted_rand_score(labels[rows], guides[rows]) >= _AGREEMENT_OF_A_COPY
