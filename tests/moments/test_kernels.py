"""The compiled and the float32 products, which only large inputs reach, against dense NumPy."""

import numpy as np
import pytest
from scipy import sparse

from stablepca.moments import blocks


def untidy_block(dtype):
    """More than one tile each way, with unsorted and repeated indices, and empty cells."""
    rng = np.random.default_rng(0)
    indptr = np.r_[0, rng.integers(0, 40, 1700).cumsum()]
    data = (rng.integers(8, 72_000, indptr[-1]) / 8).astype(dtype)
    block = sparse.csr_array((data, rng.integers(0, 299, indptr[-1]), indptr), shape=(1700, 300))
    dense = np.zeros(block.shape)
    np.add.at(dense, (np.repeat(np.arange(1700), np.diff(indptr)), block.indices), data)
    return block, dense


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.int16])
def test_products(dtype):
    (block, dense), rng = untidy_block(dtype), np.random.default_rng(1)
    vectors, groups = rng.random((300, 700)), rng.integers(3, size=1700)  # several panels
    shifts, weights = -rng.random((3, 700)), rng.random(3)
    along, expected = blocks.Projection(vectors, shifts, compiled=True), dense @ vectors
    expected -= shifts[groups]
    np.testing.assert_allclose(along.of(block, groups), expected, rtol=1e-12)
    image = dense.T @ (expected * weights[groups, None])
    np.testing.assert_allclose(along.with_image(block, groups, weights)[1], image, rtol=1e-12)


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.int16])
def test_weighted_products(dtype):
    (block, dense), weights = untidy_block(dtype), np.random.default_rng(1).random(1700)
    summary = blocks.summarise_products(blocks.as_block(block), weights, compiled=True)
    expected = np.cov(dense.T, aweights=weights, ddof=0) * weights.sum()
    np.testing.assert_allclose(summary.mean, np.average(dense, 0, weights), rtol=1e-12)
    np.testing.assert_allclose(summary.products, expected, atol=1e-12 * expected.max())


@pytest.mark.parametrize("offset", [0, 30])
def test_sparse_float32_products_keep_their_digits(offset):
    """Equal values are the worst case, since each sum rounds them the same way."""
    dense = np.log(np.float32(2)) * (np.random.default_rng(0).random((9000, 100)) < 0.3)
    dense[:, 0] += offset
    summary = blocks.summarise_stacked(sparse.csr_array(dense), compiled=True, dtype=np.float32)
    expected = np.cov(dense.astype(float).T, ddof=0)
    np.testing.assert_allclose(summary.squares / 9000, expected.diagonal(), rtol=1e-8)
    np.testing.assert_allclose(summary.products / 9000, expected, atol=3e-6 * expected.max())


def test_a_gene_with_a_large_offset_keeps_its_variance():
    _, dense = untidy_block(np.float64)
    dense[:, 5] = 1e9 + np.random.default_rng(1).normal(size=1700)
    summary = blocks.summarise_products(sparse.csr_array(dense), np.ones(1700), compiled=True)
    np.testing.assert_allclose(summary.products.diagonal(), 1700 * dense.var(axis=0), rtol=1e-9)


def test_nan_is_not_hidden():
    block, _ = untidy_block(np.float32)
    block.data[100] = np.nan
    summary = blocks.summarise_products(block, np.ones(1700), compiled=True)
    assert np.isnan(summary.products.diagonal()[block.indices[100]])


@pytest.mark.parametrize("n_offset", [0, 3, 100])
def test_dense_float32_products_keep_their_digits_whatever_the_offsets(monkeypatch, n_offset):
    monkeypatch.delattr(blocks, "summarise_products")  # the way out, in float64
    cells = np.random.default_rng(0).gamma(0.5, size=(3000, 100)).astype(np.float32)
    cells[:, :n_offset] += 1000
    cells[:, -1] = 0.3
    summary, exact = blocks.summarise_in_float32(cells), cells.astype(float)
    np.testing.assert_allclose(summary.mean, exact.mean(axis=0), rtol=1e-5)
    np.testing.assert_allclose(summary.products / 3000, np.cov(exact.T, ddof=0), atol=2e-6)
    assert not summary.products[-1].any()
