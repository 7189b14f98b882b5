"""Recognising a reference's own cells and batches in a query.

Names alone cannot tell which batches are new: a query may have no batch column, and two studies
may each have a batch "1". So the reference's cells are recognised by their coordinates, and a
known name is believed unless its cells lie clearly further off than that batch did.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._anndata.reading import read_batches
from .._anndata.stored import StoredFit
from .._types import Array
from ..fitting.batches import Batches
from ..neighbors.clusters import members_of
from .alignment import Landmarks, Shift, radius, spread_of


@dataclass(frozen=True)
class _Settings:
    identifying_comps: int = 4
    """So many coordinates tell a cell from every other, and are cheap to store and to search."""
    convincing_cells: int = 3
    """Two objects may share a cell or two by chance, such as one without counts."""
    further: float = 2.0
    """Under a known name, cells are another batch if they lie this many times as far off."""
    negligible: float = 0.2
    """A shift below this share of a population's spread never makes them another batch."""
    negligible_of_radius: float = 0.1
    """The same for fits of the first release, which measured it by the embedding's radius."""
    enough_cells: int = 10
    """The shift of fewer cells, on either side, tells nothing."""
    noise_cells: tuple[int, ...] = (10, 30, 100, 400)
    """The sizes at which a fit measures the shift that cells show by chance. The last is enough to
    measure a batch's own."""
    cells_at_once: int = 2**16
    """Bounds the memory of the search."""


_SETTINGS = _Settings()


def describe_cells(embedding: Array, codes: Array, n_batches: int, landmarks: Landmarks) -> dict:
    """Return what a fit stores about its sample, whose cells are in random order."""
    sizes, groups = np.array(_SETTINGS.noise_cells), members_of(codes, n_batches)
    return {
        "coordinates": embedding[:, : _SETTINGS.identifying_comps].astype(np.float32),
        "batches": codes.astype(np.min_scalar_type(n_batches)),
        "shifts": np.array([_shift(embedding[rows[: sizes[-1]]], landmarks) for rows in groups]),
        "noise_cells": sizes,
        "noise": np.array([_shift(embedding[:size], landmarks) for size in sizes]),
    }


def _shift(cells: Array, landmarks: Landmarks) -> float:
    return radius(Shift.learn(cells, landmarks).of(cells)) if len(cells) else 0.0


@dataclass(frozen=True)
class KnownCells:
    """Some cells of a reference, and how far its batches lie off it."""

    coordinates: Array
    stand_for: Array
    """For each of these cells, how many of the reference's cells it was drawn from."""
    farthest: Callable[[str, int], float]
    """The largest shift that so many further cells of the named batch could show."""
    usual_shift: float = 0.0
    """That of the reference's batches, or 0 if it is not known."""

    @classmethod
    def of(cls, fit: StoredFit) -> KnownCells:
        """Use what the fit stored, so that it does not matter which cells the reference kept."""
        if fit.integration is None or "known_cells" not in fit.integration:
            return cls._from_embedding(fit)
        stored = {name: np.asarray(each) for name, each in fit.integration["known_cells"].items()}
        n_cells, shifts = np.asarray(fit.uns["n_cells"]), stored["shifts"]
        n_sampled = np.bincount(stored["batches"], minlength=len(shifts))
        code_of = {str(label): code for code, label in enumerate(np.asarray(fit.uns["batches"]))}
        negligible = _SETTINGS.negligible * spread_of(landmarks_of(fit))

        def farthest(label: str, n: int) -> float:
            if min(n, n_cells[code_of[label]]) < _SETTINGS.enough_cells:
                return np.inf
            by_chance = np.interp(np.log(n), np.log(stored["noise_cells"]), stored["noise"])
            return max(_SETTINGS.further * max(shifts[code_of[label]], by_chance), negligible)

        stand_for = (n_cells / np.maximum(n_sampled, 1))[stored["batches"]]
        usual = float(np.median(shifts[stored["batches"]]))
        return cls(stored["coordinates"], stand_for, farthest, usual)

    @classmethod
    def _from_embedding(cls, fit: StoredFit) -> KnownCells:
        """Use the cells that the reference still has, for a fit that stored none."""
        cells: Any = fit.adata.obsm.get(fit.keys.obsm)
        # A lazy embedding would read the reference's X.
        if not (isinstance(cells, np.ndarray) and len(cells) and fit.has_own_embedding):
            return cls(np.empty((0, 0)), np.empty(0), lambda label, n: np.inf)
        is_finite, rows_of = np.isfinite(cells).all(axis=1), {}
        if fit.integration is not None:
            rows_of = _rows_by_batch(fit)

        def farthest(label: str, n: int) -> float:
            rows = rows_of.get(label, np.arange(0))
            if min(n, len(rows := rows[is_finite[rows]])) < _SETTINGS.enough_cells:
                return np.inf
            # As many cells as the query's, so that chance shifts both alike.
            own = cells[rows[np.random.default_rng(0).permutation(len(rows))[:n]]]
            distance = _SETTINGS.further * _shift(own, landmarks_of(fit))
            return max(distance, _SETTINGS.negligible_of_radius * radius(own))

        is_thinned = len(cells) < np.asarray(fit.uns["n_cells"]).sum()
        coordinates = cells[is_finite, : _SETTINGS.identifying_comps]
        return cls(coordinates, np.full(len(coordinates), np.inf if is_thinned else 1), farthest)

    def find(self, embedding: Array) -> Array:
        """Return which of the known cells has each query cell's coordinates, or −1."""
        from scipy.spatial import KDTree

        twins = np.full(len(embedding), -1, np.int32)
        if not len(self.coordinates):
            return twins
        points = self.coordinates.astype(float)
        rounding = max(np.finfo(embedding.dtype).eps, 10 * np.finfo(np.float32).eps)
        tree, reach = KDTree(points, balanced_tree=False), 4 * rounding * radius(points)
        for start in range(0, len(embedding), _SETTINGS.cells_at_once):
            rows = slice(start, start + _SETTINGS.cells_at_once)
            found = tree.query(embedding[rows, : points.shape[1]], distance_upper_bound=reach)[1]
            twins[rows] = np.where(found < len(points), found, -1)
        # In very few components, other cells come that close by chance.
        is_chance = embedding.shape[1] <= 2 and (twins >= 0).mean() <= 0.9
        return np.full_like(twins, -1) if is_chance else twins

    def are_among(self, twins: Array) -> bool:
        """Tell whether a query holds cells of the reference, given the result of `find`."""
        return len(np.unique(twins[twins >= 0])) >= _SETTINGS.convincing_cells

    def own_cells(self, twins: Array, batches: Batches, is_named: Array) -> Array:
        """Flag the query cells that are the reference's own, given the result of `find`.

        Only some can be recognised. A batch with such cells is taken whole if it has the name of
        a reference's batch, or if those cells stand for most of its other cells.
        """
        found = np.flatnonzero(twins >= 0)
        distinct = found[np.unique(twins[found], return_index=True)[1]]
        codes, sizes = batches.codes[distinct], np.bincount(batches.codes, minlength=len(batches))
        n_found = np.bincount(codes, minlength=len(batches))
        n_hidden = np.bincount(codes, self.stand_for[twins[distinct]] - 1, len(batches))
        is_whole = is_named | (n_hidden >= (sizes - n_found) / 2)
        is_whole &= n_found >= np.minimum(sizes, _SETTINGS.convincing_cells)
        return is_whole[batches.codes] | (twins >= 0)


def landmarks_of(fit: StoredFit) -> Landmarks:
    """Load the landmarks of an integrated fit."""
    assert fit.integration is not None
    return {name: np.asarray(each) for name, each in fit.integration["landmarks"].items()}


def _rows_by_batch(fit: StoredFit) -> dict[str, Array]:
    try:
        batches = read_batches(fit.adata, fit.batch_key, to_fit=False)
    except ValueError:  # its batch column was dropped or changed
        return {}
    return dict(zip(batches.labels, members_of(batches.codes, len(batches)), strict=True))
