"""Splitting the batches, fitting every method to a split, and scoring what was held out."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._cells.columns import Batches, label_text
from .._cells.design import Design
from .._cells.neighbors import nearest_neighbors
from .._cells.sampling import sample, shuffled_ranks
from .._checks import check_count, check_number, listing
from .._store.formats import Integration, LinearModel
from .._types import Array
from ..fitting.fit import Fit, fit_training
from ..fitting.options import FitOptions
from ..fitting.training import Training
from ..integration.alignment import Alignment
from ..integration.balance import Balance
from ..integration.landmarks import find_landmarks, own_shifts, without_own_shifts
from ..mapping.classifier import Classifier, folds_of, gene_model
from ..moments.batch_moments import BatchMoments
from ..moments.statistics import Sample, Standardization, Statistics
from . import scores

# Enough for scores that repeat to about 0.01.
_REFERENCE_CELLS = 4000
_QUERY_CELLS = 2000
# Every batch adds cells to both, so with more the search would grow with their square.
_MOST_BATCHES = 1000

HELD_OUT_FOLD = 0


@dataclass(frozen=True)
class SplitScores:
    """One split's rows of the table, and how many of its fits missed their tolerance."""

    rows: list[dict[str, Any]]
    n_unconverged: int


@dataclass(frozen=True)
class Protocol:
    """The paper's §8 protocol, on statistics that were read once."""

    statistics: Statistics
    labels: Array
    methods: Mapping[str, FitOptions]
    n_comps: Sequence[int]
    designs: Mapping[str, Design]
    cells: CellScorer | None = None
    """The sample that filters are learnt from, and that mixing and transfer are scored on."""
    sample_groups: Array | None = None
    """Each sampled cell's group."""

    @cached_property
    def batch_varies(self) -> Array:
        """Which batches can be scored: one without variance would be the worst for all alike."""
        everything = np.ones(len(self.statistics.counts), bool)
        return Standardization.estimate(self.statistics, everything, "none", "none").batch_varies

    def operator_norms(self, splits: Array) -> dict[object, float]:
        """Find the largest operator norm of any batch, in each of the methods' `units`.

        One divisor serves all splits, so it is centred and scaled by the cells that train in any.
        """
        batch = self.statistics.batch
        groups = splits.any(axis=0)[batch] & (self.statistics.fold != HELD_OUT_FOLD)
        by_units = {options.units: options for options in self.methods.values()}
        norms: dict[object, float] = {}
        for units, options in by_units.items():
            training = Training(self.statistics, groups, options, None, 1)
            norms[units] = training.moments_of(self.batch_varies[batch]).top_sums(1).max()
        return norms

    def score(self, operator_norms: Mapping[object, float], trains: Array) -> SplitScores:
        """Score the split in which the batches flagged by `trains` are trained on."""
        statistics = self.statistics
        in_split, is_held_out = trains[statistics.batch], statistics.fold == HELD_OUT_FOLD
        groups = in_split & ~is_held_out
        settings = {
            "in_dist": in_split & is_held_out if (in_split & is_held_out).any() else groups,
            "out_dist": ~in_split,
        }
        if in_split.all():
            del settings["out_dist"]
        trainings: dict[object, Training] = {}
        scored: dict[object, dict[str, BatchMoments]] = {}
        learnt: dict[object, tuple[Integration | None, Balance | None]] = {}
        rows, n_unconverged = [], 0
        for method, options in self.methods.items():
            prior, units = options.prior_weights(self.labels), options.units
            for k in self.n_comps:
                # Methods that share their units share a filter, and start from the same PCA.
                training = trainings.setdefault(
                    (units, k, None if prior is None else tuple(prior)),
                    Training(statistics, groups, options, prior, k, *learnt.get(units, ())),
                )
                if units not in learnt:
                    self._integrate(training, self.designs[method])
                    learnt[units] = training.integration, training.balance
                    scored[units] = {x: self._moments(training, settings[x]) for x in settings}
                fit = fit_training(training, options, show=False)
                n_unconverged += not fit.result.converged
                for setting, moments in scored[units].items():
                    worst = self._worst_batch(moments, fit.components, operator_norms[units])
                    rows.append({"method": method, "n_comps": k, "setting": setting, **worst})
                rows[-1] |= self._cell_scores(fit, method, groups, settings)
        return SplitScores(rows, n_unconverged)

    def _integrate(self, training: Training, design: Design) -> None:
        """Learn the filter, if the method has one, from the training cells alone."""
        if training.options.strength and self.cells is not None:
            training.integrate(
                self.cells.sample.subset(training.groups[self.sample_groups]), design
            )

    def _moments(self, training: Training, groups: Array) -> BatchMoments:
        """Return the second moments of some held-out groups, in the training cells' units."""
        usable = groups & self.batch_varies[self.statistics.batch]
        return training.moments_of(usable if usable.any() else groups)

    def _worst_batch(self, moments: BatchMoments, components: Array, norm: float) -> dict[str, Any]:
        explained = moments.variance_in(components)
        shares = explained / np.where(moments.traces > 0, moments.traces, 1.0)
        return {
            "worst_batch": self.labels[moments.batches[explained.argmin()]],
            "explained_variance": explained.min(),
            "scaled": explained.min() / norm,
            "explained_variance_ratio": shares.min(),
        }

    def _cell_scores(
        self, fit: Fit, method: str, groups: Array, settings: Mapping[str, Array]
    ) -> dict[str, float]:
        """Score the held-out batches, or where there are none, the held-out cells."""
        if self.cells is None:
            return {}
        trains, design = groups[self.sample_groups], self.designs[method]
        is_new = settings.get("out_dist", np.zeros_like(groups))[self.sample_groups]
        embedding = self.cells.embedded(
            fit, design, trains, is_new, align=self.methods[method].aligns
        )
        if "out_dist" in settings:
            return self.cells.on_new_batches(embedding, trains, is_new)
        return self.cells.on_known_batches(
            embedding, trains, settings["in_dist"][self.sample_groups]
        )


@dataclass(frozen=True)
class CellScorer:
    """A sample of all batches, with each cell's label as a code; −1 where it has none."""

    sample: Sample
    labels: Array | None
    _gene_models: dict[bytes, LinearModel] = field(default_factory=dict)
    """By the cells that they were trained on. All fits of a split share one."""

    def embedded(
        self, fit: Fit, design: Design, trains: Array, is_new: Array, *, align: bool
    ) -> Array:
        """Place the cells as the fit would, and map each new batch as `tl.project` would."""
        embedding = self.sample.coordinates(fit.standardization.centers, fit.projection)
        if (found := fit.integration) is None or not (align or is_new.any()):
            return embedding
        batches, landmarks = self.sample.batches, find_landmarks(embedding[trains])
        if align:
            conditions = design[self.sample.rows[trains]].conditions
            shifts = own_shifts(embedding[trains], batches[trains], conditions, found, landmarks)
            without_own_shifts(
                embedding, batches, replace(found, landmarks=landmarks, own_shifts=shifts)
            )
        named, order = Batches.crossing([batches]), np.arange(len(batches))  # shuffled already
        return Alignment.judged(embedding, named, order, landmarks, stays=~is_new).move(embedding)

    def on_new_batches(self, embedding: Array, trains: Array, is_new: Array) -> dict[str, float]:
        """Score each new batch with the training cells alone."""
        batches = self.sample.batches
        reference = self._some(trains, _REFERENCE_CELLS)
        new = self._some(is_new, _QUERY_CELLS)
        if not (len(reference) and len(new)):
            return {}
        mixing = []
        for batch in np.unique(batches[new]):
            cells = np.r_[reference, new[batches[new] == batch]]
            is_query = np.arange(len(cells)) >= len(reference)
            neighbors = nearest_neighbors(embedding[cells], scores.N_NEIGHBORS, cells=is_query)
            mixing.append(scores.mixing(neighbors, is_query * 1, self._codes(cells), is_query))
        return {
            "mixing": np.nan if np.isnan(mixing).all() else float(np.nanmean(mixing)),
            **self._transfer(embedding, [(reference, new)]),
        }

    def on_known_batches(
        self, embedding: Array, trains: Array, is_held_out: Array
    ) -> dict[str, float]:
        """Score the held-out cells of the training batches, among the other cells."""
        cells = self._some(trains | is_held_out, _REFERENCE_CELLS + _QUERY_CELLS)
        is_query, batches = is_held_out[cells], self.sample.batches[cells]
        if not is_query.any():
            return {}
        neighbors = nearest_neighbors(embedding[cells], scores.N_NEIGHBORS, cells=is_query)
        # Each cell is labelled from other batches than its own.
        folds = list(folds_of(batches)) if len(np.unique(batches)) > 1 else []
        tasks = [(cells[~fold & ~is_query], cells[fold & is_query]) for fold in folds]
        return {
            "mixing": scores.mixing(neighbors, batches, self._codes(cells), is_query),
            **self._transfer(embedding, tasks),
        }

    def _codes(self, cells: Array) -> Array:
        return np.zeros(len(cells), int) if self.labels is None else self.labels[cells]

    def _some(self, chosen: Array, n_cells: int) -> Array:
        rows = np.flatnonzero(chosen if self.labels is None else chosen & (self.labels >= 0))
        rows = rows[pd.factorize(self.sample.batches[rows])[0] < _MOST_BATCHES]  # they are shuffled
        return sample(rows, self.sample.batches, n_cells)

    def _transfer(self, embedding: Array, tasks: list[tuple[Array, Array]]) -> dict[str, float]:
        """Return the classifier's macro F1, given pairs of cells to train on and cells to label."""
        if (labels := self.labels) is None:
            return {}
        predicted = np.full(len(labels), -1)
        for trains, tests in tasks:
            sizes = np.bincount(labels[trains], minlength=labels.max() + 1)
            if len(tests := tests[sizes[labels[tests]] >= scores.FEWEST_FOR_F1]):
                classifier = self._classifier(embedding, trains)
                predicted[tests] = classifier.predict(embedding[tests], self.sample.cells[tests])
        return {"transfer": scores.macro_f1(labels[predicted >= 0], predicted[predicted >= 0])}

    def _classifier(self, embedding: Array, rows: Array) -> Classifier:
        codes = self._codes(rows)
        if (key := rows.tobytes()) not in self._gene_models:
            self._gene_models[key] = gene_model(self.sample.cells[rows], codes)
        return Classifier.train(embedding[rows], codes, self._gene_models[key])


def split_cells(batches: Batches, holdout: float, n_folds: int, rng: np.random.Generator) -> Array:
    """Put a share of each batch in `HELD_OUT_FOLD`, and deal the rest into folds after it."""
    check_number("holdout", holdout, 0, 1)
    if holdout == 1:
        raise ValueError("`holdout=1` would leave no cells to train on. Use a share below 1.")
    sizes = np.bincount(batches.codes)
    # At least one cell to score on, as long as two remain to train on.
    n_held = np.minimum(
        np.maximum(np.round(holdout * sizes), holdout > 0), np.maximum(sizes - 2, 0)
    )
    ranks = shuffled_ranks(batches.codes, rng)
    return np.where(ranks < n_held[batches.codes], HELD_OUT_FOLD, 1 + ranks % n_folds)


def split_batches(
    labels: Array,
    n_splits: int,
    n_train: int | None,
    test_batches: Iterable[Any] | str | None,
    rng: np.random.Generator,
    varies: Array,
) -> Array:
    """Return splits × batches, true where a batch trains.

    Random splits deal out only the batches that `varies` flags. The rest always train, where
    they are left out of the worst case, as in any fit.
    """
    if len(labels) < 2:
        raise ValueError(
            "There is only one batch, so none can be held out. Use a key with two or more."
        )
    dealt = np.flatnonzero(varies)
    if len(dealt) < 2:
        raise ValueError(
            f"{'Only one' if len(dealt) else 'No'} batch has any variance in the fitted genes, and "
            "two are needed. Check the batch key, the layer and the gene mask."
        )
    if test_batches is not None:
        if n_train is not None:
            raise ValueError("`test_batches` fixes the split, so leave `n_train` out.")
        return _named_split(labels, test_batches)[None]
    check_count("n_splits", n_splits)
    if n_train is None and len(dealt) == 2:
        # Trained on one batch, every method is the same PCA. So only cells are held out.
        return np.ones((1, len(labels)), bool)
    n_train = round(2 * len(dealt) / 3) if n_train is None else n_train
    check_count("n_train", n_train)
    if n_train >= len(dealt):
        raise ValueError(
            f"`n_train` is {n_train}, but {len(dealt)} usable batches allow at most "
            f"{len(dealt) - 1}."
        )
    splits = np.ones((n_splits, len(labels)), bool)
    splits[:, dealt] = [rng.permutation(len(dealt)) < n_train for _ in range(n_splits)]
    return splits


def _named_split(labels: Array, test_batches: Any) -> Array:
    is_one = isinstance(test_batches, str) or not isinstance(test_batches, Iterable)
    names = {label_text(name) for name in ([test_batches] if is_one else test_batches)}
    if unknown := sorted(names - set(labels)):
        raise ValueError(
            f"`test_batches` names unknown batches: {listing(unknown)}. "
            f"The batches are: {listing(labels, 30)}."
        )
    if len(names) in {0, len(labels)}:
        raise ValueError("`test_batches` must name at least one batch, and leave one to train on.")
    return np.array([label not in names for label in labels])
