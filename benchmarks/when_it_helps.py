"""The variance that StablePCA explains in held-out batches, against PCA."""

import numpy as np
from common import REAL_SETS, print_table, real_set

import stablepca as spc

METHODS = {"PCA": {"objective": "pooled"}, "StablePCA": {}, "auto": {"shrinkage": "auto"}}
SHORT_NAMES = {name: name.partition("_")[0].title() for name in REAL_SETS}
N_SPLITS, N_DRAWS = 10, 20


def changes_from_pca(worst):
    """Compare each method's column, one entry per split, with PCA's."""
    row = {
        f"Mean, {name}": worst[name].mean() / worst["PCA"].mean() for name in ("StablePCA", "auto")
    }
    row |= {
        f"Hardest, {name}": worst[name].min() / worst["PCA"].min() for name in ("StablePCA", "auto")
    }
    return {name: f"{ratio - 1:+z.1%}" for name, ratio in row.items()}


def held_out(name, n_genes, k):
    table = spc.tl.evaluate(real_set(name, n_genes), "batch", k, methods=METHODS, n_splits=N_SPLITS)
    worst = table.query("setting == 'out_dist'").pivot(
        index="split", columns="method", values="explained_variance"
    )
    return {"Data": SHORT_NAMES[name], "Genes, k": f"{n_genes}, {k}", **changes_from_pca(worst)}


def held_out_simulation():
    """Fit 10 batches and score the worst of 100 new ones, as §7 does."""
    worst = {name: np.empty(N_DRAWS) for name in METHODS}
    for draw in range(N_DRAWS):
        train = spc.datasets.simulate_shared_subspace(10, rng=draw)
        new = spc.datasets.simulate_shared_subspace(100, shared=train.varm["shared"], rng=draw)
        for name, options in METHODS.items():
            spc.tl.stable_pca(train, "batch", 3, **options)
            squares = (new.X @ train.varm["stablepca"]) ** 2
            worst[name][draw] = squares.reshape(100, -1, 3).mean(axis=1).sum(axis=1).min()
    return {"Data": "§7 simulation", "Genes, k": "40, 3", **changes_from_pca(worst)}


if __name__ == "__main__":
    rows = [held_out(name, *size) for name in REAL_SETS for size in [(400, 20), (1000, 50)]]
    print_table([*rows, held_out_simulation()])
