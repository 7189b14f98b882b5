"""`StablePCA`, the scikit-learn transformer."""

from __future__ import annotations

import re
import sys
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
import sklearn
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils import Tags, check_array
from sklearn.utils.validation import check_is_fitted, validate_data

from . import _messages
from ._cells.columns import Batches, refuse_too_many
from ._cells.design import Design, design_of
from ._checks import listing
from ._diagnosis import fit_findings
from ._types import Array, Centering, Objective, Order, SolverName
from .fitting.fit import Fit, fit_all_cells
from .fitting.options import (
    DESIGN_OPTIONS,
    FitOptions,
    Prior,
    Shrinkage,
    resolve_n_comps,
)
from .mapping.projection import batch_centers
from .moments.batch_moments import BatchMoments
from .moments.embedding import embed
from .moments.intact import check_intact
from .moments.sources import Source, open_source
from .moments.statistics import Standardization, collect_diagonal
from .preprocessing.inspection import Inspection
from .preprocessing.scale import FEWEST_GENES

_PASS_GROUPS = (
    "Pass `groups`; in a Pipeline or a search, that needs "
    "`sklearn.set_config(enable_metadata_routing=True)`."
)


class StablePCA(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """Find the subspace that explains the most variance in the worst group.

    This is :func:`stablepca.tl.stable_pca` for a matrix, dense or sparse, with the batches
    passed as `groups`. Without `groups` it is ordinary PCA. Every method requests `groups` by
    default, so they arrive once scikit-learn's metadata routing is enabled.

    Parameters
    ----------
    n_components
        The number of components. By default 50, or fewer if the data are smaller.
    objective, center, scale, normalize, prior, shrinkage, radius, solver, tol, max_iter, order
        As in :func:`stablepca.tl.stable_pca`, with groups for batches and features for genes.
    integrate
        Mix the groups, as in that function. `transform` stays one linear map, as with
        `align=False` there.

    Attributes
    ----------
    components_ : ndarray of shape (n_components, n_features)
        What the centred and scaled samples are multiplied by. The rows are orthonormal, unless
        `integrate` has folded its filter and its weights into them.
    explained_variance_, explained_variance_ratio_, singular_values_ : ndarray
        As in :class:`sklearn.decomposition.PCA`, but under the worst-case mixture. With
        `integrate`, they are those of the components before these are weighed.
    noise_variance_ : float
        The mean variance of the remaining dimensions, under the same mixture.
    mean_, scale_ : ndarray of shape (n_features,)
        What is subtracted from each feature, and what it is then divided by.
    groups_ : ndarray of shape (n_groups,)
        The labels, as strings, in the order of the next three attributes.
    weights_ : ndarray of shape (n_groups,)
        The worst-case mixture.
    group_variance_ : ndarray of shape (n_groups, n_components)
        Each component's variance in each group.
    group_centers_ : ndarray of shape (n_groups, n_features)
        What is subtracted from each group. It differs from `mean_` only with `center="batch"`.
    counterpart_share_ : ndarray of shape (n_groups,)
        With `integrate`, the share of each group's samples that have similar ones in others.
    family_ : ndarray of shape (n_groups,)
        With `integrate`, a number for each group. Groups with different numbers were left apart.
    filter_directions_, filter_factors_ : ndarray
        With `integrate`, the directions that are damped, as rows, and what each is multiplied by.
    shrinkage_ : float
        The shrinkage that was used.
    value_, upper_bound_, gap_, tau_, eigengap_, converged_
        The certificate, as in :class:`stablepca.Result`.
    n_components_, n_samples_, n_features_in_, n_iter_ : int
        The sizes, and the solver's iterations.
    feature_names_in_ : ndarray of shape (n_features,)
        The column names, if X had any.

    Examples
    --------
    >>> import stablepca as spc
    >>> adata = spc.datasets.simulate_shared_subspace(4)
    >>> X, groups = adata.X, adata.obs["batch"]
    >>> stable = spc.StablePCA(3).fit(X, groups=groups)
    >>> stable.transform(X).shape
    (8000, 3)
    >>> stable.score(X, groups=groups) > spc.StablePCA(3).fit(X).score(X, groups=groups)
    True
    """

    __metadata_request__fit: ClassVar = {"groups": True, "conditions": True, "guides": True}
    # Before scikit-learn 1.10, `Pipeline.score` routes `sample_weight=None`, and fails unless some
    # step has heard of it. Real weights are still refused.
    __metadata_request__score: ClassVar = {"groups": True, "sample_weight": None}
    __metadata_request__transform: ClassVar = {"groups": True}
    __metadata_request__inverse_transform: ClassVar = {"groups": True}

    def __init__(
        self,
        n_components: int | None = None,
        *,
        objective: Objective | None = None,
        center: Centering = "global",
        scale: bool | None = None,
        normalize: bool = False,
        prior: Prior = None,
        shrinkage: Shrinkage | None = None,
        radius: float | None = None,
        solver: SolverName = "mirror_prox",
        tol: float = 1e-4,
        max_iter: int | None = None,
        integrate: bool | float = False,
        order: Order = "variance",
    ) -> None:
        self.n_components = n_components
        self.objective = objective
        self.center = center
        self.scale = scale
        self.normalize = normalize
        self.prior = prior
        self.shrinkage = shrinkage
        self.radius = radius
        self.solver = solver
        self.tol = tol
        self.max_iter = max_iter
        self.integrate = integrate
        self.order = order

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Older pickles were made before these parameters existed.
        super().__setstate__({"integrate": False, "order": "variance", **state})

    def fit(
        self,
        X: Any,
        y: object = None,
        *,
        groups: ArrayLike | None = None,
        conditions: ArrayLike | None = None,
        guides: ArrayLike | None = None,
    ) -> Self:
        """Fit the components.

        Parameters
        ----------
        X
            Samples × features, dense or sparse. It is never changed.
        y
            Ignored.
        groups
            One label per sample. Without them, this is ordinary PCA.
        conditions, guides
            With `integrate`, one label per sample: the values of the columns that `condition_key`
            and `guide_key` name in :func:`stablepca.tl.stable_pca`. Without `integrate` they are
            refused, unless metadata routing is on, which sends them to every candidate.

        Returns
        -------
        StablePCA
            The fitted estimator.
        """
        earlier = vars(self).copy()
        try:
            if groups is None:
                _warn_of_groups_given_as_y(y)
            self._fit(X, groups, conditions=conditions, guides=guides)
        except BaseException:
            # Validation has already recorded the new features, which an earlier fit would belie.
            self.__dict__ = earlier
            raise
        return self

    def fit_transform(
        self,
        X: Any,
        y: object = None,
        *,
        groups: ArrayLike | None = None,
        conditions: ArrayLike | None = None,
        guides: ArrayLike | None = None,
    ) -> Array:
        """Fit, and embed the same samples. The parameters are those of :meth:`fit`."""
        # Only those that were given, since a subclass's `fit` may take no others.
        design = {"conditions": conditions, "guides": guides}
        self.fit(X, y, groups=groups, **{n: each for n, each in design.items() if each is not None})
        return self.transform(X, groups=groups)

    def transform(self, X: Any, *, groups: ArrayLike | None = None) -> Array:
        """Embed samples.

        Parameters
        ----------
        X
            Samples × features, dense or sparse.
        groups
            Needed only with `center="batch"`. A group seen in the fit is centred on its fitted
            mean, and a new group on its own mean.

        Returns
        -------
        numpy.ndarray
            Samples × components: float32 if X is, and otherwise float64.
        """
        check_is_fitted(self)
        source, dtype = self._open(X, reset=False)
        batches = _read_groups(groups if self._by_group else None, source.shape[0])
        centers = self._centers(source, batches, has_groups=groups is not None)
        projection = (self.components_ / self.scale_).T
        return embed(source, batches.codes, centers, projection, dtype, self._feature_names)

    def inverse_transform(self, X: ArrayLike, *, groups: ArrayLike | None = None) -> Array:
        """Map coordinates back to the features.

        After an integrated fit, the result is the sample nearest the mean that has these
        coordinates. It is not corrected expression.

        Parameters
        ----------
        X
            Samples × components.
        groups
            Needed only with `center="batch"`. A group seen in the fit gets its fitted mean back,
            and a new group gets `mean_`.

        Returns
        -------
        numpy.ndarray
            Samples × features, dense.
        """
        check_is_fitted(self)
        coordinates = check_array(X, dtype=[np.float64, np.float32], estimator=self)
        if coordinates.shape[1] != self.n_components_:
            raise ValueError(
                f"X has {coordinates.shape[1]} columns, but there are {self.n_components_} "
                "components. Pass the output of `transform`."
            )
        batches = _read_groups(groups if self._by_group else None, len(coordinates))
        fitted = self._fitted_centers(has_groups=groups is not None) or {}
        centers = np.array([fitted.get(label, self.mean_) for label in batches.labels])
        rows = np.linalg.pinv(self.components_.T) if self._options.strength else self.components_
        restored = coordinates @ (rows * self.scale_) + centers[batches.codes]
        return restored.astype(coordinates.dtype, copy=False)

    def score(self, X: Any, y: object = None, *, groups: ArrayLike | None = None) -> float:
        """Return the explained variance of the worst group. Higher is better.

        As in the fit, a group with one sample or no variance is left out.

        Parameters
        ----------
        X, y
            As for :meth:`fit`.
        groups
            One label per sample. Without them, all samples are one group.

        Returns
        -------
        float
            The least, over the groups, of the mean squared length of the embedded samples. With
            `normalize=True`, each is a share of that group's total variance.
        """
        check_is_fitted(self)
        source, _ = self._open(X, reset=False)
        batches = _read_groups(groups, source.shape[0])
        statistics = collect_diagonal(source, batches.codes, self._feature_names)
        everything = np.ones(len(batches), bool)
        centers = self._centers(source, batches, has_groups=groups is not None)
        own = Standardization.estimate(statistics, everything, "none", "none")
        moments = BatchMoments(
            statistics,
            replace(own, mean=self.mean_, scale=self.scale_, centers=centers),
            own.batch_varies if own.batch_varies.any() else everything,
            np.arange(source.shape[1]),
            normalize=self._options.normalize,
        )
        return float(moments.variance_along(self.components_.T).sum(axis=1).min())

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    @property
    def _n_features_out(self) -> int:
        return self.n_components_

    @property
    def _feature_names(self) -> Array:
        return getattr(self, "feature_names_in_", np.arange(self.n_features_in_))

    def _fit(self, X: Any, groups: ArrayLike | None, **columns: ArrayLike | None) -> None:
        shared = FitOptions.__dataclass_fields__.keys() - DESIGN_OPTIONS
        options = FitOptions(**{name: getattr(self, name) for name in shared})
        source, _ = self._open(X, reset=True)
        batches = _read_groups(groups, source.shape[0])
        design = _read_design(columns, source.shape[0], options.strength > 0 and groups is not None)
        for what, applies in ("radius", options.radius), ("samples", design.conditions is not None):
            if applies:
                refuse_too_many(["groups"], len(batches), what)
        k = resolve_n_comps(self.n_components, *source.shape, name="n_components")
        if groups is None:
            _warn_of_idle_options(options)
            options = replace(
                options, objective="pooled", prior=None, solver="mirror_prox", integrate=False
            )
        found = None
        if groups is not None and source.shape[1] >= FEWEST_GENES:  # or it is no expression
            found = Inspection.of_source(source, batches.codes)
        if found and options.strength:
            found.refuse_counts("a batch effect")
        fit = fit_all_cells(source, batches, self._feature_names, k, options, design)
        guide_key = None if design.guides is None else "guides"
        names = {"batch_key": "groups", "guide_key": guide_key, "dtype": "float64"}
        record = fit.record(batches.labels, self._feature_names, options, **names)
        if groups is not None:
            _messages.tell(fit_findings(replace(record, input=found.scale if found else None)))
        self._options, self.groups_ = options, batches.labels
        self._by_group = options.center == "batch" and groups is not None
        self._keep(fit)
        self.explained_variance_ratio_ = record.variance_ratio

    def _keep(self, fit: Fit) -> None:
        result, n = fit.result, int(fit.n_cells.sum())
        self.components_ = np.ascontiguousarray(fit.loadings.T)
        self.n_components_, self.n_samples_ = len(self.components_), n
        self.mean_, self.scale_ = fit.standardization.mean, fit.standardization.scale
        self.group_centers_ = np.array(fit.standardization.centers)
        self.weights_, self.group_variance_ = fit.weights, fit.batch_variance
        self.shrinkage_ = fit.shrinkage
        for name in ("counterpart_share_", "family_", "filter_directions_", "filter_factors_"):
            self.__dict__.pop(name, None)  # left by an earlier fit
        if (integration := fit.integration) is not None:
            self.counterpart_share_ = integration.counterpart_share
            self.family_ = integration.family
            self.filter_directions_ = integration.directions.T
            self.filter_factors_ = integration.factors

        # scikit-learn divides variances by n − 1, where the objective divides by n.
        variance, unbiased = np.maximum(result.variance, 0), n / (n - 1)
        self.explained_variance_ = variance * unbiased
        self.singular_values_ = np.sqrt(variance * n)
        rest = max(float(fit.weights @ fit.batch_total_variance - variance.sum()), 0.0)
        n_rest = min(n, self.n_features_in_) - self.n_components_
        self.noise_variance_ = rest * unbiased / n_rest if n_rest else 0.0

        self.value_, self.upper_bound_ = result.value, result.upper_bound
        self.gap_, self.tau_, self.eigengap_ = result.gap, result.tau, result.eigengap
        # The eigendecomposition that settles ordinary PCA is one iteration to scikit-learn.
        self.converged_, self.n_iter_ = result.converged, max(result.n_iter, 1)

    def _open(self, X: Any, *, reset: bool) -> tuple[Source, type]:
        """Validate X, and return it as a source, with the dtype of its embedding."""
        # NumPy would read an AnnData as a nested list, for minutes. anndata is slow to import.
        if (anndata := sys.modules.get("anndata")) and isinstance(X, anndata.AnnData):
            raise TypeError(
                "StablePCA takes a matrix, not an AnnData. Pass `adata.X`, or use "
                "`stablepca.tl.stable_pca`."
            )
        check_intact(X)
        X = validate_data(
            self, X, reset=reset, accept_sparse=["csr", "csc"], ensure_min_samples=1 + reset
        )
        dtype = np.float32 if X.dtype == np.float32 else np.float64
        return open_source(X, np.arange(X.shape[1])), dtype

    def _centers(self, source: Source, batches: Batches, *, has_groups: bool) -> Array:
        if (fitted := self._fitted_centers(has_groups=has_groups)) is None:
            return np.tile(self.mean_, (len(batches), 1))
        return batch_centers(source, batches, self._feature_names, fitted=fitted)

    def _fitted_centers(self, *, has_groups: bool) -> dict[str, Array] | None:
        """Return the centres of the fitted groups, unless all samples get the overall mean."""
        if self._by_group and has_groups:
            return dict(zip(self.groups_, self.group_centers_, strict=True))
        if self._by_group and len(self.groups_) > 1:
            _messages.warn(
                "The fit centred each group on its own mean, but no `groups` were passed, so "
                f"the overall mean stands in and shifts between groups remain. {_PASS_GROUPS}"
            )
        return None


def _warn_of_groups_given_as_y(y: object) -> None:
    """Catch `fit(X, obs["batch"])` by the column's name, since a true target is no mistake."""
    name = getattr(y, "name", None)
    if isinstance(name, str) and re.search("batch|donor|groups|sample", name, re.IGNORECASE):
        _messages.warn(
            f"{name!r} was passed as `y`, which is ignored, so this is ordinary PCA. "
            "If it holds the batches, pass it as `groups=`."
        )


def _warn_of_idle_options(options: FitOptions) -> None:
    """Catch a search over these options whose groups never arrived, which tunes nothing."""
    is_set = {
        "objective": options.objective not in (None, "stable"),
        "prior": options.prior is not None,
        "shrinkage": options.shrinkage not in (None, 0),
        "radius": options.radius is not None,
    }
    idle = [name for name in is_set if is_set[name] and options.objective != "pooled"]
    idle += ["integrate"] * bool(options.strength)
    if idle:
        _messages.warn(
            f"No `groups` were passed, so this is ordinary PCA, whatever the value of "
            f"{listing(idle)}. {_PASS_GROUPS}"
        )


def _read_groups(groups: Any, n_samples: int) -> Batches:
    if groups is None:
        return Batches.single(n_samples)
    return Batches.checked({"groups": _one_per_sample("groups", groups, n_samples)})


def _read_design(columns: dict[str, Any], n_samples: int, integrates: bool) -> Design:
    given = {name: each for name, each in columns.items() if each is not None}
    if not integrates:
        # A search routes the same metadata to every candidate, also to those that do not mix.
        if given and not sklearn.get_config()["enable_metadata_routing"]:
            name = next(iter(given))
            raise ValueError(
                f"`{name}` steer how groups are mixed, and this fit does not mix any. Set "
                f"`integrate=True` and pass `groups`, or leave `{name}` out."
            )
        return Design()
    read = {name: {name: _one_per_sample(name, each, n_samples)} for name, each in given.items()}
    return design_of(read.get("conditions", {}), read.get("guides", {}), {})


def _one_per_sample(name: str, labels: Any, n_samples: int) -> Any:
    if not hasattr(labels, "shape"):
        labels = np.asarray(labels, dtype=object)  # NumPy would turn NaN among strings into "nan"
    if labels.shape == (n_samples, 1):
        labels = np.asarray(labels)[:, 0]
    if labels.shape != (n_samples,):
        raise ValueError(
            f"`{name}` has the shape {labels.shape}, but X has {n_samples:,} samples. "
            "Pass one label per sample."
        )
    return labels
