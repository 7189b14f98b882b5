"""Several embeddings of one sample of cells, each with its scores, beside the cells' PCA."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, eigsh

from .. import _messages
from .._cells.columns import cross, read_batches, read_types
from .._cells.sampling import ranks_within, shuffled
from .._checks import UnknownKeyError
from .._store.fits import StoredFit, fits_in, read_fit
from .._store.ownership import PCA_KEYS, are_alike, marked_as_copied
from .._store.reading import Default, Features, MaskVar, read_points, read_rows
from .._store.writing import check_has_cells
from .._types import Array
from ..fitting.options import resolve_n_comps
from ..moments import blocks
from ..moments.statistics import has_spread
from ..preprocessing.counts import are_counts
from . import scores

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

# The share by which the components' variances may differ from those recorded. A random part of
# the cells, which the whole's PCA suits as well, stays below it; a cluster is far above.
_MOST_DRIFT = 0.1
_CELLS_CHECKED = 50_000

# ARPACK's relative error in each variance. Neighbours do not depend on more digits.
_TOLERANCE = 1e-4


@dataclass(frozen=True)
class Comparison:
    """A sample of the cells, its coordinates in each embedding, and their scores."""

    rows: Array
    points: dict[str, Array]
    table: pd.DataFrame
    within_conditions: bool
    """Whether the batches were asked to mix only within each condition."""

    @classmethod
    def of(
        cls,
        adata: AnnData,
        batch_key: str | Sequence[str],
        label_key: str | None,
        embeddings: Embeddings,
    ) -> Comparison:
        """Take the arguments of `compare`."""
        check_has_cells(adata)
        batches, order = read_batches(adata, batch_key).codes, shuffled(adata.obs)
        labels = np.zeros_like(batches) if label_key is None else read_types(adata, label_key).codes
        rows = _sampled_rows(order, labels >= 0)

        fits = fits_in(adata)
        pca_key = stored_pca(adata, fits)
        keys = _chosen(adata, embeddings, fits)
        points = {name: read_points(adata, key, rows) for name, key in keys.items()}
        pca = next((name for name, key in keys.items() if key == pca_key), None)
        if pca is None:
            pca = _PCA if _PCA not in keys else f"{_PCA} (ordinary)"
            if pca_key is None:
                fit = next((fits[key] for key in [*keys.values(), *fits] if key in fits), None)
                pool = pd.unique(np.r_[rows, order[:_CELLS_FOR_A_PCA]])
                own = Expression(adata, fit, pool).pca()[: len(rows)]
            else:
                own = read_points(adata, pca_key, rows)
            points = {pca: own, **points}

        known = labels[rows] >= 0
        batches, labels = batches[rows][known], labels[rows][known].astype(int)
        compared = [fits[key] for key in keys.values() if key in fits]
        conditions = kept_conditions(compared, rows[known], batches, labels)
        table = pd.DataFrame(
            [
                scores.without_labels(each, points[pca], batches, conditions)
                if label_key is None
                else scores.with_labels(each[known], batches, labels, conditions)
                for each in points.values()
            ],
            index=pd.Index(list(points), dtype=object, name="embedding"),
        )
        _warn_of_gaps(table, label_key)
        table.attrs = flattery(adata, keys, fits, label_key)
        for note in table.attrs["notes"]:
            _messages.finding(note)
        if conditions.any():
            _messages.finding("A fit keeps its conditions apart, so mixing is scored within each.")
        return cls(rows, points, table, bool(conditions.any()))


def _sampled_rows(order: Array, has_label: Array) -> Array:
    """Choose enough labelled cells to score, and some others to draw."""
    n_others, is_scored = round(_SCORED_CELLS * (1 - has_label.mean())), has_label[order]
    if len(order) <= _SCORED_CELLS:
        return order
    return order[ranks_within(is_scored * 1) < np.where(is_scored, _SCORED_CELLS, n_others)]


def kept_conditions(fits: Iterable[StoredFit], rows: Array, batches: Array, labels: Array) -> Array:
    """Return, for the cells `rows`, the conditions that the first such fit kept apart.

    They are all 0 if no fit did, or if no condition has two batches that could be asked to mix.
    """
    for fit in fits:
        with suppress(UnknownKeyError):  # the column is gone, so the scores cover all conditions
            conditions = cross(fit.conditions(only_kept=True)[rows])
            is_scored = scores.has_label_elsewhere(batches, cross(labels, conditions)).any()
            if conditions.any() and is_scored and fit.embedded.fit is not None:
                return conditions
    return np.zeros(len(rows), int)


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
        read_fit(adata, None).embedded.points()  # raises, and names the call to run first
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


def flattery(
    adata: AnnData, keys: Mapping[str, str], fits: Mapping[str, StoredFit], label_key: str | None
) -> dict[str, Any]:
    """Name those of `{name: obsm key}` that `label_key` flatters, with a sentence for each."""
    notes = {}
    for name, key in keys.items():
        guide = fits[key].params.guide_key if key in fits else None
        if guide is None or label_key is None or fits[key].embedded.fit is None:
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

    try:
        guides, labels = (read_types(adata, key).codes for key in (guide_key, label_key))
    except ValueError:  # the guide was dropped or changed
        return False
    both = (guides >= 0) & (labels >= 0)
    return both.any() and adjusted_rand_score(labels[both], guides[both]) >= _AGREEMENT_OF_A_COPY


def stored_pca(adata: AnnData, fits: Mapping[str, StoredFit]) -> str | None:
    """Name scanpy's PCA, unless a fit was put in its place, or it is that of other cells."""
    key = next((keys.obsm for keys in PCA_KEYS if keys.obsm in adata.obsm), None)
    if key is None or marked_as_copied(adata) or any(are_alike(adata, key, each) for each in fits):
        return None
    # A subset that has lost its expression still has nothing better than its parent's PCA.
    can_compute = adata.isbacked or adata.X is not None
    return None if can_compute and is_stale(adata, key) else key


class NoExpressionError(ValueError):
    """The matrix that was fitted is not there any more."""


@dataclass(frozen=True)
class Expression:
    """Some `rows` of what a fit read, or else of what `sc.pp.pca` would read."""

    adata: AnnData
    fit: StoredFit | None
    rows: Array

    @cached_property
    def features(self) -> Features:
        """The genes, or the columns of the `obsm` entry that was fitted."""
        mask: MaskVar = Default.HIGHLY_VARIABLE
        fit = self.fit
        if fit and fit.params.obsm is None and fit.rows is not None:
            mask = np.isin(np.arange(self.adata.n_vars), fit.rows)
        layer, obsm = (fit.params.layer, fit.params.obsm) if fit else (None, None)
        return Features.find(self.adata, layer, obsm, mask)

    @cached_property
    def cells(self) -> blocks.Block:
        """The values, read in one pass. Counts that no fit has read are normalised and logged."""
        try:
            source = self.features.open()
        except ValueError as error:
            raise NoExpressionError(
                "There is no PCA to compare with, and the matrix that was fitted cannot be read "
                f"to compute one. Run `sc.pp.pca` while the object still has that matrix. ({error})"
            ) from error
        cells = source.take(self.rows)
        cells = cells.astype(np.result_type(cells.dtype, np.float32), copy=False)
        if blocks.count_non_finite(cells).any():
            raise ValueError(
                "The expression holds NaN or infinity, so it has no PCA to compare with. "
                "Replace those values, or leave out their cells or genes."
            )
        # A model such as scVI takes counts, whose own PCA would show little but each cell's depth.
        if self.fit is None and are_counts(cells):
            totals = cells.sum(axis=1)
            factors = np.median(totals[totals > 0]) / np.where(totals > 0, totals, 1)
            return np.log1p(sparse.diags_array(factors) @ cells)
        return cells

    def pca(self, n_comps: int | None = None, weights: Array | None = None) -> Array:
        """Embed the cells by their own PCA, by default as wide as the fit."""
        fitted = self.fit.params.n_comps if self.fit else resolve_n_comps(None, *self.cells.shape)
        scale = self.fit is not None and bool(self.fit.params.scale)
        return principal_components(self.cells, n_comps or fitted, weights, scale=scale)


def is_stale(adata: AnnData, key: str) -> bool:
    """Tell whether `obsm[key]` lacks the variances that scanpy recorded when it computed it.

    A subset inherits its parent's PCA, whose components follow differences that it has lost.
    """
    entry = adata.uns.get(PCA_KEYS[0].uns)
    if not isinstance(entry, Mapping) or "variance" not in entry or adata.n_obs < 2:
        return False
    points = read_rows(adata, key, shuffled(adata.obs)[:_CELLS_CHECKED]).astype(float)
    recorded = np.ravel(entry["variance"])
    width = min(points.shape[1], len(recorded))  # users often keep only the first components
    drift = np.abs(points.var(axis=0, ddof=1)[:width] - recorded[:width]).sum()
    return bool(drift > _MOST_DRIFT * recorded[:width].sum())


def principal_components(
    cells: blocks.Block, n_comps: int, weights: Array | None = None, *, scale: bool = False
) -> Array:
    """Return the cells' leading components, without densifying them.

    `weights` tells how many cells each one stands for, in a sample that favours rare types.
    """
    n_cells, n_genes = cells.shape
    shares = np.full(n_cells, 1 / n_cells) if weights is None else weights / weights.sum()
    summary = blocks.summarise_diagonal(cells)
    variances = summary.products / n_cells
    varies = has_spread(variances, summary.mean)
    if not varies.any():
        return np.zeros((n_cells, 1))
    # ARPACK's tolerance has an absolute floor, so it works in units near 1.
    unit = 1 if scale else np.sqrt(variances.max())
    factors = varies / (unit * np.sqrt(np.where(varies & scale, variances, 1)))
    cells, factors = cells.astype(float), factors[:, None]
    mean = cells.T @ shares

    def project(vectors: Array) -> Array:
        vectors = factors * vectors.reshape(n_genes, -1)
        return cells @ vectors - mean @ vectors

    def covariance_times(vectors: Array) -> Array:
        # The weighted coordinates sum to zero, so this second product needs no centring.
        return factors * (cells.T @ (shares[:, None] * project(vectors)))

    n_comps = min(n_comps, n_cells, n_genes)
    if n_genes <= 4 * n_comps:  # ARPACK needs spare dimensions
        axes = np.linalg.eigh(covariance_times(np.eye(n_genes)))[1][:, -n_comps:]
    else:
        covariance = LinearOperator((n_genes, n_genes), covariance_times, dtype=float)
        start = np.random.default_rng(0).standard_normal(n_genes)
        axes = eigsh(covariance, n_comps, v0=start, tol=_TOLERANCE)[1]
    return unit * project(axes[:, ::-1])
