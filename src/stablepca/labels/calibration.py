"""Making the classifier's probabilities as sure as it proves to be on unseen batches."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize_scalar

from .._types import Array
from ..moments.blocks import Block
from ..moments.sample import sample_rows
from .classifier import Classifier, gene_model, sharpened


@dataclass(frozen=True)
class _Settings:
    n_folds: int = 3
    """Each third of the batches is held out in turn."""
    most_cells: int = 3000
    scored_cells: int = 1500
    """Of each fold, to train on and to score. One number is estimated, so these are plenty."""
    powers: tuple[float, float] = (0.4, 2.0)
    """A reference whose held-out cells are all right would otherwise ask for certainty."""
    caution: float = 4.0
    """The weight, in log likelihood, that holds the power near 1 where few cells are wrong."""


_SETTINGS = _Settings()


def folds_of(batches: Array) -> Iterator[Array]:
    """Flag the cells of each fold: some batches, or where there is only one, some cells."""
    groups = np.unique(batches, return_inverse=True)[1]
    if not groups.any():
        groups = np.random.default_rng(0).permutation(len(groups))
    folds = groups % _SETTINGS.n_folds
    return (folds == fold for fold in np.unique(folds))


def sharpness(
    embedding: Array, cells: Block | None, codes: Array, batches: Array
) -> tuple[float, float]:
    """Return `Classifier.sharpness`: the powers that suit held-out batches best."""
    alone, with_genes = [], []
    for is_held_out in folds_of(batches):
        trains = np.flatnonzero(~is_held_out)
        # A label that only the held-out batches have is a new type, which no probability covers.
        tests = np.flatnonzero(is_held_out & np.isin(codes, codes[trains]))
        if not len(tests):
            continue
        trains = trains[sample_rows(codes[trains], _SETTINGS.most_cells)]
        tests = np.random.default_rng(0).permutation(tests)[: _SETTINGS.scored_cells]
        on_genes = None if cells is None else gene_model(cells[trains], codes[trains])
        model = Classifier.train(embedding[trains], codes[trains], on_genes)
        truth = np.searchsorted(model.codes, codes[tests])
        alone.append(_best_power(model.probabilities(embedding[tests]), truth))
        if on_genes is not None and cells is not None:
            odds = on_genes.log_odds(cells[tests])
            with_genes.append(_best_power(model.probabilities(embedding[tests], odds), truth))
    return _typical(alone), _typical(with_genes)


def _best_power(probabilities: Array, truth: Array) -> float:
    """Fit the chance that the likeliest label is right, which is the one that users read."""
    is_right = probabilities.argmax(axis=1) == truth

    def loss(power: float) -> float:
        # Some of the reference's own labels are wrong, so no single cell may weigh too much.
        sure = sharpened(probabilities, power).max(axis=1).clip(max=0.995)
        misses = -np.log(np.where(is_right, sure, 1 - sure)).sum()
        return float(misses + _SETTINGS.caution * np.log(power) ** 2)

    return float(minimize_scalar(loss, bounds=_SETTINGS.powers, options={"xatol": 1e-2}).x)


def _typical(powers: list[float]) -> float:
    """Take the median, since a fold without any batch like its own fails as few queries will."""
    return round(float(np.median(powers)), 2) if powers else 1.0
