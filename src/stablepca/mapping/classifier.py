"""The one classifier: a linear model of the embedding, averaged with a linear model of the genes.

The embedding is free of the batch effect, but loses what tells close types apart. The genes keep
that, and their model is a small matrix that a reference can carry without any expression.
"""

from __future__ import annotations

import hashlib
import warnings
from collections.abc import Iterator
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.optimize import minimize_scalar
from scipy.special import softmax

from .._cells.columns import cross, recorded_groups
from .._cells.sampling import sample, shuffled
from .._parallel import single_threaded_blas
from .._store.fits import Embedded
from .._store.formats import ClassifierRecord, GeneModel, LinearModel, Reading
from .._types import Array
from ..moments import blocks
from ..moments.blocks import Block
from .query import reopened

# From 5 to 30, accuracy on held-out batches of real sets is the same.
_EMBEDDING_FLEXIBILITY = 10.0
# Likewise from 10 to 40, where rare types fare best.
_GENE_FLEXIBILITY = 40.0
# A cell counts by its label's size to minus this power. At 0 rare types would be lost, and at 1
# they would be called far more often than they occur.
_BALANCE = 0.5
# A label's odds are also multiplied by its size to minus this power. A few cells are always told
# apart from the rest too neatly, so new cells of their type fall short of them.
_RARITY_BONUS = 0.25
# Of the solver. Further steps change no score.
_TOLERANCE = 1e-3

# Each third of the batches is held out in turn.
_N_FOLDS = 3
# Of each fold, to train on and to score. One number is estimated, so these are plenty.
_CALIBRATION_CELLS = 3000
_SCORED_CELLS = 1500
# A reference whose held-out cells are all right would otherwise ask for certainty.
_POWER_RANGE = (0.4, 2.0)
# The weight, in log likelihood, that holds the power near 1 where few cells are wrong.
_POWER_CAUTION = 4.0

# With all cells of rare labels. More hardly raise the accuracy, and each costs time.
_TRAINING_CELLS = 12_000


def _trained(cells: Block, codes: Array, flexibility: float) -> LinearModel:
    """Fit a logistic regression to `codes`, which number the labels without gaps.

    The cells are divided by their radius, so `flexibility` means the same for values of any size.
    """
    from sklearn.linear_model import LogisticRegression

    summary, sizes = blocks.summarise_diagonal(cells := blocks.as_block(cells)), np.bincount(codes)
    unit = float(np.sqrt(summary.squares.sum() / len(codes))) or 1.0
    weights, intercepts = np.zeros((cells.shape[1], len(sizes))), np.zeros(len(sizes))
    if len(sizes) > 1:
        origin = 0 * summary.mean if sparse.issparse(cells) else summary.mean
        points = (cells if sparse.issparse(cells) else cells - origin) / unit
        # For two labels it fits only their difference, which at twice the flexibility is the same.
        is_pair, importance = len(sizes) == 2, sizes[codes] ** -_BALANCE
        # Heavier cells weaken the penalty, whose own parameter changes its name between releases.
        importance *= flexibility * (1 + is_pair) / importance.mean()
        model = LogisticRegression(tol=_TOLERANCE, max_iter=10_000)
        # It warns of labels with one cell each, such as the types' mean profiles.
        with (
            warnings.catch_warnings(action="ignore")
            if 2 * len(sizes) > len(codes)
            else nullcontext()
        ):
            model.fit(points.astype(np.float32), codes, importance)
        halves = np.array([-0.5, 0.5]) if is_pair else np.ones(1)
        weights = model.coef_.T * halves / unit
        intercepts = model.intercept_ * halves + (summary.mean - origin) @ weights
    intercepts = intercepts - _RARITY_BONUS * np.log(sizes)
    return LinearModel(center=summary.mean, weights=weights, intercepts=intercepts)


def gene_model(cells: Block, codes: Array) -> LinearModel:
    """Train the half of the classifier that does not depend on a fit."""
    return _trained(cells, cross(codes), _GENE_FLEXIBILITY)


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
        return cls(present, _trained(embedding, codes, _EMBEDDING_FLEXIBILITY), on_genes)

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


def folds_of(batches: Array) -> Iterator[Array]:
    """Flag each fold of some shuffled cells: some batches, or where there is one, some cells."""
    groups = cross(batches)
    folds = (groups if groups.any() else np.arange(len(groups))) % _N_FOLDS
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
        trains, tests = sample(trains, codes, _CALIBRATION_CELLS), tests[:_SCORED_CELLS]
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
        return float(misses + _POWER_CAUTION * np.log(power) ** 2)

    return float(minimize_scalar(loss, bounds=_POWER_RANGE, options={"xatol": 1e-2}).x)


def _typical(powers: list[float]) -> float:
    """Take the median, since a fold without any batch like its own fails as few queries will."""
    return round(float(np.median(powers)), 2) if powers else 1.0


def _train(reference: Embedded, codes: Array) -> Classifier:
    """Learn the labels `codes`, which are −1 where missing, also from the genes if it can."""
    fit = reference.fit
    rows = sample(shuffled(reference.adata.obs), codes, _TRAINING_CELLS, fewest=1)
    # Numbered as they come, so that neither the labels' names nor their order change the result.
    numbers, code_of = pd.factorize(codes[rows])
    here = None if fit is None else recorded_groups(fit.adata, fit.params.batch_columns)
    of_cells = np.zeros(len(codes), int) if here is None else here.codes
    # In the order of their names, which deals related batches into different folds.
    embedding, batches = reference.points(rows).astype(float), cross(of_cells[rows])
    fitted = fit and reopened(fit.adata, fit, Reading(), of_cells, fit.largest_move)
    cells = fitted.source.take(rows) if fitted else None
    if cells is not None and blocks.count_non_finite(cells).any():
        cells = None
    with single_threaded_blas():
        on_genes = None if cells is None else gene_model(cells, numbers)
        model = Classifier.train(embedding, numbers, on_genes)
        powers = sharpness(embedding, cells, numbers, batches)
    return replace(model, codes=code_of[model.codes], sharpness=powers)


def grouping(codes: Array) -> str:
    """Name the way in which labels group the cells, whatever the labels are called."""
    numbers = np.where(codes < 0, -1, pd.factorize(codes)[0])
    return "g" + hashlib.sha256(numbers.astype("<i8").tobytes()).hexdigest()[:16]


def classifier_to_uns(classifier: Classifier, codes: Array) -> dict[str, Any]:
    """Return the entry for a reference whose cells have the labels `codes`.

    It is filed under their `grouping`, and names each label by one of its cells. So labels can be
    renamed, while one that was merged, split or dropped never meets a classifier that is stale.
    """
    present, first_cells = np.unique(codes, return_index=True)
    record = ClassifierRecord(
        examples=first_cells[np.searchsorted(present, classifier.codes)],
        sharpness=np.array(classifier.sharpness),
        on_embedding=classifier.on_embedding,
        on_genes=None if classifier.on_genes is None else GeneModel(**vars(classifier.on_genes)),
    )
    return {grouping(codes): record.to_uns()}


def classifier_of(reference: Embedded, codes: Array) -> Classifier:
    """Return the classifier of these labels that the reference carries, or else train one."""
    fit, name = reference.fit, grouping(codes)
    if fit is None or name not in (entries := fit.classifiers or {}):
        return _train(reference, codes)
    lengths = {"two": 2, "genes": len(fit.genes), "comps": fit.params.n_comps}
    path = f"uns[{fit.keys.uns!r}]['classifiers'][{name!r}]"
    stored = ClassifierRecord.read(entries[name], path, lengths)
    alone, with_genes = stored.sharpness.tolist()
    return Classifier(
        codes[stored.examples], stored.on_embedding, stored.on_genes, (alone, with_genes)
    )
