"""What the worst-case objectives do for a batch, against PCA.

python when_it_helps.py variance    the variance that they explain in held-out batches
python when_it_helps.py tissue      the cell types of one small batch of another tissue
"""

import sys

import anndata as ad
import numpy as np
from common import REAL_SETS, labelled_rows, print_table, read_counts, real_set
from designs import usual_scores

import stablepca as spc

METHODS = {"PCA": {"objective": "pooled"}, "StablePCA": {}, "auto": {"shrinkage": "auto"}}
SHORT_NAMES = {name: name.partition("_")[0].title() for name in REAL_SETS}
N_SPLITS, N_DRAWS = 10, 20
# A study, and the set that lends it 300 cells of one batch.
MIXTURES = (
    ("kang_stim_4donors", "pancreas_2tech"),
    ("kang_ctrl_8donors", "pancreas_2tech"),
    ("covid_liu", "pancreas_2tech"),
    ("pancreas_2tech", "kang_ctrl_8donors"),
)
OBJECTIVES = {
    '`"pooled"`, which is PCA': {"objective": "pooled"},
    '`"stable"`': {"objective": "stable"},
    '`"fair"`, `shrinkage=0.8`': {"objective": "fair", "shrinkage": 0.8},
    "The default": {},
}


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


def with_other_tissue(study, other):
    large, small = read_counts(study), read_counts(other)
    small = small[small.obs["batch"] == small.obs["batch"].mode()[0]]
    parts = {"study": large[labelled_rows(large, 5000)], "other": small[labelled_rows(small, 300)]}
    parts = {name: each.copy() for name, each in parts.items()}
    for each in parts.values():
        each.var_names = each.var_names.str.upper()
        each.var_names_make_unique()
    adata = ad.concat(parts, label="tissue", index_unique="-")
    adata.obs["batch"] = (
        adata.obs["batch"].astype(str).where(adata.obs["tissue"] == "study", "other")
    )
    return spc.pp.recipe(adata, 1000, min_genes=1, copy=True)


def purity_of_other(adata, k, options):
    spc.tl.stable_pca(adata, "batch", k, integrate=True, **options)
    other = adata[adata.obs["tissue"] == "other"]
    return usual_scores(np.asarray(other.obsm["X_stablepca"]), other.obs)["purity"]


def tissue():
    studies = [with_other_tissue(*each) for each in MIXTURES]
    return [
        {"Objective": name}
        | {
            f"{k} components": f"{np.mean([purity_of_other(x, k, options) for x in studies]):.2f}"
            for k in (15, 30, 50)
        }
        for name, options in OBJECTIVES.items()
    ]


def variance():
    rows = [held_out(name, *size) for name in REAL_SETS for size in [(400, 20), (1000, 50)]]
    return [*rows, held_out_simulation()]


if __name__ == "__main__":
    for table in sys.argv[1:] or ["variance", "tissue"]:
        print_table({"variance": variance, "tissue": tissue}[table]())
