"""Applying the classifier to a query, a block of cells at a time."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from anndata import AnnData

from .._anndata.stored import StoredFit
from .._types import Array
from ..mapping.rereading import Proof, agree, readings
from ..moments.blocks import Block
from ..moments.sources import open_source
from .classifier import Classifier


@dataclass(frozen=True)
class Prediction:
    """Each query cell's likeliest label, as a code, and its probability."""

    codes: Array
    probability: Array
    probabilities: Array
    """Cells × all of the reference's categories, or × none if they were not asked for."""
    uses_genes: bool


@dataclass(frozen=True)
class Predictor:
    """A classifier, and the query's coordinates."""

    classifier: Classifier
    embedding: Array
    n_probabilities: int
    """The number of the reference's categories, or 0 to keep only the highest probability."""

    def predict(
        self, query: AnnData, fit: StoredFit, record: Mapping[str, Any], batches: Array
    ) -> Prediction:
        """Use the query's genes too, if it still has the values that were projected.

        `batches` are rows of the record's table of batches, or −1 where they are not known.
        """
        model, rows = self.classifier.on_genes, np.arange(query.n_obs)
        width = 3 + self.n_probabilities
        unmeasured = np.asarray(record.get("unmeasured", False))
        is_usable = model is not None and not (unmeasured.any() and (batches < 0).any())
        for cells in readings(query, fit, record) if is_usable else ():
            assert model is not None
            # A gene that was not measured is taken at its mean, where it changes no odds.
            is_counted = np.atleast_2d((cells.present | cells.undetected) & ~unmeasured)
            intercepts = model.intercepts - (is_counted * model.center) @ model.weights
            odds = partial(_odds, model.weights[cells.present], intercepts, batches)
            function = partial(self._with_genes, odds, Proof.of(fit, cells))
            table = np.asarray(cells.source.map(function, rows, width, np.float32))
            largest_move = float(record.get("largest_move", 0))
            if np.isfinite(table[:, 1]).all() and agree(table[:, 2], self.embedding, largest_move):
                return _prediction(table, uses_genes=True)
            del table
        source = open_source(self.embedding, np.arange(self.embedding.shape[1]))
        return _prediction(source.map(self._alone, rows, width, np.float32), uses_genes=False)

    def _alone(self, coordinates: Block, _: Array) -> Array:
        return self._table(self.classifier.probabilities(np.asarray(coordinates)), 0)

    @np.errstate(invalid="ignore", over="ignore")
    def _with_genes(self, odds: Any, proof: Proof, block: Block, rows: Array) -> Array:
        coordinates = self.embedding[rows]
        errors = np.linalg.norm(proof.errors(block, coordinates), axis=1)
        return self._table(self.classifier.probabilities(coordinates, odds(block, rows)), errors)

    def _table(self, probabilities: Array, errors: Array | float) -> Array:
        """Return for each cell its code, its probability, its error, and all probabilities."""
        table = np.zeros((len(probabilities), 3 + self.n_probabilities), np.float32)
        table[:, 0] = self.classifier.codes[probabilities.argmax(axis=1)]
        table[:, 1], table[:, 2] = probabilities.max(axis=1), errors
        if self.n_probabilities:
            table[:, 3 + self.classifier.codes.astype(int)] = probabilities
        return table


def _odds(weights: Array, intercepts: Array, batches: Array, block: Block, rows: Array) -> Array:
    return block @ weights + (intercepts if len(intercepts) == 1 else intercepts[batches[rows]])


def _prediction(table: Array, *, uses_genes: bool) -> Prediction:
    return Prediction(table[:, 0].astype(np.int32), table[:, 1].copy(), table[:, 3:], uses_genes)
