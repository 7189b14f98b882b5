import pickle
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
import pytest
import sklearn
from anndata import AnnData
from numpy.testing import assert_allclose, assert_array_equal
from reference import Problem, dense
from scipy import sparse
from sklearn.base import clone
from sklearn.decomposition import PCA
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MaxAbsScaler, StandardScaler
from sklearn.utils import estimator_checks
from sklearn.utils.validation import validate_data
from tissue import sample

import stablepca as spc
from stablepca import StablePCA


def slow(*cases):
    return [pytest.param(each, marks=pytest.mark.slow) for each in cases]


@pytest.fixture
def groups():
    return np.random.default_rng(0).permutation(np.repeat(list("abcd"), [150, 60, 90, 120]))


@pytest.fixture
def X(groups):
    rng = np.random.default_rng(1)
    X = rng.normal(size=(len(groups), 10)) * np.linspace(3, 0.5, 10)
    for label in "abcd":
        X[groups == label] *= rng.uniform(0.6, 1.4, 10)
        X[groups == label] += rng.normal(size=10)
    return X


@pytest.fixture
def routing():
    with sklearn.config_context(enable_metadata_routing=True):
        yield


def worst_variance(coordinates, groups):
    return pd.Series((coordinates**2).sum(axis=1)).groupby(groups).mean().min()


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning", "ignore:No `groups`")
@pytest.mark.parametrize(
    "options", [{}, *slow({"center": "batch", "scale": True, "shrinkage": "auto"})]
)
def test_check_estimator(options):
    estimator_checks.check_estimator(StablePCA(**options))


class Grouped(StablePCA):
    """Deals the samples to two groups, which scikit-learn's checks never pass."""

    def fit(self, X, y=None, *, groups=None):
        cells = dense(validate_data(StablePCA(), X, accept_sparse="csr", ensure_min_samples=2))
        groups = np.arange(len(cells)) % 2
        super().fit(X, y, groups=groups if len(cells) > 3 else None)
        if len(cells) > 3 and not self.integrate:
            problem = Problem.of(cells, groups, self.groups_, self.n_components_)
            # With two groups, rounding to components loses nothing.
            assert problem.gap(self.components_.T, self.weights_) < 2 * self.tol
        return self


@pytest.mark.filterwarnings("ignore")  # the checks' data are tiny
@pytest.mark.parametrize("options", [{}, {"integrate": True, "order": "worst_case"}])
@pytest.mark.slow
def test_check_estimator_with_groups(options):
    estimator_checks.check_estimator(Grouped(**options))


@pytest.mark.parametrize("solver", [*slow("mirror_prox"), "newton"])
def test_it_finds_an_optimum_that_is_known(solver):
    # Each group varies along its own axis, by 9 and by 1. PCA takes the first and leaves the second
    # group nothing. The best direction has cos² = 0.1, and gives each 0.9.
    X, groups = np.array([[3.0, 0], [-3, 0], [0, 1], [0, -1]]).repeat(50, 0), np.arange(200) // 100
    X[100:] = X[100:] @ [[1, 0], [1e-3, 1]]  # exact axes would tie two directions
    model = StablePCA(1, solver=solver, tol=1e-7).fit(X, groups=groups)
    assert_allclose(model.components_**2, [[0.1, 0.9]], atol=1e-3)
    assert_allclose(model.weights_, [0.1, 0.9], atol=1e-3)
    assert model.score(X, groups=groups) == pytest.approx(0.9, abs=1e-3)


@pytest.mark.filterwarnings("ignore:X (has|does not have valid) feature names")
@pytest.mark.parametrize(
    "check",
    [
        "check_dataframe_column_names_consistency",
        "check_get_feature_names_out_error",
        "check_global_output_transform_pandas",
        "check_set_output_transform",
        "check_set_output_transform_pandas",
        "check_transformer_get_feature_names_out",
        "check_transformer_get_feature_names_out_pandas",
    ],
)
def test_checks_that_check_estimator_omits(check):
    getattr(estimator_checks, check)("StablePCA", StablePCA(2))


@pytest.mark.usefixtures("silence")
@pytest.mark.parametrize("container", [np.asarray, sparse.csr_matrix, sparse.coo_array])
@pytest.mark.parametrize("options", [{}, {"objective": "pooled", "prior": {"a": 1}}])
def test_without_groups_it_is_pca_and_silent(X, container, options):
    counts = np.abs(X * 3).astype(int)
    ours, theirs = StablePCA(4, **options).fit(container(counts)), PCA(4).fit(counts)
    for name in (
        "components_",
        "explained_variance_",
        "explained_variance_ratio_",
        "singular_values_",
        "noise_variance_",
        "mean_",
        "n_components_",
        "n_samples_",
    ):
        assert_allclose(getattr(ours, name), getattr(theirs, name), atol=1e-8, err_msg=name)
    coordinates = theirs.transform(counts)
    assert_allclose(ours.transform(container(counts)), coordinates, atol=1e-8)
    assert_allclose(ours.inverse_transform(coordinates), theirs.inverse_transform(coordinates))


def test_without_groups_any_objective_is_pca(X):
    with pytest.warns(UserWarning, match="ordinary PCA.*'objective', 'prior'"):
        ours = StablePCA(4, objective="fair", prior={"a": 1}).fit_transform(X)
    assert_allclose(ours, PCA(4).fit_transform(X), atol=1e-8)


def test_scale_is_a_standard_scaler(X):
    expected = make_pipeline(StandardScaler(), PCA(3)).fit_transform(X)
    assert_allclose(StablePCA(3, scale=True).fit_transform(X), expected, atol=1e-8)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"integrate": 0.5, "center": "batch", "scale": True},
        *slow(
            {"objective": "fair", "solver": "newton"},
            {"center": "none", "normalize": True},
            {"prior": {"a": 1, "b": 3}, "shrinkage": 0.5},
            {"prior": "uniform", "radius": 0.1},
            {"shrinkage": "auto"},
            {"order": "worst_case"},
        ),
    ],
)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_agrees_with_the_anndata_function(X, groups, options):
    adata = AnnData(X, obs={"batch": groups})
    spc.tl.stable_pca(adata, "batch", 3, dtype="float64", **options)
    model, stored = StablePCA(3, **options), adata.uns["stablepca"]
    assert_allclose(model.fit_transform(X, groups=groups), adata.obsm["X_stablepca"], atol=1e-9)
    assert_array_equal(model.groups_, stored["batches"])
    assert model.shrinkage_ == stored["params"]["shrinkage"]
    for name in ("weights", "value", "upper_bound", "gap", "tau", "eigengap", "converged"):
        assert_allclose(getattr(model, f"{name}_"), stored[name], atol=1e-9, err_msg=name)


def test_the_certificate_follows_from_the_attributes(X, groups):
    model = StablePCA(3).fit(sparse.csc_array(X), groups=groups)
    z = X - X.mean(axis=0)
    moments = np.array([z[groups == g].T @ z[groups == g] / sum(groups == g) for g in "abcd"])
    variance = np.einsum("ki,lij,kj->lk", model.components_, moments, model.components_)
    bound = np.linalg.eigvalsh(np.tensordot(model.weights_, moments, 1))[-3:].sum()
    assert_allclose(model.group_variance_, variance)
    assert_allclose([model.value_, model.upper_bound_], [variance.sum(axis=1).min(), bound])
    assert model.score(X, groups=groups) == pytest.approx(bound, rel=1e-4)
    assert model.value_ > worst_variance(PCA(3).fit_transform(X), groups)


@pytest.fixture(scope="module")
def protocols():
    adata = ad.concat([sample(batch, 150, seed, effect=0.6) for seed, batch in enumerate("abc")])
    return adata.X[:, :80].toarray().astype(float), adata.obs["batch"].to_numpy(str)


def share_between(coordinates, groups):
    means = pd.DataFrame(coordinates).groupby(groups).transform("mean")
    return means.var().sum() / coordinates.var(axis=0, ddof=1).sum()


def test_an_integrated_fit_mixes_the_groups_by_one_linear_map(protocols):
    X, groups = protocols
    model = StablePCA(10, integrate=True, scale=True).fit(sparse.csr_array(X), groups=groups)
    coordinates, z = model.transform(X), (X - X.mean(axis=0)) / X.std(axis=0)
    assert_allclose(coordinates, z @ model.components_.T, atol=1e-8)
    assert_allclose(model.transform(X[:1]), coordinates[:1])
    before = share_between(PCA(10).fit_transform(z), groups)
    assert share_between(coordinates, groups) < before / 4
    assert model.score(X, groups=groups) == pytest.approx(worst_variance(coordinates, groups))
    assert_allclose(model.transform(model.inverse_transform(coordinates)), coordinates, atol=1e-8)
    assert model.counterpart_share_.shape == (3,)

    directions = model.filter_directions_
    damping = np.eye(80) + directions.T * (model.filter_factors_ - 1) @ directions
    components = np.linalg.solve(damping, model.components_.T)
    assert_allclose(components.T @ components, np.eye(10), atol=1e-6)
    problem = Problem.of(z @ damping, groups, model.groups_, 10, shrinkage=model.shrinkage_)
    assert problem.gap(components, model.weights_) == pytest.approx(model.gap_, abs=1e-5)
    assert model.gap_ <= 1e-4

    assert not hasattr(model.set_params(integrate=False).fit(X, groups=groups), "filter_factors_")


def test_integrate_without_groups_warns_and_is_pca(X):
    with pytest.warns(UserWarning, match="ordinary PCA.*'integrate'"):
        ours = StablePCA(4, integrate=True, order="worst_case").fit_transform(X)
    assert_allclose(ours, PCA(4).fit_transform(X), atol=1e-8)


def test_worst_case_order_turns_the_components_within_their_span(X, groups):
    by_variance = StablePCA(6).fit(X, groups=groups)
    model = StablePCA(6, order="worst_case").fit(X, groups=groups)
    first, second = model.components_, by_variance.components_
    assert_allclose(first.T @ first, second.T @ second, atol=1e-9)
    ours, theirs = (worst_variance(m.transform(X)[:, :2], groups) for m in (model, by_variance))
    assert ours > 1.01 * theirs
    assert ours > 0.92 * StablePCA(2).fit(X, groups=groups).value_


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize("number", [1, 2, 3])
def test_pickles_of_earlier_releases_still_work(number):
    """Each file holds fits, and what they returned when they were made. Never write one again."""
    file = Path(__file__).parent / "fixtures" / f"estimator_{number}.pickle"
    kept = pickle.loads(file.read_bytes())
    X, groups = kept["X"], kept["groups"]
    for fit in kept["fits"]:
        model = fit["model"]
        assert_allclose(model.transform(X, groups=groups), fit["transform"], atol=1e-9)
        restored = model.inverse_transform(fit["transform"], groups=groups)
        assert_allclose(restored, fit["inverse_transform"], atol=1e-9)
        assert model.score(X, groups=groups) == pytest.approx(fit["score"])
        assert repr(clone(model)) == repr(model)


@pytest.mark.parametrize("normalize", [False, True])
def test_score_on_new_groups(X, groups, normalize):
    train = np.isin(groups, ["a", "b"])
    model = StablePCA(3, scale=True, normalize=normalize).fit(X[train], groups=groups[train])
    z, labels = (X[~train] - X[train].mean(axis=0)) / X[train].std(axis=0), groups[~train]
    expected = min(
        ((own @ model.components_.T) ** 2).sum() / ((own**2).sum() if normalize else len(own))
        for own in (z[labels == "c"], z[labels == "d"])
    )
    assert model.score(sparse.csr_array(X[~train]), groups=labels) == pytest.approx(expected)


def test_score_leaves_out_a_lone_sample(X, groups):
    model = StablePCA(3).fit(X, groups=groups)
    with_lone = model.score(np.vstack([X, X.mean(axis=0)]), groups=[*groups, "lone"])
    assert with_lone == pytest.approx(model.value_)
    assert model.score(X[:1]) == pytest.approx((model.transform(X[:1]) ** 2).sum())


def test_batch_centring_uses_fitted_means_and_new_groups_own(X, groups):
    train = groups != "d"
    model = StablePCA(3, center="batch").fit(X[train], groups=groups[train])
    centred = X - pd.DataFrame(X).groupby(groups).transform("mean").to_numpy()
    expected = centred @ model.components_.T
    assert_allclose(model.transform(X, groups=groups), expected, atol=1e-9)
    assert model.score(X, groups=groups) == pytest.approx(worst_variance(expected, groups))
    one = np.flatnonzero(groups == "c")[:1]
    assert_allclose(model.transform(X[one], groups=["c"]), expected[one])
    with pytest.warns(UserWarning, match="no `groups` were passed"):
        without = model.transform(X)
    assert_allclose(without, (X - X[train].mean(axis=0)) @ model.components_.T)


@pytest.mark.parametrize("center", ["global", "batch", "none"])
def test_all_components_restore_the_data(X, groups, center):
    model = StablePCA(10, center=center, scale=True)
    coordinates = model.fit_transform(X, groups=groups)
    assert_allclose(model.inverse_transform(coordinates, groups=groups), X, atol=1e-9)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("center", [*slow("global"), "batch"])
@pytest.mark.slow
def test_grid_search_of_the_estimator_alone(X, groups, routing, center):
    model, folds = StablePCA(3, center=center), GroupKFold(2)
    search = GridSearchCV(model, {"shrinkage": [0.5]}, cv=folds, error_score="raise")
    found = search.fit(X, groups=groups).cv_results_["split0_test_score"]
    train, test = next(folds.split(X, groups=groups))
    model.set_params(shrinkage=0.5).fit(X[train], groups=groups[train])
    coordinates = model.transform(X[test], groups=groups[test])
    assert found == pytest.approx(worst_variance(coordinates, groups[test]))


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("center", [*slow("global"), "batch"])
def test_grid_search_routes_groups_through_a_pipeline(X, groups, routing, center):
    grid, folds = [0.0, 1.0], GroupKFold(2)
    pipeline = make_pipeline(MaxAbsScaler(), StablePCA(3, center=center))
    search = GridSearchCV(pipeline, {"stablepca__shrinkage": grid}, cv=folds, error_score="raise")
    search.fit(X, groups=groups)
    for split, (train, test) in enumerate(folds.split(X, groups=groups)):
        scaled = X / np.abs(X[train]).max(axis=0)
        for shrinkage, score in zip(
            grid, search.cv_results_[f"split{split}_test_score"], strict=True
        ):
            model = StablePCA(3, center=center, shrinkage=shrinkage)
            model.fit(scaled[train], groups=groups[train])
            coordinates = model.transform(scaled[test], groups=groups[test])
            assert score == pytest.approx(worst_variance(coordinates, groups[test]), rel=1e-4)
    assert list(search.best_estimator_[-1].groups_) == list("abcd")


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.slow
def test_grid_search_of_a_classifier(X, groups, routing):
    y = X[:, 0] > pd.Series(X[:, 0]).groupby(groups).transform("mean")
    pipeline = make_pipeline(StablePCA(center="batch"), LogisticRegression())
    search = GridSearchCV(
        pipeline, {"stablepca__n_components": [2, 5]}, cv=GroupKFold(2), error_score="raise"
    )
    assert search.fit(X, y, groups=groups).best_score_ > 0.9
    assert np.mean(search.best_estimator_.predict(X, groups=groups) == y) > 0.9


def test_a_search_without_routing_warns_that_it_tunes_nothing(X, groups):
    search = GridSearchCV(StablePCA(3), {"shrinkage": [0, 0.5]}, cv=GroupKFold(2))
    with pytest.warns(UserWarning, match="ordinary PCA.*'shrinkage'.*enable_metadata_routing"):
        search.fit(X, groups=groups)
    first, second = search.cv_results_["mean_test_score"]
    assert first == pytest.approx(second)


def test_pipeline_without_routing(X, groups):
    pipeline = make_pipeline(StablePCA(3), LogisticRegression())
    pipeline.fit(X, X[:, 0] > 0, stablepca__groups=groups)
    assert_allclose(pipeline[0].weights_, StablePCA(3).fit(X, groups=groups).weights_)


def test_pandas_output_survives_pickling(X, groups):
    frame = pd.DataFrame(X, index=np.arange(len(X))[::-1]).add_prefix("gene")
    labels = pd.Series(groups, index=frame.index, dtype="category")
    model = StablePCA(2, center="batch").set_output(transform="pandas")
    fitted = model.fit_transform(frame, groups=labels)
    assert list(fitted) == ["stablepca0", "stablepca1"]
    assert fitted.index.equals(frame.index)
    again = pickle.loads(pickle.dumps(model)).transform(frame, groups=groups[:, None])
    pd.testing.assert_frame_equal(again, fitted)


def test_one_group_warns(X):
    with pytest.warns(UserWarning, match="only one batch"):
        StablePCA(2).fit(X, groups=np.zeros(len(X)))


@pytest.mark.parametrize(
    ("options", "spoil", "message"),
    [
        ({}, lambda groups: groups[1:], "one label per sample"),
        ({}, lambda groups: "batch", "one label per sample"),
        ({}, lambda groups: [np.nan, *groups[1:]], "1 of 420 cells have no label"),
        ({}, lambda groups: range(len(groups)), "420 distinct values"),
        ({"n_components": 11}, list, "`n_components` is 11.*at most 10"),
        ({"n_components": 0.9}, list, "whole number"),
        ({"solver": "newtn"}, list, "Did you mean 'newton'"),
    ],
)
def test_a_refused_fit_leaves_it_unfitted(X, groups, options, spoil, message):
    model = StablePCA(**options)
    with pytest.raises(ValueError, match=message):
        model.fit(X, groups=spoil(groups))
    with pytest.raises(NotFittedError):
        model.transform(X)


def test_an_anndata_is_refused_with_the_remedy(X, groups):
    model = StablePCA(3).fit(X, groups=groups)
    for method in (model.fit, model.transform, model.score):
        with pytest.raises(TypeError, match=r"Pass `adata\.X`"):
            method(AnnData(X))


@pytest.mark.usefixtures("silence")
def test_batches_in_the_place_of_y_warn_but_a_target_does_not(X, groups):
    with pytest.warns(UserWarning, match="'Batch' was passed as `y`.*`groups=`"):
        StablePCA(3).fit_transform(X, pd.Series(groups, name="Batch"))
    StablePCA(3).fit(X, pd.Series(groups, name="cell_type"))
    StablePCA(3).fit(X, pd.Series(groups, name="Batch"), groups=groups)


def test_a_refused_refit_keeps_the_earlier_fit(X, groups):
    model = StablePCA(3)
    before = model.fit_transform(X, groups=groups)
    with pytest.raises(ValueError, match="at most 2"):
        model.fit(X[:, :2], groups=groups)
    assert_array_equal(model.transform(X), before)
    with pytest.raises(ValueError, match="there are 3 components"):
        model.inverse_transform(X)


@pytest.mark.usefixtures("silence")
def test_routed_conditions_are_ignored_by_a_candidate_that_does_not_mix(X, groups):
    expected = StablePCA(3).fit(X, groups=groups).components_
    with sklearn.config_context(enable_metadata_routing=True):
        model = StablePCA(3).fit(X, groups=groups, conditions=groups, guides=groups)
    np.testing.assert_array_equal(model.components_, expected)
