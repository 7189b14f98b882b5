"""The one classifier: a linear model of the embedding, averaged with a linear model of the genes.

The embedding is free of the batch effect, but loses what tells close types apart. The genes keep
that, and their model is a small matrix that a reference can carry without any expression.
"""

from __future__ import annotations

import hashlib
import operator
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.optimize import minimize, minimize_scalar
from scipy.special import log_softmax, softmax

from .._cells.clusters import group_means
from .._parallel import single_threaded_blas
from .._store.fits import Shapes, StoredFit, check_arrays
from .._store.reading import read_batches
from .._types import Array
from ..moments.blocks import Block, stack_rows
from ..moments.sample import sample_rows
from .query import Proof, agree, readings
from .references import reference_embedding, thinned

# From 5 to 30, accuracy on held-out batches of real sets is the same.
_EMBEDDING_FLEXIBILITY = 10.0
# Likewise from 10 to 40, where rare types fare best.
_GENE_FLEXIBILITY = 40.0
# Further steps of the solver change no score.
_EMBEDDING_STEPS = 40
_GENE_STEPS = 20
# A cell counts by its label's size to minus this power. At 0 rare types would be lost, and at 1
# they would be called far more often than they occur.
_BALANCE = 0.5
# A label's odds are also multiplied by its size to minus this power. A few cells are always told
# apart from the rest too neatly, so new cells of their type fall short of them.
_RARITY_BONUS = 0.25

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
# A column with more, such as a barcode, is kept in a reference without a classifier.
MOST_LABELS = 1000

CLASSIFIERS = "classifiers"


def _trained(cells: Block, codes: Array, flexibility: float, n_steps: int) -> LinearModel:
    sizes = np.bincount(codes)
    importance = sizes[codes] ** -_BALANCE
    importance /= importance.mean()
    model = LinearModel.train(cells, codes, importance, flexibility=flexibility, n_steps=n_steps)
    return replace(model, intercepts=model.intercepts - _RARITY_BONUS * np.log(sizes))


def gene_model(cells: Block, codes: Array) -> LinearModel:
    """Train the half of the classifier that does not depend on a fit."""
    codes = np.unique(codes, return_inverse=True)[1]
    return _trained(cells, codes, _GENE_FLEXIBILITY, _GENE_STEPS)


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
        settings = _EMBEDDING_FLEXIBILITY, _EMBEDDING_STEPS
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


@dataclass(frozen=True)
class LinearModel:
    """A cell's log odds of each label are (x − center) @ weights + intercepts."""

    center: Array
    weights: Array
    """Features × labels."""
    intercepts: Array

    @classmethod
    def train(
        cls, cells: Block, codes: Array, importance: Array, *, flexibility: float, n_steps: int
    ) -> LinearModel:
        """Minimise the weighted log loss plus ‖weights‖² / (2 · flexibility).

        `codes` number the labels without gaps. The weights are measured in units of the cells'
        radius, so `flexibility` means the same for values of any size.
        """
        points, mean, center, radius = _in_own_units(cells)
        rows, shape = np.arange(len(codes)), (cells.shape[1] + 1, codes.max() + 1)
        importance = importance.astype(np.float32)
        # An intercept's gradient sums over all cells, a weight's over few. This evens the steps.
        intercept_step = 0.2

        def loss(flat: Array) -> tuple[float, Array]:
            parameters = flat.reshape(shape).astype(np.float32)
            weights, intercepts = parameters[:-1], intercept_step * parameters[-1]
            logs = log_softmax(points @ weights + (intercepts - mean @ weights), axis=1)
            errors = np.exp(logs.clip(-50))  # smaller numbers are subnormal, and slow
            errors[rows, codes] -= 1
            errors *= importance[:, None]
            totals = errors.sum(axis=0)
            gradient = points.T @ errors - np.outer(mean, totals) + weights / flexibility
            value = np.square(weights).sum(dtype=float) / (2 * flexibility)
            value -= (importance * logs[rows, codes]).sum(dtype=float)
            return value, np.vstack([gradient, intercept_step * totals], dtype=float).ravel()

        options = {"maxiter": n_steps, "maxcor": 5, "ftol": 1e-5}
        start = np.zeros(shape).ravel()
        found = minimize(loss, start, jac=True, method="L-BFGS-B", options=options).x.reshape(shape)
        return cls(center, found[:-1] / radius, intercept_step * found[-1])

    def log_odds(self, cells: Block) -> Array:
        """Return cells × labels."""
        return cells @ self.weights + (self.intercepts - self.center @ self.weights)


def _in_own_units(cells: Block) -> tuple[Block, Array, Array, float]:
    """Return the cells over their radius in float32, and their mean; then the centre and radius.

    Dense cells are also centred, so that a large offset costs no digits.
    """
    if isinstance(cells, np.ndarray):
        center = cells.mean(axis=0, dtype=float)
        points, mean = cells - center, np.zeros(cells.shape[1])
        variance = np.einsum("ij,ij->", points, points) / len(points)
    else:
        points = sparse.csr_array(cells.copy(), dtype=float)
        points.sum_duplicates()
        center = mean = points.mean(axis=0)
        variance = points.data @ points.data / points.shape[0] - mean @ mean
    radius = float(np.sqrt(max(variance, 0))) or 1.0
    return (points / radius).astype(np.float32), (mean / radius).astype(np.float32), center, radius


def folds_of(batches: Array) -> Iterator[Array]:
    """Flag the cells of each fold: some batches, or where there is only one, some cells."""
    groups = np.unique(batches, return_inverse=True)[1]
    if not groups.any():
        groups = np.random.default_rng(0).permutation(len(groups))
    folds = groups % _N_FOLDS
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
        trains = trains[sample_rows(codes[trains], _CALIBRATION_CELLS)]
        tests = np.random.default_rng(0).permutation(tests)[:_SCORED_CELLS]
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


def train(fit: StoredFit, codes: Array) -> Classifier:
    """Learn the labels `codes`, which are −1 where missing, also from the genes if it can."""
    rows = np.flatnonzero(codes >= 0)
    # Numbered as they come, so that neither the labels' names nor their order change the result.
    numbers, code_of = pd.factorize(codes[rows])
    chosen = thinned(numbers, _TRAINING_CELLS)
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


def _model_shapes(features: str) -> Shapes:
    return {"center": (features,), "weights": (features, "labels"), "intercepts": ("labels",)}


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
    entry = {
        "examples": first_cells[np.searchsorted(present, classifier.codes)],
        "sharpness": np.array(classifier.sharpness),
        "on_embedding": dict(vars(classifier.on_embedding)),
    }
    if classifier.on_genes is not None:
        entry["on_genes"] = dict(vars(classifier.on_genes))
    return {grouping(codes): entry}


def read_classifier(fit: StoredFit, codes: Array) -> Classifier | None:
    """Return the classifier of these labels, if the reference carries one."""
    name = grouping(codes)
    if (entry := fit.uns.get(CLASSIFIERS, {}).get(name)) is None:
        return None
    shapes: Shapes = {
        "examples": ("labels",),
        "sharpness": ("two",),
        "on_embedding": _model_shapes("comps"),
        **({"on_genes": _model_shapes("genes")} if "on_genes" in entry else {}),
    }
    lengths = {"two": 2, "genes": len(fit.genes), "comps": int(fit.uns["params"]["n_comps"])}
    remedy = "Get an intact copy of the file, or run `stablepca.tl.reference` again."
    check_arrays(
        entry, shapes, lengths, f"uns[{fit.keys.uns!r}][{CLASSIFIERS!r}][{name!r}]", remedy
    )
    alone, with_genes = np.asarray(entry["sharpness"]).tolist()
    return Classifier(
        codes[np.asarray(entry["examples"])],
        _model(entry["on_embedding"]),
        _model(entry["on_genes"]) if "on_genes" in entry else None,
        (alone, with_genes),
    )


def _model(entry: Mapping[str, Any]) -> LinearModel:
    return LinearModel(*(np.asarray(entry[name]) for name in _model_shapes("")))
