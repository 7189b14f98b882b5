"""Fitting every method to one split, and scoring it on what was held out."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._types import Array
from ..moments.standardization import Standardization
from ..moments.statistics import Statistics
from .fit import fit_training
from .options import FitOptions
from .splits import HELD_OUT_FOLD
from .training import Training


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

    @cached_property
    def batch_varies(self) -> Array:
        """Which batches can be scored: one without variance would be the worst for all alike."""
        everything = np.ones(len(self.statistics.counts), bool)
        return Standardization.estimate(
            self.statistics, everything, "none", scale=False
        ).batch_varies

    def operator_norms(self, splits: Array) -> dict[str, float]:
        """Find the largest operator norm of any batch, in each method's units.

        One divisor serves all splits, so it is centred and scaled by the cells that train in any.
        """
        batch = self.statistics.batch
        groups = splits.any(axis=0)[batch] & (self.statistics.fold != HELD_OUT_FOLD)
        by_units = {options.units: options for options in self.methods.values()}
        norms = {}
        for units, options in by_units.items():
            training = Training(self.statistics, groups, options, None, 1)
            norms[units] = training.moments_of(self.batch_varies[batch]).top_sums(1).max()
        return {method: norms[options.units] for method, options in self.methods.items()}

    def score(self, operator_norms: Mapping[str, float], trains: Array) -> SplitScores:
        """Score the split in which the batches flagged by `trains` are trained on."""
        statistics = self.statistics
        in_split, is_held_out = trains[statistics.batch], statistics.fold == HELD_OUT_FOLD
        groups = in_split & ~is_held_out
        settings = {
            "in_dist": in_split & is_held_out if (in_split & is_held_out).any() else groups,
            "out_dist": ~in_split,
        }
        trainings: dict[object, Training] = {}
        scorers: dict[object, _Scorer] = {}
        rows, n_unconverged = [], 0
        for method, options in self.methods.items():
            prior = options.prior_weights(self.labels)
            for k in self.n_comps:
                # Methods that share a standardization start from the same ordinary PCA.
                training = trainings.setdefault(
                    (options.units, k, None if prior is None else tuple(prior)),
                    Training(statistics, groups, options, prior, k),
                )
                if options.units not in scorers:
                    scorers[options.units] = _Scorer(training, settings, self)
                fit = fit_training(training, options, show=False)
                n_unconverged += not fit.result.converged
                rows += [
                    {"method": method, "n_comps": k, **row}
                    for row in scorers[options.units].rows(fit.components, operator_norms[method])
                ]
        return SplitScores(rows, n_unconverged)


class _Scorer:
    """The held-out second moments of one split, in one training standardization."""

    def __init__(
        self, training: Training, settings: Mapping[str, Array], protocol: Protocol
    ) -> None:
        scorable = protocol.batch_varies[training.statistics.batch]
        self._labels, self._moments = protocol.labels, {}
        for setting, groups in settings.items():
            usable = groups & scorable
            self._moments[setting] = training.moments_of(usable if usable.any() else groups)

    def rows(self, components: Array, operator_norm: float) -> Iterator[dict[str, Any]]:
        for setting, moments in self._moments.items():
            explained = moments.variance_along(components).sum(axis=1)
            shares = explained / np.where(moments.traces > 0, moments.traces, 1.0)
            yield {
                "setting": setting,
                "worst_batch": self._labels[moments.batches[explained.argmin()]],
                "explained_variance": explained.min(),
                "scaled": explained.min() / operator_norm,
                "explained_variance_ratio": shares.min(),
            }
