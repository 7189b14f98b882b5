"""Alignment: a fit's own batches are moved onto each other, and the move can be repeated."""

from functools import partial

import anndata as ad
import numpy as np
import pytest
from counts import said
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.special import softmax
from studies import KEY, K, alike, integrated, make_cells
from tissue import atlas, labelled, sample

import stablepca as spc
from stablepca.cli import main
from stablepca.moments.statistics import Lottery

unaligned = partial(integrated, align=False)


def unevenly_shifted(sizes=(400, 400, 400), **options):
    """Each batch also shifts each type toward another, which no linear map can undo."""
    adata, rng = make_cells(sizes, shift=0.5, **options), np.random.default_rng(2)
    types, batches = adata.obs["type"].to_numpy(), adata.obs["batch"].str[1:].astype(int)
    centers = np.array([adata.X[types == each].mean(axis=0) for each in np.unique(types)])
    steps = rng.normal(0, 0.15, (len(sizes), 8, len(centers))) @ (centers - centers.mean(axis=0))
    adata.X += steps[batches, types]
    return adata


@pytest.fixture(scope="module")
def fitted():
    adata = unevenly_shifted()
    assert not integrated(adata)
    return adata


@pytest.fixture(scope="module")
def linear():
    unaligned(adata := unevenly_shifted())
    return adata


def test_it_mixes_more_and_leaves_the_linear_part_as_it_is(fitted, linear):
    assert alike(fitted, "batch").mean() < alike(linear, "batch").mean() - 0.05
    assert alike(fitted, "type").mean() > 0.99
    assert_array_equal(fitted.varm["stablepca"], linear.varm["stablepca"])
    for name in ("value", "upper_bound", "gap", "weights"):
        assert_array_equal(fitted.uns["stablepca"][name], linear.uns["stablepca"][name])


def test_the_manuals_formula_gives_the_embedding(fitted):
    fit = fitted.uns["stablepca"]
    landmarks = fit["integration"]["landmarks"]
    for batch, shifts in zip(fit["batches"], fit["integration"]["own_shifts"], strict=True):
        cells = fitted[fitted.obs["batch"] == batch]
        linear = (cells.X - fit["mean"]) / fit["scale"] @ fitted.varm["stablepca"]
        shift = shifts.mean(axis=0)
        for _ in range(2):
            moved = linear - shift - landmarks["origin"]
            cosines = moved @ landmarks["directions"].T / np.linalg.norm(moved, axis=1)[:, None]
            shift = softmax(cosines / 0.05, axis=1) @ shifts
        assert_allclose(cells.obsm[KEY], linear - shift, atol=1e-3)


@pytest.mark.parametrize("rows", [slice(395, 420), slice(None), slice(1)], ids=str)
def test_the_fits_own_cells_project_to_their_places(fitted, rows):
    query, slim = ad.AnnData(fitted.X[rows], fitted.obs[rows]), {"max_cells": 50}
    assert not said(spc.tl.project, query, spc.tl.reference(fitted, batch_names=True, **slim))
    assert_allclose(query.obsm[KEY], fitted.obsm[KEY][rows], atol=1e-4)


def test_without_the_batches_names_they_land_nearer_than_the_linear_map_puts_them(fitted, linear):
    spc.tl.project(query := ad.AnnData(fitted.X, fitted.obs), spc.tl.reference(fitted))
    ours, unmoved = (np.linalg.norm(x.obsm[KEY] - fitted.obsm[KEY]) for x in (query, linear))
    assert ours < 0.7 * unmoved


def test_own_cells_beyond_the_sample_are_placed_by_their_batch(monkeypatch):
    monkeypatch.setattr(Lottery, "of", partial(Lottery.of, n_cells=600))
    integrated(adata := unevenly_shifted())
    query = ad.AnnData(adata.X, adata.obs)
    assert not said(spc.tl.project, query, adata)
    assert_allclose(query.obsm[KEY], adata.obsm[KEY], atol=1e-4)


def test_projecting_without_alignment_gives_the_linear_part(fitted, linear):
    spc.tl.project(query := ad.AnnData(fitted.X, fitted.obs), fitted, align=False)
    assert_allclose(query.obsm[KEY], linear.obsm[KEY], atol=1e-4)


def test_a_query_of_the_linear_fit_does_not_pass_for_one_of_the_aligned(fitted, linear):
    with pytest.raises(ValueError, match="comes from another fit"):
        spc.tl.transfer_labels(linear, fitted, "type")


def test_a_new_batch_is_labelled_with_its_genes():
    query = labelled(sample("d", 200, 7), spc.tl.reference(atlas(), "type"))
    assert query.uns["type_transfer"]["uses_genes"]
    assert (query.obs["type_accepted"].astype(str) == query.obs["type"]).mean() > 0.9


@pytest.mark.parametrize(
    "options",
    [
        pytest.param({"shift": 0}, id="no batch effect"),
        pytest.param({"types_of": lambda batch: [batch]}, id="sorted", marks=pytest.mark.slow),
        pytest.param({"sizes": [300]}, id="one batch", marks=pytest.mark.slow),
        pytest.param({"sizes": [2, 2, 2, 2]}, id="tiny batches", marks=pytest.mark.slow),
    ],
)
def test_nothing_moves_without_a_batch_effect_to_remove(options):
    unaligned(linear := make_cells(**options))
    integrated(adata := make_cells(**options))
    assert_array_equal(adata.obsm[KEY], linear.obsm[KEY])


def test_a_batch_outside_the_family_stays():
    options = {"sizes": [300] * 3, "types_of": lambda batch: [[0, 1], [0, 1], [2]][batch]}
    unaligned(linear := make_cells(**options))
    integrated(adata := make_cells(**options))
    assert_array_equal(adata.obsm[KEY][600:], linear.obsm[KEY][600:])
    assert (adata.obsm[KEY][:600] != linear.obsm[KEY][:600]).any()


def test_a_kept_condition_stays():
    adata = unevenly_shifted([150] * 8)
    adata.obs["treated"] = adata.obs["batch"] > "b3"
    adata.X[600:] += np.random.default_rng(8).normal(0, 0.6, adata.n_vars)
    unaligned(linear := adata.copy(), condition_key="treated")
    assert not integrated(adata, condition_key="treated")
    assert alike(adata, "treated").mean() > 0.97
    assert alike(adata, "batch").mean() < alike(linear, "batch").mean() - 0.05


@pytest.mark.parametrize(
    "storage", ["lazy", *(pytest.param(x, marks=pytest.mark.slow) for x in ("backed", "command"))]
)
def test_any_input_gives_the_same_places(fitted, tmp_path, storage):
    ad.AnnData(sparse.csr_matrix(fitted.X), fitted.obs).write_h5ad(file := tmp_path / "cells.h5ad")
    if storage == "command":
        flags = ["-b", "batch", "-k", str(K), "--integrate"]
        assert main(["fit", str(file), *flags, "-o", str(tmp_path / "fitted.h5ad")]) == 0
        adata = ad.read_h5ad(tmp_path / "fitted.h5ad")
    elif storage == "lazy":
        integrated(adata := ad.experimental.read_lazy(file))
        assert not isinstance(adata.obsm[KEY], np.ndarray)
        np.asarray(adata.obsm[KEY])  # computing it twice must not move it twice
    else:
        integrated(adata := ad.read_h5ad(file, backed="r"))
    assert_allclose(np.asarray(adata.obsm[KEY]), fitted.obsm[KEY], atol=1e-3)


@pytest.mark.slow
def test_the_command_gives_the_linear_map_if_asked(linear, tmp_path):
    ad.AnnData(linear.X, linear.obs).write_h5ad(file := tmp_path / "cells.h5ad")
    flags = ["-b", "batch", "-k", str(K), "--integrate", "--no-align"]
    assert main(["fit", str(file), *flags, "-o", str(tmp_path / "fitted.h5ad")]) == 0
    assert_allclose(ad.read_h5ad(tmp_path / "fitted.h5ad").obsm[KEY], linear.obsm[KEY], atol=1e-3)


def test_evaluate_scores_the_aligned_cells():
    adata, options = unevenly_shifted((500, 500)), {"methods": ["pooled", "integrated"]}
    linear, moved = (
        spc.tl.evaluate(adata, "batch", K, label_key="type", align=each, **options)["mixing"]
        for each in (False, True)
    )
    assert moved[0] == linear[0]
    assert moved[1] > linear[1] + 0.1


@pytest.mark.slow
def test_a_method_of_evaluate_may_overrule_align():
    adata = unevenly_shifted((500, 500))
    options = {"label_key": "type", "methods": ["integrated"]}
    expected = [
        spc.tl.evaluate(adata, "batch", K, align=each, **options)["mixing"].dropna().item()
        for each in (False, True)
    ]
    options["methods"] = {"own": {"integrate": True, "align": False}, "given": {"integrate": True}}
    table = spc.tl.evaluate(adata, "batch", K, align=True, **options)
    assert list(table["mixing"].dropna()) == expected
