"""Mixing and label transfer of held-out cells, on a sample that is embedded for each fit."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from .._types import Array
from ..fitting.batches import Batches
from ..fitting.fit import Fit
from ..labels.calibration import folds_of
from ..labels.classifier import Classifier, gene_model
from ..labels.linear import LinearModel
from ..mapping.alignment import find_landmarks
from ..mapping.new_batches import Aligner
from ..metrics import scores
from ..moments.sample import Sample, sample_rows


@dataclass(frozen=True)
class _Settings:
    reference_cells: int = 4000
    query_cells: int = 2000
    """Enough for scores that repeat to about 0.01."""
    fewest_cells: int = 10
    """The F1 of a label with fewer cells, to learn from or to score, is mostly chance."""


_SETTINGS = _Settings()


@dataclass(frozen=True)
class CellScorer:
    """A sample of all batches, with each cell's label as a code; −1 where it has none."""

    sample: Sample
    labels: Array | None
    _gene_models: dict[bytes, LinearModel] = field(default_factory=dict)
    """By the cells that they were trained on. All fits of a split share one."""

    def on_new_batches(self, fit: Fit, trains: Array, is_new: Array) -> dict[str, float]:
        """Map each new batch as `tl.project` would, and score it with the training cells alone."""
        embedding, batches = self._embedded(fit), self.sample.batches
        if fit.integration is not None:
            query, named = (
                embedding[is_new],
                Batches.from_columns({"": batches[is_new]}, to_fit=False),
            )
            Aligner(find_landmarks(embedding[trains])).align(query, named)
            embedding[is_new] = query
        reference, new = (
            self._some(trains, _SETTINGS.reference_cells),
            self._some(is_new, _SETTINGS.query_cells),
        )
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
        return {
            "mixing": np.nan if np.isnan(mixing).all() else float(np.nanmean(mixing)),
            **self._transfer(embedding, [(reference, new)]),
        }

    def on_known_batches(self, fit: Fit, trains: Array, is_held_out: Array) -> dict[str, float]:
        """Score the held-out cells of the training batches, among the other cells."""
        embedding = self._embedded(fit)
        cells = self._some(trains | is_held_out, _SETTINGS.reference_cells + _SETTINGS.query_cells)
        is_query, batches = is_held_out[cells], self.sample.batches[cells]
        if not is_query.any():
            return {}
        neighbors = scores.nearest_neighbors(embedding[cells], scores.N_NEIGHBORS, cells=is_query)
        # Each cell is labelled from other batches than its own.
        folds = list(folds_of(batches)) if len(np.unique(batches)) > 1 else []
        tasks = [(cells[~fold & ~is_query], cells[fold & is_query]) for fold in folds]
        return {
            "mixing": scores.mixing(neighbors, batches, self._codes(cells), is_query),
            **self._transfer(embedding, tasks),
        }

    def _embedded(self, fit: Fit) -> Array:
        return self.sample.coordinates(fit.standardization.centers, fit.projection)

    def _codes(self, cells: Array) -> Array:
        return np.zeros(len(cells), int) if self.labels is None else self.labels[cells]

    def _some(self, chosen: Array, n_cells: int) -> Array:
        rows = np.flatnonzero(chosen if self.labels is None else chosen & (self.labels >= 0))
        return rows[sample_rows(self.sample.batches[rows], n_cells)]

    def _transfer(self, embedding: Array, tasks: list[tuple[Array, Array]]) -> dict[str, float]:
        """Return the classifier's macro F1, given pairs of cells to train on and cells to label."""
        if self.labels is None:
            return {}
        # True labels × predicted labels.
        table = np.zeros((self.labels.max() + 1,) * 2)
        for trains, tests in tasks:
            is_learnt = (
                np.bincount(self.labels[trains], minlength=len(table)) >= _SETTINGS.fewest_cells
            )
            if len(tests := tests[is_learnt[self.labels[tests]]]):
                classifier = self._classifier(embedding, trains)
                predicted = classifier.predict(embedding[tests], self.sample.cells[tests])
                np.add.at(table, (self.labels[tests], predicted), 1)
        n_true, n_predicted = table.sum(axis=1), table.sum(axis=0)
        f1 = (2 * table.diagonal() / np.maximum(n_true + n_predicted, 1))[
            n_true >= _SETTINGS.fewest_cells
        ]
        return {"transfer": float(f1.mean()) if len(f1) else np.nan}

    def _classifier(self, embedding: Array, rows: Array) -> Classifier:
        codes = self._codes(rows)
        if (key := rows.tobytes()) not in self._gene_models:
            self._gene_models[key] = gene_model(self.sample.cells[rows], codes)
        return Classifier.train(embedding[rows], codes, self._gene_models[key])
