"""A query's way onto a fit: open it, embed it, align it, and record what was done."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict
from typing import Any

import numpy as np
from anndata import AnnData

from .. import _messages
from .._cells.columns import Batches
from .._store.fits import StoredFit, fingerprint, record_entries
from .._store.reading import read_batches
from .._types import Array
from ..moments.embedding import embed
from ..moments.sources import Source
from ..moments.statistics import collect_diagonal
from .alignment import ALIGNED, MISFIT, NOT_ALIGNED, Verdict, as_columns, misfit_warnings
from .genes import padding_warnings, unmeasured_genes
from .known_cells import Aligner, KnownCells, landmarks_of
from .own_scale import own_scale_warnings
from .query import Query, Reading, open_query, scaled_loadings
from .references import placed_layouts


def projection(
    query: AnnData,
    fit: StoredFit,
    reading: Reading,
    *,
    batch_key: str | Sequence[str] | None,
    align: bool,
) -> dict[tuple[str, str], Any]:
    """Return what `tl.project` stores, and raise its warnings, without writing to the query."""
    mean, loadings = np.asarray(fit.uns["mean"]), scaled_loadings(fit)
    by_batch, aligns = fit.uns["params"]["center"] == "batch", align and fit.integration is not None
    batches, batch_columns = _batches(query, fit, batch_key, are_needed=by_batch or aligns)
    cells = open_query(query, fit, reading)
    present, genes = cells.present, fit.genes[cells.present]
    # The checks that read the values are left out where they would compute a lazy embedding.
    is_read = aligns or not cells.is_lazy
    is_fitted = fingerprint(query.uns.get(fit.keys.uns)) == fingerprint(fit.uns)
    is_checked = is_read and not is_fitted

    unmeasured = np.zeros((len(batches), len(genes)), bool)
    if is_checked and fit.obsm is None:
        unmeasured = unmeasured_genes(cells.source, batches, mean[present], loadings[present])
        cells = cells.with_genes_unmeasured() if unmeasured.any() else cells
    if by_batch:
        centers = batch_centers(cells.source, batches, genes, fitted={})
    else:
        # An unmeasured gene is all zeros. Subtracting nothing puts it at the reference's mean.
        centers = np.where(unmeasured, 0, mean[present])
    dtype = np.dtype(str(fit.uns["params"]["dtype"]))
    embedding = embed(cells.source, batches.codes, centers, loadings[present], dtype, genes)
    undetected = mean[cells.undetected] @ loadings[cells.undetected] * (not by_batch)
    if undetected.any():
        embedding -= undetected.astype(dtype)
    offsets = (centers - mean[present]) @ loadings[present] + undetected

    warnings = cells.warnings + padding_warnings(unmeasured, batches, genes, mean[present])
    sizes, largest_move = np.bincount(batches.codes).tolist(), 0.0
    is_comparable = cells.is_comparable
    verdicts = [Verdict(*each, NOT_ALIGNED) for each in zip(batches.labels, sizes, strict=True)]
    if is_read:
        embedding = _computed(embedding)
        known = KnownCells.of(fit)
        if (
            is_checked
            and is_comparable
            and (own_scale := own_scale_warnings(cells, fit, embedding, known))
        ):
            warnings, is_comparable = warnings + own_scale, False
        if fit.integration is not None:
            verdicts, largest_move = _aligned(embedding, batches, fit, known, moves=align)
    # On another scale no batch would fit, and a warning has named that cause already.
    if is_comparable:
        warnings += misfit_warnings(verdicts)
    for message in warnings:
        _messages.warn(message)

    record = {
        **{name: each for name, each in asdict(cells.reading).items() if each is not None},
        "batch_key": np.array(batch_columns, dtype=object),
        "batches": as_columns(verdicts),
        "n_missing_genes": int((~present & ~cells.undetected).sum() + unmeasured.any(axis=0).sum()),
        "largest_move": float(largest_move + np.linalg.norm(offsets, axis=1).max()),
        "is_comparable": is_comparable,
        "warnings": np.array(warnings, dtype=object),
        **({"unmeasured": _on_all_genes(unmeasured, cells)} if unmeasured.any() else {}),
    }
    return {
        ("obsm", fit.keys.obsm): embedding,
        **record_entries(query, fit.keys, fit.uns, record),
        **({} if query is fit.adata else placed_layouts(fit, embedding)),
    }


def _batches(
    query: AnnData, fit: StoredFit, batch_key: str | Sequence[str] | None, *, are_needed: bool
) -> tuple[Batches, list[str]]:
    """Return the query's batches, and the columns that they were read from."""
    if batch_key is not None:
        return read_batches(query, batch_key, to_fit=False), np.atleast_1d(batch_key).tolist()
    if set(fit.batch_key) <= set(query.obs.columns):
        # Where the batches change no coordinates, a gap in their column is no reason to refuse.
        with suppress(*([] if are_needed else [ValueError])):
            return read_batches(query, fit.batch_key, to_fit=False), fit.batch_key
    return Batches.single(query.n_obs), []


def _aligned(
    embedding: Array, batches: Batches, fit: StoredFit, known: KnownCells, *, moves: bool
) -> tuple[list[Verdict], float]:
    """Judge each batch and move it in place. Return the verdicts, and the largest move."""
    names = frozenset(map(str, np.asarray(fit.uns["batches"])))
    is_named = np.array([label in names for label in batches.labels])
    # A fit of the first release moved every new batch, and must project as it did.
    moved = (ALIGNED,) if "known_cells" in (fit.integration or {}) else (ALIGNED, MISFIT)
    aligner = Aligner(landmarks_of(fit), known, names, moved if moves else ())
    is_own = known.own_cells(known.find(embedding), batches, is_named)
    return aligner.align(embedding, batches, is_own), aligner.largest_move


def _on_all_genes(flags: Array, cells: Query) -> Array:
    spread = np.zeros((len(flags), len(cells.present)), bool)
    spread[:, cells.present] = flags
    return spread


def _computed(embedding: Any) -> Array:
    """Load a lazy embedding, whose values nobody has checked yet."""
    if not isinstance(embedding, np.ndarray):
        embedding = np.array(embedding)
        if n_bad := np.count_nonzero(~np.isfinite(embedding).all(axis=1)):
            raise ValueError(
                f"{n_bad:,} cells of the query have NaN or infinite values in the fitted genes. "
                "Replace them, or leave those cells out."
            )
    return embedding


def batch_centers(
    source: Source, batches: Batches, genes: Array, *, fitted: Mapping[str, Array]
) -> Array:
    """Return batches × genes: the centre in `fitted` for a batch named there, else its own mean.

    `tl.project` names none, since a query's batch "1" need not be the reference's. The estimator
    and the command's left-out cells name the fitted batches, whose cells these are.
    """
    is_new = np.array([label not in fitted for label in batches.labels])
    centers = np.empty((len(batches), source.shape[1]))
    if is_new.any():
        centers[:] = collect_diagonal(source, batches.codes, genes).means
    for code in np.flatnonzero(~is_new):
        centers[code] = fitted[batches.labels[code]]
    return centers
