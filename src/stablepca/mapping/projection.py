"""A query's way onto a fit, from top to bottom, and its place in the reference's layouts."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .. import _messages
from .._cells.columns import FEW_TO_MAP, Batches, column_names, read_batches
from .._cells.neighbors import group_means, place
from .._cells.sampling import shuffled
from .._checks import UnknownKeyError, listing
from .._diagnosis import query_batches, query_findings
from .._store.fits import LAYOUTS, Embedded, StoredFit
from .._store.formats import KNOWN, OddShifts, Projection, Reading, fingerprint
from .._store.reading import read_rows
from .._store.writing import Entries
from .._types import Array
from ..integration.alignment import Alignment
from ..integration.landmarks import without_own_shifts
from ..moments.embedding import embed
from ..moments.sources import Source
from ..moments.statistics import collect_diagonal
from ..programs.results import score_columns
from .evidence import Profiles
from .genes import unmeasured_genes
from .query import Query, open_query

_N_EXAMPLES = 5
# A layout is drawn from cells without regard to their labels, so it needs many for its rare ones.
_LAYOUT_CELLS = 100_000


def project_cells(
    query: AnnData,
    fit: StoredFit,
    reading: Reading,
    *,
    batch_key: str | Sequence[str] | None,
    align: bool,
) -> Entries:
    """Return what `tl.project` stores, and raise its warnings, without writing to the query."""
    # 1. Open the query's values of the fitted genes, normalised as the reference's were.
    aligns, loadings = align and fit.integration is not None, fit.scaled_loadings
    batches, batch_columns = _query_batches(query, fit, batch_key, aligns=aligns)
    cells = open_query(query, fit, reading, batches.codes)
    # What reads all values is left out where it would compute a lazy embedding.
    is_read = aligns or not cells.is_lazy
    is_own = fingerprint(query.uns.get(fit.keys.uns)) == fit.fingerprint

    # 2. Find the genes that were not measured.
    unmeasured = np.zeros((len(batches), len(fit.genes)), bool)
    unmeasured[:, cells.present] = cells.is_zeroed
    if is_read and not is_own and fit.params.obsm is None:
        unmeasured[:, cells.present] |= unmeasured_genes(
            cells.source, batches, fit.mean[cells.present], loadings[cells.present]
        )

    # 3. Apply the fit's linear map.
    embedding, largest_offset = _embedded(cells, fit, batches, unmeasured[:, cells.present])

    # 4. Judge each batch, and move the new ones onto the reference.
    alignment = Alignment.of_none(batches)
    if is_read:
        embedding = _computed(embedding)
        if fit.integration is not None:
            alignment = _aligned(embedding, query, batches, fit, moves=align)

    # 5. Record what happened, and say it.
    odd_shifts = None
    if alignment.odd and cells.is_comparable:
        odd_shifts = _odd_shifts(alignment, embedding, query, cells, fit, unmeasured)
    missing = np.flatnonzero(cells.genes.missing | unmeasured.any(axis=0))
    commonest = missing[np.argsort(-fit.mean[missing], kind="stable")[:_N_EXAMPLES]]
    record = Projection(
        **vars(cells.reading),
        reference=fit.fingerprint,
        batch_key=batch_columns,
        batches=alignment.verdicts,
        odd_shifts=odd_shifts,
        counted_share=cells.counted_share,
        n_missing_genes=len(missing),
        missing_examples=list(fit.genes[commonest]) or None,
        unmeasured=unmeasured if unmeasured.any() else None,
        largest_move=float(max(alignment.largest_move, fit.largest_move) + largest_offset),
        is_comparable=cells.is_comparable,
        earlier_labels=_earlier_labels(query, fit) or None,
    )
    _messages.tell(query_findings(record, query_batches(record)))
    entries: Entries = {
        ("obsm", fit.keys.obsm): embedding,
        ("uns", fit.keys.projection): record.to_uns(),
    }
    if fit.programs is not None:
        entries |= score_columns(query, fit.keys.obsm, embedding)
    if fingerprint(own := query.uns.get(fit.keys.uns, {})) not in {"", fit.fingerprint}:
        entries["uns", fit.keys.uns] = {**own, "embedding_replaced": True}
    has_layouts = query is not fit.adata and fit.embedded.fit is not None
    return entries | (placed_layouts(fit.embedded, embedding) if has_layouts else {})


def _query_batches(
    query: AnnData, fit: StoredFit, batch_key: str | Sequence[str] | None, *, aligns: bool
) -> tuple[Batches, list[str]]:
    """Return the query's batches, and the columns that they were read from."""
    few = max(FEW_TO_MAP, len(fit.batches))
    if batch_key is not None:
        return read_batches(query, batch_key, few), column_names("batch_key", batch_key)
    if set(columns := fit.params.batch_columns) <= set(query.obs.columns):
        # Where the batches change no coordinates, a gap in their column is no reason to refuse.
        with suppress(*([] if aligns or fit.params.center == "batch" else [ValueError])):
            return read_batches(query, columns, few), columns
    return Batches.single(query.n_obs), []


def _embedded(
    cells: Query, fit: StoredFit, batches: Batches, unmeasured: Array
) -> tuple[Any, float]:
    """Return the coordinates, and how far they may lie from those of the plain formula."""
    present, undetected, dtype = cells.present, cells.genes.undetected, np.dtype(fit.params.dtype)
    genes, loadings, of_undetected = fit.genes[present], fit.scaled_loadings, np.zeros(1)
    if fit.params.center == "batch":
        centers = batch_centers(cells.source, batches, genes, fitted={})
    else:
        # An unmeasured gene is all zeros. Subtracting nothing puts it at the reference's mean.
        centers = np.where(unmeasured, 0, fit.mean[present])
        of_undetected = fit.mean[undetected] @ loadings[undetected]
    embedding = embed(cells.source, batches.codes, centers, loadings[present], dtype, genes)
    if of_undetected.any():
        embedding -= of_undetected.astype(dtype)
    offsets = (centers - fit.mean[present]) @ loadings[present] + of_undetected
    return embedding, float(np.linalg.norm(offsets, axis=1).max())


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


def _aligned(
    embedding: Array, query: AnnData, batches: Batches, fit: StoredFit, *, moves: bool
) -> Alignment:
    """Judge each batch, and move it in place: a known one as the fit moved it."""
    landmarks = fit.integration.landmarks if fit.integration else None
    assert landmarks is not None  # or the fit would have been refused
    alignment = Alignment.judged(
        embedding, batches, shuffled(query.obs), landmarks, reference=fit, moves=moves
    )
    alignment.move(embedding)
    if namesakes := sorted(set(batches.labels[alignment.verdicts.moved > 0]) & set(fit.batches)):
        _messages.finding(
            f"The reference also has a batch named {listing(namesakes)}, but the query's cells "
            "lie apart from it, so they were aligned as a new batch. `align=False` leaves them."
        )
    if moves:
        is_known = (alignment.verdicts.verdict == KNOWN)[batches.codes]
        fitted = np.where(is_known, batches.among(fit.batches), -1)
        without_own_shifts(embedding, fitted, fit.integration)
    return alignment


def _odd_shifts(
    alignment: Alignment,
    embedding: Array,
    query: AnnData,
    cells: Query,
    fit: StoredFit,
    unmeasured: Array,
) -> OddShifts:
    """Find the genes in which these batches differ from the reference cells that they now meet."""
    odd = np.array(alignment.odd)
    groups = pd.Index(odd).get_indexer(alignment.codes)
    found = Profiles.read(fit, cells, unmeasured[odd], shuffled(query.obs), groups)
    excess = found.excess_over(group_means(embedding[found.rows], groups[found.rows], len(odd)))
    up, down = (
        np.array([found.named(found.leading(each, row)) for row, each in enumerate(way)], object)
        for way in (excess, -excess)
    )
    fadings = [alignment.shifts[code].fading for code in odd]
    contrast = np.array([each.contrast if each else 1.0 for each in fadings])
    batch = alignment.verdicts.batch[odd]
    return OddShifts(batch=batch, contrast=contrast, genes_up=up, genes_down=down)


def _earlier_labels(query: AnnData, fit: StoredFit) -> list[str]:
    """Name the transferred columns that will not belong to the new embedding."""
    before = Embedded(query, fit.keys, None)
    return before.stale_labels() if before.source == fit.fingerprint else list(before.transfers())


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


def placed_layouts(cells: Embedded, embedding: Any) -> Entries:
    """Return, for `store`, the query's place in each layout of a reference's `cells`.

    A lazy embedding gives lazy layouts.
    """
    entries, adata, keys = {}, cells.adata, cells.keys
    for name in map(keys.layout, LAYOUTS):
        if name not in adata.obsm or keys.obsm not in adata.obsm:
            continue
        rows = shuffled(adata.obs)[:_LAYOUT_CELLS]
        reference, layout = (read_rows(adata, key, rows) for key in (keys.obsm, name))
        is_drawn = np.isfinite(reference).all(axis=1) & np.isfinite(layout).all(axis=1)
        if not is_drawn.any() or reference.shape[1] != embedding.shape[1]:
            continue
        function = partial(place, reference=reference[is_drawn], layout=layout[is_drawn])
        if isinstance(embedding, np.ndarray):
            entries["obsm", name] = function(embedding)
        else:
            blocks = embedding.rechunk({0: 50_000, 1: -1})
            shape, meta = (blocks.chunks[0], layout.shape[1:]), np.empty((0, 0), np.float32)
            entries["obsm", name] = blocks.map_blocks(function, chunks=shape, meta=meta)
    return entries


def check_same_fit(query: AnnData, reference: Embedded) -> Embedded:
    """Return a query, unless its embedding is known to be of another fit than the reference's."""
    name, remedy = reference.keys.obsm, "Run `stablepca.tl.project(query, reference)` first."
    if name not in query.obsm:
        raise UnknownKeyError(f"The query has no `obsm[{name!r}]`. {remedy}")
    cells = Embedded(query, reference.keys, None)
    is_other_shape = query.obsm[name].shape[1:] != reference.adata.obsm[name].shape[1:]
    if is_other_shape or len({reference.source, cells.source} - {""}) > 1:
        raise ValueError(
            f"The query's `obsm[{name!r}]` comes from another fit than the reference's, so its "
            f"cells cannot be compared with the reference's. {remedy}"
        )
    return cells
