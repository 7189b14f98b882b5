"""`order="worst_case"`."""

import anndata as ad
import numpy as np
import pytest
from reference import Problem, explained
from tiers import slow

import stablepca as spc


@pytest.mark.parametrize(
    "options", [slow({}), {"shrinkage": 0.5}, slow({"objective": "fair"})], ids=str
)
def test_only_the_order_within_the_subspace_changes(options):
    adata = spc.datasets.simulate_shared_subspace(5, n_cells=300)
    spc.tl.stable_pca(adata, "batch", 12, key_added="variance", **options)
    spc.tl.stable_pca(adata, "batch", 12, order="worst_case", **options)
    ordered, usual, uns = adata.varm["stablepca"], adata.varm["variance"], adata.uns["stablepca"]
    np.testing.assert_allclose(ordered @ ordered.T, usual @ usual.T, atol=1e-9)
    assert uns["gap"] == adata.uns["variance"]["gap"]
    problem = Problem.of(adata.X, adata.obs["batch"], uns["batches"], 12)
    each = np.array([explained(problem.moments, column[:, None]) for column in ordered.T])
    np.testing.assert_allclose(uns["batch_variance"], each.T)
    np.testing.assert_allclose(adata.obsm["X_stablepca"], problem.z @ ordered, atol=1e-4)


def test_the_first_components_serve_the_worst_batch():
    """Each batch has three strong directions of its own, and the first batch's are strongest."""
    batches = np.repeat(np.arange(3), 500)
    variances = np.where(np.arange(30) // 3 == batches[:, None], 10.0 - batches[:, None], 0.5)
    cells = np.random.default_rng(0).normal(0, np.sqrt(variances))
    adata = ad.AnnData(cells, obs={"batch": batches})
    spc.tl.stable_pca(adata, "batch", 3)
    optimum, reached = adata.uns["stablepca"]["upper_bound"], {}
    for order in ("variance", "worst_case"):
        spc.tl.stable_pca(adata, "batch", 12, order=order)
        reached[order] = adata.uns["stablepca"]["batch_variance"][:, :3].sum(axis=1).min() / optimum
    assert reached["variance"] < 0.92 < reached["worst_case"]
