"""An integrated fit weighs its genes and components by their noise."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import pdist
from studies import KEY, alike, integrated, make_cells

import stablepca as spc

N_GENES = 150


def uneven_genes(sizes=(300, 300, 300)):
    adata = make_cells(sizes, N_GENES, shift=0.3)
    adata.X *= np.geomspace(0.5, 2, N_GENES)
    return adata


def test_the_weights_follow_from_the_variances_and_fold_into_the_loadings():
    integrated(adata := uneven_genes(), 50, align=False)
    fit, loadings = adata.uns["stablepca"], adata.varm["stablepca"]
    variances = adata.X.var(axis=0)
    assert_allclose(fit["scale"], np.sqrt(variances + variances.mean()))
    assert_allclose(adata.obsm[KEY], (adata.X - fit["mean"]) / fit["scale"] @ loadings, atol=1e-4)

    stored, explained = fit["integration"], fit["variance"]
    weights = explained**-0.25 * np.sqrt(1 - 0.9 * explained[-1] / explained)
    weights *= np.sqrt(explained.sum() / (explained @ weights**2))
    assert_allclose(stored["component_weights"], weights)
    assert_allclose(adata.obsm[KEY].var(axis=0), explained * weights**2, rtol=1e-3)

    spc.tl.use_as_pca(adata)
    assert_allclose((adata.X - fit["mean"]) @ adata.varm["PCs"], adata.obsm[KEY], atol=1e-4)


def test_the_last_of_a_few_components_is_not_taken_for_noise():
    few, many = uneven_genes(), uneven_genes()
    integrated(few, 3), integrated(many, 50)
    first, second = (x.uns["stablepca"]["integration"]["component_weights"] for x in (few, many))
    assert_allclose(first / first[0], second[:3] / second[0], rtol=0.02)


def test_the_order_of_the_components_changes_no_distance():
    usual, other = uneven_genes(), uneven_genes()
    integrated(usual, 8, align=False), integrated(other, 8, align=False, order="worst_case")
    assert not np.allclose(usual.obsm[KEY], other.obsm[KEY], atol=0.01)
    assert_allclose(pdist(other.obsm[KEY][::9]), pdist(usual.obsm[KEY][::9]), atol=1e-4)
    spc.tl.project(query := uneven_genes(), other)
    assert_allclose(query.obsm[KEY], other.obsm[KEY], atol=1e-4)


@pytest.mark.parametrize("scale", [False, True])
def test_an_explicit_scale_keeps_its_meaning(scale):
    integrated(adata := uneven_genes(), scale=scale)
    assert_allclose(adata.uns["stablepca"]["scale"], adata.X.std(axis=0) if scale else 1)
    assert adata.uns["stablepca"]["params"]["scale"] is scale


def test_a_worst_batch_of_a_few_cells_does_not_decide_the_weights():
    adata = uneven_genes((300, 300, 15))
    adata.X[600:] = adata.X[:600].mean(axis=0) + 0.01 * adata.X[600:]
    integrated(adata, 50, objective="stable")
    assert adata.uns["stablepca"]["weights"][2] > 0.99
    weights = adata.uns["stablepca"]["integration"]["component_weights"]
    assert weights.max() < 3 * weights.min()


def test_among_few_features_no_component_is_weighed():
    integrated(adata := make_cells(n_genes=30), 30)
    assert "component_weights" not in adata.uns["stablepca"]["integration"]


def test_a_rare_type_in_a_weak_component_survives():
    adata = make_cells([1000] * 3, N_GENES, shift=0.3, types_of=lambda _: range(8))
    adata.obs["rare"] = is_rare = (np.arange(3000) % 12 == 0) & (adata.obs["type"] == 0)
    adata.X[is_rare, :8] += 4
    integrated(adata, 50)
    fit, found = adata.uns["stablepca"], adata.obsm[KEY]
    offsets = found[is_rare].mean(axis=0) - found[adata.obs["type"] == 0].mean(axis=0)
    assert fit["variance"][np.argmax(abs(offsets))] < 3 * fit["variance"][-1]
    assert alike(adata, "rare")[is_rare].mean() > 0.95
