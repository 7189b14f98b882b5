"""Some groups of cells chosen for training: what is fitted to them, and how others score."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from .._types import Array
from ..core.workspace import Workspace
from ..integration.design import Design
from ..integration.learning import Integration, learn
from ..moments.batch_filter import BatchFilter
from ..moments.batch_moments import BatchMoments
from ..moments.sample import Sample
from ..moments.standardization import Standardization
from ..moments.statistics import Statistics
from .options import FitOptions


class NoVarianceError(ValueError):
    """No batch has two cells that differ."""


@dataclass
class Training:
    """Reads only the `units` of its options, so objectives can share it."""

    statistics: Statistics
    groups: Array
    options: FitOptions
    prior: Array | None
    k: int
    integration: Integration | None = None
    _workspaces: dict[bool, tuple[BatchMoments, Workspace]] = field(default_factory=dict)

    @cached_property
    def standardization(self) -> Standardization:
        """The centring and scaling."""
        return Standardization.estimate(
            self.statistics, self.groups, self.options.center, self.options.scale
        )

    def integrate(self, sample: Sample, design: Design | None = None) -> None:
        """Learn the batch filter from a sample of the training cells, before anything is solved."""
        own = (design or Design())[sample.rows]
        self.integration = learn(sample, self.standardization, self.options.strength, own)

    @property
    def batch_filter(self) -> BatchFilter:
        """The filter that follows the centring and scaling."""
        if self.integration is None:
            return BatchFilter.identity(len(self.standardization.scale))
        return self.integration.filter

    @cached_property
    def left_out(self) -> Array:
        """The training batches with one cell or no variance, which would be the worst for any P."""
        present = self.statistics.batch_counts(self.groups) > 0
        return np.flatnonzero(present & ~self.standardization.batch_varies)

    def moments_of(self, groups: Array) -> BatchMoments:
        """Return the second moments of any groups over all genes, in the training cells' units."""
        return self._moments(groups, np.arange(len(self.standardization.scale)))

    def _moments(self, groups: Array, genes: Array) -> BatchMoments:
        return BatchMoments(
            self.statistics,
            self.standardization,
            groups,
            genes,
            normalize=self.options.normalize,
            batch_filter=self.batch_filter,
        )

    def workspace(self, objective: str) -> tuple[BatchMoments, Workspace]:
        """Pose the problem. Ordinary PCA has no worst case, so it leaves no batch out."""
        leaves_out = objective != "pooled" and len(self.left_out) > 0
        if leaves_out not in self._workspaces:
            groups = self.groups & ~(leaves_out & np.isin(self.statistics.batch, self.left_out))
            if not (groups.any() and self.standardization.is_informative.any()):
                raise NoVarianceError(
                    "No batch has any variance in the fitted genes: each has one cell, or "
                    "identical cells. Check the batch key, the layer and the gene mask."
                )
            # Constant genes get exactly zero loadings, unless k needs them as spare dimensions.
            constant = ~self.standardization.is_informative
            n_spare = self.k - self.standardization.is_informative.sum()
            moments = self._moments(
                groups, np.flatnonzero(~constant | (constant.cumsum() <= n_spare))
            )
            prior = moments.n_cells if self.prior is None else self.prior[moments.batches]
            prior = prior if prior.any() else moments.n_cells
            self._workspaces[leaves_out] = moments, Workspace(moments, prior / prior.sum(), self.k)
        return self._workspaces[leaves_out]
