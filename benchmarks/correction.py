"""How well `tl.correct_expression` recovers a known truth, beside ComBat, and keeps a condition.

python correction.py [truth] [condition]
"""

import sys

import anndata as ad
import numpy as np
import pandas as pd
import scanpy as sc
from common import log_normalised, print_sets, print_table, read_counts

import stablepca as spc

SETS = [
    "pancreas_2tech",
    "kang_ctrl_8donors",
    "covid_liu",
    "kang_stim_4donors",
    "worm_embryo_7batches",
]
INTERFERON_GENES = ["ISG15", "ISG20", "IFI6", "IFIT1", "IFIT3", "MX1", "OAS1", "LY6E", "CXCL10"]
N_BATCHES, N_GENES, MOST_CELLS = 3, 1500, 3000
FEWEST_CELLS = 20


def thinned(counts, shares, rng):
    cells = ad.AnnData(rng.binomial(counts, shares).astype(np.float32))
    sc.pp.normalize_total(cells, target_sum=1e4)
    return np.log1p(cells.X)


def with_made_batches(name):
    """Split a real batch into some that differ in their types, and in each gene's capture."""
    rng, real = np.random.default_rng(1), read_counts(name)
    is_used = (real.obs["batch"] == real.obs["batch"].mode()[0]) & real.obs["cell_type"].notna()
    real = real[np.flatnonzero(is_used)[:MOST_CELLS]]
    counts = np.rint(real.X.toarray()).astype(int)
    counts = counts[:, np.argsort((counts == 0).sum(axis=0), kind="stable")[:N_GENES]]
    types, names = pd.factorize(real.obs["cell_type"])
    chances = rng.dirichlet([3] * N_BATCHES, len(names))
    batches = (rng.random((len(types), 1)) > chances.cumsum(axis=1)[types, :-1]).sum(axis=1)
    capture = np.minimum(0.5 * np.exp(rng.normal(0, 0.4, (N_BATCHES, counts.shape[1]))), 1)
    adata = ad.AnnData(thinned(counts, capture[batches], rng))
    adata.obs["batch"], adata.obs["type"] = pd.Categorical(batches), pd.Categorical(types)
    return adata, thinned(counts, capture[batches].mean(axis=0), rng)


def means_by(values, *columns):
    groups = pd.DataFrame(values).groupby([np.asarray(each) for each in columns])
    return groups.mean()[groups.size() >= FEWEST_CELLS]


def against_truth(name):
    adata, truth = with_made_batches(name)
    types, batches = adata.obs["type"], adata.obs["batch"]
    spc.tl.stable_pca(adata, "batch", 50, integrate=True)
    true_means = means_by(truth, types)
    true_markers = true_means - true_means.mean()

    def error(values):
        return np.linalg.norm(means_by(values, types, batches).sub(true_means, level=0).dropna())

    def markers(values):
        return np.vdot(means_by(values, types), true_markers) / np.vdot(true_markers, true_markers)

    results = {
        "Uncorrected": adata.X,
        "ComBat": sc.pp.combat(adata, "batch", inplace=False),
        "`correct_expression`": spc.tl.correct_expression(adata).X,
    }
    return {name: (error(each) / error(adata.X), markers(each)) for name, each in results.items()}


def truth():
    print("Error left / markers kept")
    print_sets(against_truth, SETS)


def condition():
    """Print the interferon genes' differences between the conditions, over the uncorrected ones."""
    adata = log_normalised("kang_stim_4donors")
    sc.pp.highly_variable_genes(adata, n_top_genes=2000, batch_key="batch")
    genes, rows = adata.var_names.intersection(INTERFERON_GENES), []
    conditions, types = pd.factorize(adata.obs["condition"])[0], adata.obs["cell_type"]

    def changes(values, groups):
        means = means_by(values, conditions, groups)
        return (means.loc[1] - means.loc[0]).dropna().to_numpy()

    for key in ("condition", None):
        spc.tl.stable_pca(adata, "batch", 50, integrate=True, condition_key=key)
        after, before = spc.tl.correct_expression(adata, genes).X, adata[:, genes].X.toarray()
        row = {"`condition_key`": key}
        for name, groups in (("All cells", 0 * conditions), ("In each type", types)):
            was, now = changes(before, groups), changes(after, groups)
            kept = (now / was)[np.abs(was) > np.log(2)]
            row[name] = f"{kept.min():.2f} to {kept.max():.2f}"
        rows.append(row)
    print(f"The share of each change of twofold or more that is kept, in {len(genes)} genes")
    print_table(rows)


if __name__ == "__main__":
    parts = {"truth": truth, "condition": condition}
    for part in sys.argv[1:] or parts:
        parts[part]()
