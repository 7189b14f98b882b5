"""Fitting every method to one split, and scoring it on what was held out."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._types import Array
from ..fitting.fit import Fit, fit_training
from ..fitting.options import FitOptions
from ..fitting.training import Training
from ..integration.design import Design
from ..integration.learning import Integration
from ..moments.standardization import Standardization
from ..moments.statistics import Statistics
from .held_out_cells import CellScorer
from .splits import HELD_OUT_FOLD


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
        return Standardization.estimate(
            self.statistics, everything, "none", scale=False
        ).batch_varies

    def operator_norms(self, splits: Array) -> dict[str, float]:
        """Find the largest operator norm of any batch, in each method's units.

        One divisor serves all splits, so it is centred and scaled by the cells that train in any.
        """
        batch = self.statistics.batch
        groups = splits.any(axis=0)[batch] & (self.statistics.fold != HELD_OUT_FOLD)
        plain = {name: each.without_filter for name, each in self.methods.items()}
        by_units = {options.units: options for options in plain.values()}
        norms = {}
        for units, options in by_units.items():
            training = Training(self.statistics, groups, options, None, 1)
            norms[units] = training.moments_of(self.batch_varies[batch]).top_sums(1).max()
        return {method: norms[options.units] for method, options in plain.items()}

    def score(self, operator_norms: Mapping[str, float], trains: Array) -> SplitScores:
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
        scorers: dict[object, _Scorer] = {}
        integrations: dict[object, Integration | None] = {}
        rows, n_unconverged = [], 0
        for method, options in self.methods.items():
            prior, units = options.prior_weights(self.labels), options.units
            for k in self.n_comps:
                # Methods that share their units share a filter, and start from the same PCA.
                training = trainings.setdefault(
                    (units, k, None if prior is None else tuple(prior)),
                    Training(statistics, groups, options, prior, k, integrations.get(units)),
                )
                if units not in scorers:
                    integrations[units] = self._integrate(training, self.designs[method])
                    scorers[units] = _Scorer(training, settings, self)
                fit = fit_training(training, options, show=False)
                n_unconverged += not fit.result.converged
                own = list(scorers[units].rows(fit.components, operator_norms[method]))
                own[-1] |= self._cell_scores(fit, groups, settings)
                rows += [{"method": method, "n_comps": k, **row} for row in own]
        return SplitScores(rows, n_unconverged)

    def _integrate(self, training: Training, design: Design) -> Integration | None:
        """Learn the filter, if the method has one, from the training cells alone."""
        if training.options.strength and self.cells is not None:
            training.integrate(
                self.cells.sample.subset(training.groups[self.sample_groups]), design
            )
        return training.integration

    def _cell_scores(
        self, fit: Fit, groups: Array, settings: Mapping[str, Array]
    ) -> dict[str, float]:
        """Score the held-out batches, or where there are none, the held-out cells."""
        if self.cells is None:
            return {}
        trains = groups[self.sample_groups]
        if "out_dist" in settings:
            return self.cells.on_new_batches(fit, trains, settings["out_dist"][self.sample_groups])
        return self.cells.on_known_batches(fit, trains, settings["in_dist"][self.sample_groups])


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
            explained = moments.variance_in(components)
            shares = explained / np.where(moments.traces > 0, moments.traces, 1.0)
            yield {
                "setting": setting,
                "worst_batch": self._labels[moments.batches[explained.argmin()]],
                "explained_variance": explained.min(),
                "scaled": explained.min() / operator_norm,
                "explained_variance_ratio": shares.min(),
            }
