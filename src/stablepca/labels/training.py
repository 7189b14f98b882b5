"""Training the classifier on a reference's cells."""

from __future__ import annotations

import operator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from .._anndata.reading import read_batches
from .._anndata.stored import StoredFit
from .._parallel import single_threaded_blas
from .._types import Array
from ..mapping.references import reference_embedding, thinned
from ..mapping.rereading import Proof, agree, readings
from ..moments.blocks import Block, stack_rows
from ..neighbors.clusters import group_means
from .calibration import sharpness
from .classifier import Classifier, gene_model


@dataclass(frozen=True)
class _Settings:
    most_cells: int = 12_000
    """With all cells of rare labels. More hardly raise the accuracy, and each costs time."""
    most_labels: int = 1000
    """A column with more, such as a barcode, is kept in a reference without a classifier."""


SETTINGS = _Settings()


def train(fit: StoredFit, codes: Array) -> Classifier:
    """Learn the labels `codes`, which are −1 where missing, also from the genes if it can."""
    rows = np.flatnonzero(codes >= 0)
    # Numbered as they come, so that neither the labels' names nor their order change the result.
    numbers, code_of = pd.factorize(codes[rows])
    chosen = thinned(numbers, SETTINGS.most_cells)
    rows, numbers = rows[chosen], numbers[chosen]
    embedding, batches = reference_embedding(fit, rows).astype(float), _batches(fit)[rows]
    cells = _fitted_values(fit, rows, embedding, batches)
    with single_threaded_blas():
        on_genes = None if cells is None else gene_model(cells, numbers)
        model = Classifier.train(embedding, numbers, on_genes)
        powers = sharpness(embedding, cells, numbers, batches)
    return replace(model, codes=code_of[model.codes], sharpness=powers)


def _batches(fit: StoredFit) -> Array:
    try:
        return pd.factorize(read_batches(fit.adata, fit.batch_key, to_fit=False).codes)[0]
    except (KeyError, ValueError):  # there is only an embedding, or the column was dropped
        return np.zeros(fit.adata.n_obs, int)


def _fitted_values(fit: StoredFit, rows: Array, embedding: Array, batches: Array) -> Block | None:
    """Read some cells' fitted genes, if the object still has the values that were fitted."""
    keys = np.full(fit.adata.n_obs, -1, np.int8)
    keys[rows] = 0
    for cells in readings(fit.adata, fit, {}) if fit.uns else ():
        parts = cells.source.reduce(keys, np.arange(len(keys)), _copied, operator.add)[0]
        parts.sort(key=lambda part: part[1][0])
        values = stack_rows([block for block, _ in parts])
        errors = Proof.of(fit, cells).errors(values, embedding)
        if fit.uns["params"]["center"] == "batch":
            errors -= group_means(errors, batches, batches.max() + 1)[batches]
        if np.isfinite(errors).all() and agree(np.linalg.norm(errors, axis=1), embedding):
            return values
    return None


def _copied(block: Block, rows: Array) -> list[tuple[Block, Array]]:
    return [(block.copy(), rows)]  # a view would keep its whole slab in memory
