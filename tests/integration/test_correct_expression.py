"""`tl.correct_expression`, against the same cells without a batch effect."""

import numpy as np
import pandas as pd
import pytest
from known_truth import stored_forms, study
from tiers import slow

import stablepca as spc

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def fitted(adata, **options):
    spc.tl.stable_pca(adata, "batch", 8, integrate=True, solver="newton", **options)
    return adata


@pytest.fixture(scope="module")
def original():
    adata = study(1500, n_batches=4)
    adata.var["highly_variable"] = np.arange(60) < 50
    return fitted(adata)


@pytest.fixture
def adata(original):
    return original.copy()


def means(values, adata, keys=("type", "batch")):
    groups = [adata.obs[key].to_numpy() for key in keys]
    return pd.DataFrame(values).groupby(groups).mean().to_numpy()


def error_left(corrected, adata, **options):
    cells = adata[:, corrected.var_names]
    after, before = (
        np.linalg.norm(means(values - cells.layers["truth"], adata, **options))
        for values in (corrected.X, cells.X.toarray())
    )
    return after / before


def test_the_truth_is_recovered_in_fitted_and_other_genes(adata):
    adata.uns["type_colors"], before = ["red"] * 4, adata.X.copy()
    corrected = spc.tl.correct_expression(adata)
    assert list(corrected.var_names) == list(adata.var_names[:50])
    assert error_left(corrected, adata) < 0.2
    others = spc.tl.correct_expression(adata, ["g57", "g3", "g57", "g52"])
    assert list(others.var_names) == ["g57", "g3", "g52"]
    assert error_left(others, adata) < 0.2
    np.testing.assert_allclose(others[:, "g3"].X, corrected[:, "g3"].X, atol=1e-6)
    np.testing.assert_array_equal(
        spc.tl.correct_expression(adata, adata.var["highly_variable"]).X, corrected.X
    )
    assert (before != adata.X).nnz == 0
    assert (set(corrected.obsm), set(corrected.uns)) == (set(adata.obsm), {"type_colors"})
    assert not np.shares_memory(corrected.obsm["ideal"], adata.obsm["ideal"])


def test_a_type_that_lacks_a_gene_keeps_its_zeros(adata):
    is_t = (adata.obs["type"] == "T").to_numpy()
    adata.layers["only T"] = adata.X.toarray() * is_t[:, None]
    corrected = spc.tl.correct_expression(adata, layer="only T")
    assert not corrected.X[~is_t].any()
    assert error_left(corrected[is_t], adata[is_t]) < 0.2


def test_no_batch_effect_leaves_the_values_as_they_are(scanpy_log):
    adata, log = study(effect=0), scanpy_log(1)
    adata.X = adata.X.toarray().astype(float)
    corrected = spc.tl.correct_expression(fitted(adata))
    np.testing.assert_array_equal(corrected.X, adata.X, strict=True)
    assert not np.shares_memory(corrected.X, adata.X)
    assert "expression is unchanged" in log.getvalue()


def test_only_batches_of_one_family_are_brought_together(adata, scanpy_log):
    adata.uns["stablepca"]["integration"]["family"], log = np.array([0, 1, 0, 2]), scanpy_log(1)
    before, after = adata.X.toarray()[:, :50], spc.tl.correct_expression(adata).X
    is_alone = adata.obs["batch"].isin(["b1", "b3"]).to_numpy()
    np.testing.assert_array_equal(after[is_alone], before[is_alone])
    assert "unchanged: 'b1', 'b3'" in log.getvalue()
    was, now = (means(each, adata, ["batch"]) for each in (before, after))
    np.testing.assert_allclose(now[0] + now[2], was[0] + was[2], atol=0.03)
    assert np.linalg.norm(now[0] - now[2]) < 0.3 * np.linalg.norm(was[0] - was[2])


@pytest.mark.parametrize("design", ["between samples", "within samples"])
def test_a_condition_keeps_its_fold_changes(design):
    adata = study(2400, n_batches=6, effect=0.25)
    treated = np.arange(2400) % 6 < 3 if design == "between samples" else np.arange(2400) < 1200
    adata.obs["treated"], adata.X = treated, adata.X.toarray()
    adata.X[treated, 50:] += 1.5
    corrected = spc.tl.correct_expression(fitted(adata, condition_key="treated"))
    was, now = (means(each.X, adata, ["treated"]) for each in (adata, corrected))
    np.testing.assert_allclose(now[1] - now[0], was[1] - was[0], atol=0.03)
    was, now = (
        means(each.X[treated] - adata.layers["truth"][treated], adata[treated], ["batch"]).std(0)
        for each in (adata, corrected)
    )
    assert now.mean() < 0.25 * was.mean()
    del adata.obs["treated"]
    with pytest.raises(ValueError, match="conditions in 'treated'"):
        spc.tl.correct_expression(adata)


@pytest.mark.parametrize(("n_cells", "n_batches"), [(2000, 25), slow(8000, 200)])
@pytest.mark.slow
def test_many_batches(n_cells, n_batches):
    adata = fitted(study(n_cells, n_batches=n_batches), objective="pooled")
    assert error_left(spc.tl.correct_expression(adata), adata, keys=["batch"]) < 0.3


def test_every_storage_gives_the_same_values_and_dask_stays_lazy(adata, tmp_path):
    genes = ["g40", "g2", "g59"]
    expected = spc.tl.correct_expression(adata, genes).X
    results = [spc.tl.correct_expression(each, genes) for each in stored_forms(adata, tmp_path)]
    assert [hasattr(each.X, "dask") for each in results] == [False, False, True]
    adata.raw = adata
    results.append(spc.tl.correct_expression(adata[:, :5], genes, use_raw=True))
    for each in results:
        np.testing.assert_allclose(np.asarray(each.X), expected, atol=1e-5)
        assert list(each.obs["type"]) == list(adata.obs["type"])


def test_a_result_that_would_not_fit_is_refused(adata, monkeypatch):
    monkeypatch.setattr("stablepca.tl._correct_expression.free_memory", lambda: 200_000)
    with pytest.raises(MemoryError, match=r"50 genes would take .* at most (\d+)") as refusal:
        spc.tl.correct_expression(adata)
    n_genes = int(str(refusal.value).split("at most ")[1].split()[0])
    assert spc.tl.correct_expression(adata, adata.var_names[:n_genes]).n_vars == n_genes


def test_refusals(adata):
    for genes, message in [
        ("G1", "Did you mean 'g1'"),
        (["g1", "x", "y"], "not in `var_names`: 'x', 'y'"),
        ([], "selects no genes"),
        ([True, False], "2 entries"),
    ]:
        with pytest.raises(ValueError, match=message):
            spc.tl.correct_expression(adata, genes)
    with pytest.raises(ValueError, match="dropped or renamed"):
        spc.tl.correct_expression(adata[:, 1:])
    adata.layers["gaps"] = np.where(np.arange(60) == 7, np.nan, adata.X.toarray())
    with pytest.raises(ValueError, match="NaN or infinity: 'g7'"):
        spc.tl.correct_expression(adata, layer="gaps")
    adata.layers["counts"] = np.rint(np.expm1(adata.layers["truth"]))
    with pytest.raises(ValueError, match="are raw counts"):
        spc.tl.correct_expression(adata, layer="counts")
    adata.obs["batch"] = adata.obs["batch"].cat.rename_categories({"b0": "new"})
    with pytest.raises(ValueError, match="not seen these batches: 'new'"):
        spc.tl.correct_expression(adata)
    spc.tl.stable_pca(adata, "batch", 4, solver="newton")
    with pytest.raises(ValueError, match="integrate=True"):
        spc.tl.correct_expression(adata)


@pytest.mark.parametrize("n_affected", [1, 2])
def test_a_difference_in_some_types_is_not_given_to_the_others(adata, n_affected):
    in_batch = (adata.obs["batch"] == "b0").to_numpy()
    is_affected = adata.obs["type"].isin(adata.obs["type"].unique()[:n_affected]).to_numpy()
    level = np.random.default_rng(0).normal(3, 0.2, adata.n_obs) + 2 * (in_batch & is_affected)
    adata.layers["level"] = np.tile(level[:, None], adata.n_vars)
    values = spc.tl.correct_expression(adata, adata.var_names[:1], layer="level").X[:, 0]
    difference = values[in_batch & ~is_affected].mean() - values[~in_batch & ~is_affected].mean()
    assert abs(difference) < 0.1  # of a difference of 2; shrinking toward the shift leaves a little
