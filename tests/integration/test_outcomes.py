"""What a biologist gets: types that are joined, types that stay apart, and no bridge between."""

import anndata as ad
import numpy as np
import pytest
from sklearn.neighbors import NearestNeighbors
from studies import KEY, alike, integrated, make_cells
from tiers import first_quick

import stablepca as spc

SEEDS = pytest.mark.parametrize("seed", first_quick(range(3)))


def responding(seed, cosine):
    """Half of the batches are treated, and type 0 responds three times as far as the others."""
    adata = make_cells([250] * 4, 120, shift=0.1, types_of=lambda _: range(5), seed=seed)
    adata.X += np.random.default_rng(seed).normal(size=(8, 120))[adata.obs["type"]]
    usual, other = np.random.default_rng(10 + seed).normal(0, 0.4, (2, 120))
    own = 3 * (cosine * usual + np.sqrt(1 - cosine**2) * other)
    adata.obs["treated"] = adata.obs["batch"] > "b1"
    adata.X[500:] += np.where(adata.obs[["type"]][500:] == 0, own, usual)
    return adata


@SEEDS
def test_a_larger_shift_is_joined_if_it_points_the_way_of_the_others(seed):
    assert not integrated(adata := responding(seed, cosine=0.8), 12)
    assert alike(adata, "treated")[adata.obs["type"] == 0].mean() < 0.65  # half is chance
    assert alike(adata, "type").mean() > 0.99


@SEEDS
def test_a_shift_as_long_that_points_another_way_stays(seed):
    assert not integrated(adata := responding(seed, cosine=0), 12)
    assert alike(adata, "treated")[adata.obs["type"] == 0].mean() > 0.95
    assert alike(adata, "treated")[adata.obs["type"] > 0].mean() < 0.6


def neighbors_in(adata, **options):
    integrated(adata, 50, **options)
    return NearestNeighbors(n_neighbors=15).fit(adata.obsm[KEY]).kneighbors()[1]


def prepared(file):
    adata = ad.read_h5ad(file)
    return spc.pp.recipe(adata, min(2000, adata.n_vars), batch_key="batch", copy=True)


@pytest.mark.slow
def test_stimulated_monocytes_lie_among_their_controls(real_data_dir):
    adata = prepared(real_data_dir / "kang_stim_4donors.h5ad")
    condition = adata.obs["condition"].to_numpy(str)
    crosses = condition[neighbors_in(adata)] != condition[:, None]
    assert crosses[adata.obs["cell_type"] == "CD14 Mono"].mean() > 0.2  # half is chance


@pytest.mark.slow
def test_alignment_does_not_draw_memory_b_cells_to_the_plasmablasts(real_data_dir):
    adata = prepared(real_data_dir / "covid_liu.h5ad")
    types = adata.obs["cell_type"].to_numpy(str)
    linear, aligned = (
        np.sum(types[neighbors_in(adata, align=each)[types == "B_Mem"]] == "Plasmablast")
        for each in (False, True)
    )
    assert aligned < 1.4 * linear
