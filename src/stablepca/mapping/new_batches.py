"""Which cells of a query come from new batches, and are moved onto the reference."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._anndata.reading import read_batches
from .._anndata.stored import StoredFit
from .._checks import listing
from .._messages import finding
from .._parallel import single_threaded_blas
from .._types import Array
from ..fitting.batches import Batches
from ..fitting.fit import Fit
from ..neighbors.clusters import members_of
from .alignment import Shift, find_landmarks, learning_rows

# These many coordinates tell a cell from every other, and keep a search tree fast.
_IDENTIFYING_COMPS = 8
_CHUNK_CELLS = 2**16
# Two objects may share a cell or two by chance, such as one without counts.
_CONVINCING_CELLS = 3
# Under a known name, cells are another batch if they would move this many times as far as that
# batch's own cells would, and by this share of the embedding's radius, and are enough to tell.
_FURTHER, _NEGLIGIBLE, _ENOUGH_CELLS = 2.0, 0.1, 10


def alignment_entries(fit: Fit, batches: Batches, embedding: Any) -> dict[str, Any]:
    """Return what an integrated fit stores, so that new batches can be aligned to it."""
    assert fit.sample is not None
    with single_threaded_blas():
        embedded = fit.sample.coordinates(fit.standardization.centers, fit.projection)
        return {"landmarks": find_landmarks(embedded)}


def with_new_batches_aligned(embedding: Array, batches: Batches, fit: StoredFit) -> Array:
    """Remove each new batch's shift, in place. What the reference holds already stays put.

    Names alone cannot tell which batches are new: a query may have no batch column, and two
    studies may each have a batch "1". So the reference's own cells are known by their
    coordinates, and a known name is believed unless its cells lie clearly off that batch.
    """
    assert fit.integration is not None
    landmarks = {name: np.asarray(each) for name, each in fit.integration["landmarks"].items()}
    reference: Any = fit.adata.obsm.get(fit.keys.obsm)
    if not isinstance(reference, np.ndarray):  # a lazy one would read the reference's X
        reference = np.empty((0, embedding.shape[1]))
    is_known = np.isin(batches.labels, np.asarray(fit.uns["batches"]).astype(object))

    twins = _twins(embedding, reference)
    own = np.flatnonzero(twins >= 0)
    distinct = own[np.unique(twins[own], return_index=True)[1]]
    n_own = np.bincount(batches.codes[distinct], minlength=len(batches))
    has_own = n_own >= np.minimum(np.bincount(batches.codes), _CONVINCING_CELLS)
    # A slim reference has only some of its cells, so the others cannot be recognised.
    is_thinned = len(reference) < np.asarray(fit.uns["n_cells"]).sum()
    stays = has_own & (is_known | is_thinned)
    moves = np.flatnonzero(~stays[batches.codes] & (twins < 0))
    namesakes = []
    for code, members in enumerate(members_of(batches.codes[moves], len(batches))):
        if not len(members):
            continue
        cells, label = embedding[learning_rows(moves[members])], batches.labels[code]
        shift = Shift.learn(cells, landmarks)
        if is_known[code]:
            if not _is_namesake(cells, shift, _cells_of(label, fit, reference)):
                continue
            namesakes.append(label)
        shift.remove(embedding, moves[members])
    if namesakes:
        finding(
            f"The reference also has a batch named {listing(namesakes)}, but the query's cells lie "
            "apart from it, so they were aligned as a new batch. `align=False` leaves them."
        )
    return embedding


def _twins(embedding: Array, reference: Array) -> Array:
    """Return the row of the reference that has each cell's coordinates, or −1."""
    from scipy.spatial import KDTree

    rows = np.flatnonzero(np.isfinite(reference[:, 0]))
    twins = np.full(len(embedding), -1)
    if not len(rows):
        return twins
    points = reference[rows, :_IDENTIFYING_COMPS].astype(float)
    rounding = max(np.finfo(embedding.dtype).eps, 10 * np.finfo(np.float32).eps) * _radius(points)
    tree, rows = KDTree(points, balanced_tree=False), np.append(rows, -1)
    for start in range(0, len(embedding), _CHUNK_CELLS):
        chunk = slice(start, start + _CHUNK_CELLS)
        found = tree.query(embedding[chunk, :_IDENTIFYING_COMPS], distance_upper_bound=4 * rounding)
        twins[chunk] = rows[found[1]]
    # In very few components, other cells come that close by chance.
    return twins if embedding.shape[1] > 2 or (twins >= 0).mean() > 0.9 else np.full_like(twins, -1)


def _cells_of(label: str, fit: StoredFit, reference: Array) -> Array:
    """Return the coordinates of one batch of the reference, as far as it still has them."""
    try:
        batches = read_batches(fit.adata, fit.batch_key, to_fit=False) if len(reference) else None
    except ValueError:  # its batch column was dropped or changed
        batches = None
    return reference[:0] if batches is None else reference[(batches.labels == label)[batches.codes]]


def _is_namesake(cells: Array, shift: Shift, own: Array) -> bool:
    """Tell whether cells lie further off the reference than the batch of their name does."""
    if min(len(cells), len(own)) < _ENOUGH_CELLS:
        return False
    own = own[np.random.default_rng(0).permutation(len(own))[: len(cells)]]  # as much noise
    own_distance = _radius(Shift.learn(own, shift.landmarks).of(own))
    return _radius(shift.of(cells)) > max(_FURTHER * own_distance, _NEGLIGIBLE * _radius(own))


def _radius(vectors: Array) -> float:
    return float(np.sqrt(np.square(vectors, dtype=float).sum(axis=1).mean()))
