"""The curve behind `shrinkage="auto"` comes from rough fits. Here it is set against exact ones."""

import numpy as np
import pytest
from large import make_cells
from reference import dense, explained, make_adata, second_moments

import stablepca as spc

pytestmark = pytest.mark.filterwarnings("ignore:.*effective cells")


def exact_gains(adata, k, grid, objective):
    """Hold out each batch in turn, and solve every shrinkage from scratch to a small gap."""
    cells, labels = dense(adata.X), adata.obs["batch"].to_numpy()
    batches, sizes = np.unique(labels, return_counts=True)
    variances = []
    for held_out in batches:
        trains = batches != held_out
        moments = second_moments(cells - cells[labels != held_out].mean(axis=0), labels, batches)
        options = {"objective": objective, "prior": sizes[trains], "tol": 1e-6, "solver": "newton"}
        fits = [spc.core.solve(moments[trains], k, shrinkage=each, **options) for each in grid]
        variances.append([explained(moments[~trains], fit.components)[0] for fit in fits])
    return np.log(variances / np.array(variances)[:, -1:]).mean(axis=0)


@pytest.mark.parametrize(
    ("make", "k", "objective"),
    [
        (lambda: make_adata((90, 120, 150, 60)), 3, "stable"),
        (lambda: make_adata((90, 120, 150, 60), n_genes=80), 4, "fair"),
        (lambda: make_cells(n_genes=420), 8, "stable"),
    ],
    ids=["in all dimensions", "in a subspace", "in float32"],
)
def test_the_curve_is_that_of_exact_fits(make, k, objective):
    adata = make()
    spc.tl.stable_pca(adata, "batch", k, shrinkage="auto", objective=objective, mask_var=None)
    curve = adata.uns["stablepca"]["auto_shrinkage"]
    exact = exact_gains(adata, k, curve["grid"], objective)
    assert np.ptp(exact) > 0.003
    np.testing.assert_array_less(np.abs(curve["gain"] - exact), 0.1 * np.ptp(exact))


def test_with_as_many_components_as_genes_no_shrinkage_gains():
    adata = make_adata((90, 120, 150, 60), n_genes=4)
    spc.tl.stable_pca(adata, "batch", 4, shrinkage="auto")
    curve = adata.uns["stablepca"]["auto_shrinkage"]
    assert curve["chosen"] == 1
    np.testing.assert_allclose(curve["gain"], 0, atol=1e-12)
