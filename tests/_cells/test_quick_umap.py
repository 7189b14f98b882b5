"""The layout that comparisons and reports draw."""

import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from sklearn.datasets import load_digits
from sklearn.decomposition import PCA
from sklearn.manifold import trustworthiness
from sklearn.neighbors import NearestNeighbors
from tiers import slow

from stablepca._cells.quick_umap import quick_umap


@pytest.mark.parametrize("scale", [1e-30, slow(1e30)])
def test_neighbours_stay_neighbours_and_no_point_is_thrown_out(scale):
    points, digits = (each[:600] for each in load_digits(return_X_y=True))
    layout = quick_umap(points * scale)
    assert (
        trustworthiness(points, layout)
        > 0.98
        > trustworthiness(points, PCA(2).fit_transform(points))
    )
    distances, nearest = NearestNeighbors(n_neighbors=5).fit(layout).kneighbors()
    assert np.mean(digits[nearest] == digits[:, None]) > 0.95
    assert distances[:, 0].max() < np.ptp(layout) / 10


@pytest.mark.usefixtures("silence")
@pytest.mark.parametrize(
    "points",
    [np.ones((1, 5)), np.eye(3), np.eye(4), np.ones((40, 3)), np.arange(40.0)[:, None] // 20],
    ids=["one", "three", "four", "all alike", "twins on a line"],
)
def test_any_points_get_a_layout_that_repeats(points):
    layout = quick_umap(points)
    assert (layout.shape, layout.dtype) == ((len(points), 2), np.float32)
    assert np.isfinite(layout).all()
    assert_array_equal(layout, quick_umap(points))


COMPILED_UMAP = """
import sys, anndata, numpy, sklearn.datasets, stablepca
adata = anndata.AnnData(obsm={"digits": sklearn.datasets.load_digits().data})
stablepca.tl.umap(adata, key="digits")
numpy.save(sys.argv[1], adata.obsm["digits_umap"])
"""


@pytest.mark.slow
def test_it_is_as_faithful_as_umap_learn(tmp_path):
    """Only another process has umap-learn as a user does: compiled, and with all its epochs."""
    subprocess.run([sys.executable, "-c", COMPILED_UMAP, tmp_path / "layout.npy"], check=True)
    points = load_digits().data
    theirs = trustworthiness(points, np.load(tmp_path / "layout.npy"))
    assert theirs > 0.98
    assert trustworthiness(points, quick_umap(points)) > theirs - 0.005
