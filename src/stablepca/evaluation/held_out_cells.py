"""Mixing and label transfer of held-out cells, on a sample that is embedded for each fit."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._types import Array
from ..fitting.fit import Fit
from ..mapping.alignment import aligned, find_landmarks
from ..metrics import scores
from ..moments.sample import Sample, sample_rows

# Enough for scores that repeat to about 0.01, at a tenth of a second for each fit.
_REFERENCE_CELLS, _QUERY_CELLS = 4000, 2000


@dataclass(frozen=True)
class CellScorer:
    """A sample of all batches, with each cell's label as a code; −1 where it has none."""

    sample: Sample
    labels: Array | None

    def on_new_batches(self, fit: Fit, trains: Array, is_new: Array) -> dict[str, float]:
        """Map each new batch as `tl.project` would, and score it with the training cells alone."""
        embedding, batches = self._embedded(fit), self.sample.batches
        if fit.integration is not None:
            landmarks = find_landmarks(embedding[trains])
            embedding[is_new] = aligned(embedding[is_new], batches[is_new], landmarks)
        reference, new = self._some(trains, _REFERENCE_CELLS), self._some(is_new, _QUERY_CELLS)
        if not (len(reference) and len(new)):
            return {}
        mixing = []
        for batch in np.unique(batches[new]):
            cells = np.r_[reference, new[batches[new] == batch]]
            is_query = np.arange(len(cells)) >= len(reference)
            neighbors = scores.nearest_neighbors(
                embedding[cells], scores.N_NEIGHBORS, cells=is_query
            )
            mixing.append(scores.mixing(neighbors, is_query * 1, self._codes(cells), is_query))
        cells = np.r_[reference, new]
        is_query = np.arange(len(cells)) >= len(reference)
        return {
            "mixing": np.nan if np.isnan(mixing).all() else float(np.nanmean(mixing)),
            **self._transfer(embedding, cells, is_query * 1, is_query),
        }

    def on_known_batches(self, fit: Fit, trains: Array, is_held_out: Array) -> dict[str, float]:
        """Score the held-out cells of the training batches, among the other cells."""
        embedding = self._embedded(fit)
        cells = self._some(trains | is_held_out, _REFERENCE_CELLS + _QUERY_CELLS)
        is_query, batches = is_held_out[cells], self.sample.batches[cells]
        if not is_query.any():
            return {}
        neighbors = scores.nearest_neighbors(embedding[cells], scores.N_NEIGHBORS, cells=is_query)
        return {
            "mixing": scores.mixing(neighbors, batches, self._codes(cells), is_query),
            **self._transfer(embedding, cells, batches, is_query),
        }

    def _embedded(self, fit: Fit) -> Array:
        return self.sample.coordinates(fit.standardization.centers, fit.projection)

    def _codes(self, cells: Array) -> Array:
        return np.zeros(len(cells), int) if self.labels is None else self.labels[cells]

    def _some(self, chosen: Array, n_cells: int) -> Array:
        rows = np.flatnonzero(chosen if self.labels is None else chosen & (self.labels >= 0))
        return rows[sample_rows(self.sample.batches[rows], n_cells)]

    def _transfer(
        self, embedding: Array, cells: Array, batches: Array, is_query: Array
    ) -> dict[str, float]:
        if self.labels is None:
            return {}
        points = embedding[cells]
        voters = scores.nearest_neighbors(points, scores.N_VOTERS, apart=batches, cells=is_query)
        labels = self.labels[cells]
        scored = is_query & scores.has_label_elsewhere(batches, labels)
        return {"transfer": scores.transfer(voters, labels, scored)}
