"""`tl.evaluate`, against a dense calculation of the same split."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from reference import (
    explained,
    make_adata,
    recorded_warnings,
    second_moments,
    standardised,
    top_sum,
    top_vectors,
    whole_state,
)
from scipy import optimize, sparse
from tiers import diagonal

import stablepca as spc
from stablepca.scoring.held_out import HELD_OUT_FOLD, split_cells

K = 3
SIZES = (150, 200, 250, 100, 120, 180)
EXACT = {"tol": 1e-11, "solver": "newton"}
FIGURES = ["explained_variance", "scaled", "explained_variance_ratio"]


@pytest.fixture
def adata():
    return make_adata(SIZES)


@pytest.fixture
def held_out_cells(monkeypatch):
    """The cells that each call kept for `in_dist`, which the table does not tell."""
    masks = []

    def record(*args):
        parts = split_cells(*args)
        masks.append(parts == HELD_OUT_FOLD)
        return parts

    monkeypatch.setattr("stablepca.tl._evaluate.split_cells", record)
    return masks


def dense_fit(moments, prior, k, objective, shrinkage):
    """Minimise the upper bound over the mixtures; with an eigengap, its PCA is the answer."""
    offsets = {"squared": moments.trace(0, 1, 2), "fair": top_sum(moments, k)}.get(objective, 0)
    shrinkage = 1 if objective == "pooled" else shrinkage

    def components(free):
        return top_vectors(np.tensordot((1 - shrinkage) * free + shrinkage * prior, moments, 1), k)

    def bound(free):
        scores = explained(moments, components(free)) - offsets
        return ((1 - shrinkage) * free + shrinkage * prior) @ scores, (1 - shrinkage) * scores

    on_simplex = {"bounds": [(0, 1)] * len(prior), "constraints": {"type": "eq", "fun": _excess}}
    return components(optimize.minimize(bound, prior, jac=True, tol=1e-14, **on_simplex).x)


def _excess(weights):
    return weights.sum() - 1


def dense_rows(adata, test, held_out, k, objective, options):
    labels = adata.obs["batch"].to_numpy(dtype=str)
    batches, normalize = np.unique(labels), options.get("normalize", False)
    train, tests = np.setdiff1d(batches, test), np.isin(labels, test)
    fits = ~tests & ~held_out
    z = standardised(adata.X, labels, options.get("center", "global"), "scale" in options, fits)
    prior = np.array([options.get("prior", {}).get(b, (labels[fits] == b).sum()) for b in train])
    moments = second_moments(z[fits], labels[fits], train, normalize)
    components = dense_fit(moments, prior / prior.sum(), k, objective, options.get("shrinkage", 0))
    operator_norm = top_sum(second_moments(z, labels, batches, normalize), 1).max()
    for setting, cells, names in [
        ("in_dist", ~tests & held_out if held_out.any() else fits, train),
        ("out_dist", tests, test),
    ]:
        moments = second_moments(z[cells], labels[cells], names, normalize)
        variance = explained(moments, components)
        shares = variance / moments.trace(0, 1, 2)
        figures = [variance.min(), variance.min() / operator_norm, shares.min()]
        yield [0, objective, k, setting, names[variance.argmin()], *figures]


@diagonal(
    n_quick=3,
    holdout=[0, 0.2],
    options=[
        {},
        {"center": "batch"},
        {"center": "none"},
        {"scale": True},
        {"normalize": True},
        {"center": "batch", "scale": True, "normalize": True},
        {"shrinkage": 0.5},
        {"shrinkage": 0.4, "prior": {f"b{number}": number + 1 for number in range(6)}},
    ],
)
def test_equals_a_dense_calculation(adata, held_out_cells, holdout, options):
    # Strong shared factors leave the eigengaps that make the best subspace unique.
    rng = np.random.default_rng(0)
    adata.X += rng.normal(size=(adata.n_obs, 3)) * [2.5, 1.8, 1.2] @ rng.normal(size=(3, 12))
    test, given = ["b1", "b4"], adata.copy()
    given.X = sparse.csr_matrix(given.X)
    table = spc.tl.evaluate(
        given, "batch", [K, 2], test_batches=test, holdout=holdout, **EXACT, **options
    )
    (held_out,) = held_out_cells
    counts = np.bincount(adata.obs["batch"].cat.codes, held_out)
    np.testing.assert_allclose(counts, holdout * np.array(SIZES))
    expected = pd.DataFrame(
        [
            row
            for objective, k in product(["stable", "pooled", "squared", "fair"], [K, 2])
            for row in dense_rows(adata, test, held_out, k, objective, options)
        ],
        columns=["split", "method", "n_comps", "setting", "worst_batch", *FIGURES],
    ).astype(dict.fromkeys(["method", "setting", "worst_batch"], object))
    if holdout == 0:  # the worst training batches tie, so any of them may be named
        tied = (expected["setting"] == "in_dist") & (expected["method"] != "pooled")
        expected.loc[tied, "worst_batch"] = table.loc[tied, "worst_batch"]
    pd.testing.assert_frame_equal(table, expected, rtol=1e-5)


def test_each_random_split_is_a_fixed_split_with_two_thirds_training():
    adata = make_adata(SIZES[:3])
    table = spc.tl.evaluate(adata, "batch", K, n_splits=12)
    assert table["split"].tolist() == np.arange(12).repeat(8).tolist()
    fixed = {b: spc.tl.evaluate(adata, "batch", K, test_batches=b) for b in ["b0", "b1", "b2"]}
    drawn = set()
    for _, rows in table.groupby("split"):
        (batch,) = set(rows.loc[rows["setting"] == "out_dist", "worst_batch"])
        np.testing.assert_array_equal(rows[FIGURES[::2]], fixed[batch][FIGURES[::2]])
        drawn.add(batch)
    assert drawn == set(fixed)


def test_scaled_has_one_divisor_for_all_splits(adata):
    table = spc.tl.evaluate(adata, "batch", K, n_splits=12, holdout=0, methods=["pooled"])
    labels = adata.obs["batch"].to_numpy(dtype=str)
    moments = second_moments(adata.X - adata.X.mean(axis=0), labels, np.unique(labels), False)
    divisors = table["explained_variance"] / table["scaled"]
    np.testing.assert_allclose(divisors, top_sum(moments, 1).max())


def test_n_train(adata):
    options = {"methods": ["pooled"], "holdout": 0}
    table = spc.tl.evaluate(adata, "batch", K, n_train=1, n_splits=4, **options)
    for _, rows in table.groupby("split"):
        others = set(adata.obs["batch"]) - {rows["worst_batch"].iloc[0]}
        fixed = spc.tl.evaluate(adata, "batch", K, test_batches=iter(others), **options)
        np.testing.assert_array_equal(rows[FIGURES[::2]], fixed[FIGURES[::2]])


@diagonal(
    n_quick=2,
    test=[["5", "6"], ["3", "4", "5", "6"]],
    options=[
        {},
        {"scale": True},
        {"shrinkage": "auto"},
        {"shrinkage": "auto", "scale": True, "center": "batch", "normalize": True},
    ],
)
def test_held_out_values_do_not_reach_the_fit(held_out_cells, test, options):
    adata = spc.datasets.simulate_shared_subspace(6, n_cells=200, n_genes=20)

    def scores(changed):
        other = adata.copy()
        other.X[changed] = other.X[changed, ::-1] * np.linspace(0.01, 3, 20) + 7
        table = spc.tl.evaluate(
            other, "batch", K, methods=["stable", "fair", "pooled"], test_batches=test, **options
        )
        return table.pivot(index="method", columns="setting", values="explained_variance")

    clean = scores(np.zeros(adata.n_obs, bool))
    tests = adata.obs["batch"].isin(test).to_numpy()
    for changed, same, different in [
        (tests, "in_dist", "out_dist"),
        (held_out_cells[0] & ~tests, "out_dist", "in_dist"),
    ]:
        found = scores(changed)
        np.testing.assert_allclose(found[same], clean[same], rtol=1e-12)
        assert (abs(found[different] / clean[different] - 1) > 1e-3).all()


def test_it_scores_the_fit_that_stable_pca_gives():
    adata = spc.datasets.simulate_shared_subspace(8, n_cells=300)
    options = {"shrinkage": "auto", "scale": True, **EXACT}
    table = spc.tl.evaluate(
        adata, "batch", K, methods=["stable"], test_batches=[8], holdout=0, **options
    )
    train, test = adata[adata.obs["batch"] != "8"].copy(), adata[adata.obs["batch"] == "8"].copy()
    recorded_warnings(spc.tl.stable_pca, train, "batch", K, **options)
    spc.tl.project(test, train)
    in_dist = train.uns["stablepca"]["batch_variance"].sum(axis=1).min()
    out_dist = (test.obsm["X_stablepca"] ** 2).sum(axis=1).mean()
    np.testing.assert_allclose(table["explained_variance"], [in_dist, out_dist], rtol=1e-5)


def test_the_table_is_the_same_for_any_n_jobs():
    adata = make_adata(SIZES[:4], 60)
    options = {"methods": {"stable": {}, "fair": {}, "auto": {"shrinkage": "auto"}}, "n_splits": 2}
    first, *others = (spc.tl.evaluate(adata, "batch", K, n_jobs=n, **options) for n in (1, 3, -1))
    for other in others:
        pd.testing.assert_frame_equal(other, first, check_exact=True)


def test_a_method_does_not_depend_on_the_others():
    adata = make_adata(SIZES, 60)
    methods = {
        "scaled": {"scale": True},
        "even": {"objective": "pooled", "prior": "uniform"},
        "pooled": {},
        "shrunk": {"objective": "fair", "shrinkage": 0.5},
        "stable": {},
    }
    together = spc.tl.evaluate(adata, "batch", [2, K], methods=methods, n_splits=2)
    for name, options in methods.items():
        alone = spc.tl.evaluate(adata, "batch", K, methods={name: options}, n_splits=2)
        rows = together[(together["method"] == name) & (together["n_comps"] == K)]
        np.testing.assert_allclose(rows[FIGURES], alone[FIGURES], rtol=1e-12)
    assert together["explained_variance"].nunique() == len(together)


def test_the_seed_decides_the_splits(adata):
    first, again, other = (
        spc.tl.evaluate(adata, "batch", K, methods="pooled", n_splits=5, rng=rng)
        for rng in (1, np.random.default_rng(1), 2)
    )
    assert first.equals(again)
    assert not first.equals(other)


def test_x_is_read_once_and_a_repeated_split_is_solved_once(monkeypatch):
    from stablepca.moments.sources import MemorySource
    from stablepca.scoring.held_out import Protocol

    calls = []

    def counted(function):
        return lambda *args: calls.append(function.__name__) or function(*args)

    monkeypatch.setattr(Protocol, "score", counted(Protocol.score))
    monkeypatch.setattr(MemorySource, "reduce", counted(MemorySource.reduce))
    table = spc.tl.evaluate(make_adata(), "batch", K)
    assert table["split"].nunique() == 200
    assert calls == ["reduce", "score", "score", "score"]


@pytest.mark.parametrize("key", [None, "mine"])
def test_only_the_table_is_stored(adata, key):
    before = whole_state(adata)
    table = spc.tl.evaluate(adata, "batch", n_splits=2, key_added=key)
    assert set(table["n_comps"]) == {11}
    stored = adata.uns.pop(key or "stablepca_eval")
    pd.testing.assert_frame_equal(stored, table)
    assert stored is not table
    np.testing.assert_equal(whole_state(adata), before)


@pytest.mark.parametrize("verbosity", [0, 1])
def test_the_summary_shows_unless_silenced(adata, scanpy_log, verbosity):
    log = scanpy_log(verbosity)
    table = spc.tl.evaluate(adata, "batch", K, methods=["stable", "pooled"], n_splits=3)
    rows = table[table["setting"] == "out_dist"].groupby("method")["explained_variance"]
    figures = [
        f"{own['stable']:.4g} ({own['stable'] / own['pooled'] - 1:+.1%} against PCA)"
        for own in (rows.median(), rows.min())
    ]
    line = "held-out batches, 3 components:\n    stable  median {}, worst split {}".format(*figures)
    assert log.getvalue().count(line) == verbosity
    assert bool(log.getvalue()) == bool(verbosity)


def test_the_summary_says_which_methods_integrate(adata, scanpy_log):
    log = scanpy_log(1)
    spc.tl.evaluate(adata, "batch", K, methods=["stable", "pooled"], n_splits=1, integrate=True)
    notes = {line.split()[0]: line.split()[-1] for line in log.getvalue().splitlines()}
    assert (notes["stable"], notes["pooled"]) == ("(integrated)", "(PCA)")
    assert "Explained variance" not in log.getvalue()


def test_the_summary_says_when_splits_repeat(adata, scanpy_log):
    log, n_batches = scanpy_log(1), adata.obs["batch"].nunique()
    spc.tl.evaluate(adata, "batch", K, methods="pooled", n_splits=1)
    assert "repeats" not in log.getvalue()
    spc.tl.evaluate(adata, "batch", K, methods="pooled", n_splits=100, n_train=1)
    assert f"100 random splits include repeats: {n_batches} distinct" in log.getvalue()


def test_auto_is_short_for_automatic_shrinkage(adata):
    short, spelt_out = (
        spc.tl.evaluate(adata, "batch", K, methods=methods, n_splits=2)
        for methods in (iter(["auto", "fair"]), {"auto": {"shrinkage": "auto"}, "fair": {}})
    )
    pd.testing.assert_frame_equal(short, spelt_out)


def test_the_summary_compares_only_like_with_like(adata, scanpy_log):
    log = scanpy_log(1)
    spc.tl.evaluate(adata, "batch", K, methods={"pooled": {}, "z": {"scale": True}}, n_splits=2)
    assert "against PCA" not in log.getvalue()
    assert "To compare 'z' with PCA" in log.getvalue()


@pytest.mark.parametrize(
    ("options", "match"),
    [
        ({"methods": ["stabel"]}, "Did you mean 'stable'"),
        ({"random_state": 1}, "called `rng`"),
        ({"methods": []}, "`methods` is empty"),
        ({"methods": {"mine": {"shrink": 0.5}}}, "Did you mean 'shrinkage'"),
        ({"methods": {"mine": {"layer": "x"}}}, "'layer' cannot differ"),
        ({"methods": {"mine": "fair"}}, "must hold fit options"),
        ({"objective": "fair"}, "leave `objective` out"),
        ({"centre": "batch"}, "Did you mean 'center'"),
        ({"n_comps": []}, "empty list"),
        ({"n_comps": [2, 13]}, "at most 12"),
        ({"n_splits": 0}, "`n_splits`"),
        ({"n_train": 6}, "at most 5"),
        ({"n_train": 2, "test_batches": ["b0"]}, "leave `n_train` out"),
        ({"test_batches": ["b0", "b9"]}, "unknown batches: 'b9'"),
        ({"test_batches": []}, "at least one"),
        ({"test_batches": [f"b{number}" for number in range(6)]}, "leave one to train on"),
        ({"holdout": 1}, "no cells to train on"),
        ({"holdout": 20}, "from 0 to 1"),
        ({"n_jobs": 0}, "`n_jobs`"),
        ({"rng": "seed"}, "`rng`"),
        ({"batch_key": "same"}, "only one batch"),
        ({"batch_key": "all but one"}, "Only one batch has any variance"),
    ],
    ids=lambda value: "-".join(value) if isinstance(value, dict) else "",
)
def test_bad_protocols_are_refused(options, match):
    adata = make_adata([15] * len(SIZES))
    adata.obs["same"], adata.obs["all but one"] = "a", np.arange(adata.n_obs) > 0
    before = whole_state(adata)
    with pytest.raises((ValueError, TypeError), match=match):
        spc.tl.evaluate(adata, **{"batch_key": "batch", **options})
    np.testing.assert_equal(whole_state(adata), before)
