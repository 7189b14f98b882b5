"""The one classifier: a linear model of the embedding, averaged with a linear model of the genes.

The embedding is free of the batch effect, but loses what tells close types apart. The genes keep
that, and their model is a small matrix that a reference can carry without any expression.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import softmax

from .._types import Array
from ..moments.blocks import Block
from .linear import LinearModel


@dataclass(frozen=True)
class _Settings:
    embedding_flexibility: float = 10.0
    """From 5 to 30, accuracy on held-out batches of real sets is the same."""
    gene_flexibility: float = 40.0
    """Likewise from 10 to 40, where rare types fare best."""
    embedding_steps: int = 40
    gene_steps: int = 20
    """Further steps of the solver change no score."""
    balance: float = 0.5
    """A cell counts by its label's size to minus this power. At 0 rare types would be lost, and at
    1 they would be called far more often than they occur."""
    rarity_bonus: float = 0.25
    """A label's odds are also multiplied by its size to minus this power. A few cells are always
    told apart from the rest too neatly, so new cells of their type fall short of them."""


_SETTINGS = _Settings()


def _trained(cells: Block, codes: Array, flexibility: float, n_steps: int) -> LinearModel:
    sizes = np.bincount(codes)
    importance = sizes[codes] ** -_SETTINGS.balance
    importance /= importance.mean()
    model = LinearModel.train(cells, codes, importance, flexibility=flexibility, n_steps=n_steps)
    return replace(model, intercepts=model.intercepts - _SETTINGS.rarity_bonus * np.log(sizes))


def gene_model(cells: Block, codes: Array) -> LinearModel:
    """Train the half of the classifier that does not depend on a fit."""
    codes = np.unique(codes, return_inverse=True)[1]
    return _trained(cells, codes, _SETTINGS.gene_flexibility, _SETTINGS.gene_steps)


@dataclass(frozen=True)
class Classifier:
    """Gives each label's probability, from a cell's coordinates and, if it has them, its genes."""

    codes: Array
    """The label of each column of the probabilities."""
    on_embedding: LinearModel
    on_genes: LinearModel | None
    sharpness: tuple[float, float] = (1.0, 1.0)
    """The calibration: the power that probabilities are raised to, without and with the genes."""

    @classmethod
    def train(cls, embedding: Array, codes: Array, on_genes: LinearModel | None) -> Classifier:
        """Train the model of the embedding. `on_genes` is the `gene_model` of the same cells."""
        present, codes = np.unique(codes, return_inverse=True)
        settings = _SETTINGS.embedding_flexibility, _SETTINGS.embedding_steps
        return cls(present, _trained(embedding, codes, *settings), on_genes)

    def probabilities(self, embedding: Array, gene_odds: Array | None = None) -> Array:
        """Return cells × labels. `gene_odds` are the log odds that `on_genes` gives the cells."""
        shares = softmax(self.on_embedding.log_odds(embedding), axis=1)
        if gene_odds is not None:
            shares = (shares + softmax(gene_odds, axis=1)) / 2
        return sharpened(shares, self.sharpness[gene_odds is not None])

    def predict(self, embedding: Array, cells: Block) -> Array:
        """Return the likeliest label's code, for cells in memory."""
        odds = None if self.on_genes is None else self.on_genes.log_odds(cells)
        return self.codes[self.probabilities(embedding, odds).argmax(axis=1)]


def sharpened(probabilities: Array, power: float) -> Array:
    """Make each row more or less decided, without changing the order of its labels."""
    raised = probabilities**power
    return raised / raised.sum(axis=1, keepdims=True)
