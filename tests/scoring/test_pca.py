"""The PCA that embeddings are measured against."""

import numpy as np
import pytest
from scipy import sparse
from sklearn.decomposition import PCA

from stablepca.scoring.compare import principal_components


@pytest.mark.parametrize("n_genes", [8, 40])
@pytest.mark.parametrize("scale", [False, True])
def test_against_scikit_learn(n_genes, scale):
    rng = np.random.default_rng(0)
    cells = rng.poisson(rng.lognormal(size=(200, 3)) @ rng.random((3, n_genes))).astype(float)
    # A weight counts as that many copies of the cell.
    weights = np.ones(200, int) if scale else rng.integers(1, 9, 200)
    standard = cells / cells.std(axis=0) if scale else cells
    expected = PCA(3).fit(standard.repeat(weights, axis=0)).transform(standard)
    with_constant = sparse.csr_array(np.c_[cells, np.full(200, 7.0)])
    found = principal_components(with_constant, 3, weights, scale=scale)
    np.testing.assert_allclose(np.abs(found), np.abs(expected), atol=0.01)
