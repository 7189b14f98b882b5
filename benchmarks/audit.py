"""Whether `tl.audit` finds the merges that were made, and no others, and what it costs.

python audit.py [merges] [time]
"""

import sys
import time
from itertools import combinations

import harmonypy
import numpy as np
import scanpy as sc
from common import (
    ALL_SETS,
    droplet_set,
    labelled_rows,
    log_normalised,
    print_table,
    with_variable_genes,
)
from scipy.stats import ortho_group
from sklearn.neighbors import NearestNeighbors

import stablepca as spc

SETS = tuple(dict.fromkeys((*ALL_SETS, "covid_liu", "kang_stim_4donors")))
# A removal counts as a merge if one of the two types loses this much of its purity.
MERGED = 0.25


def purity(points, labels):
    neighbors = NearestNeighbors(n_neighbors=30).fit(points).kneighbors(return_distance=False)
    return (labels[neighbors] == labels[:, None]).mean(axis=1)


def audited(adata, points, label_key):
    adata.obsm["audited"] = points
    clusters = None if label_key else "cluster"
    return spc.tl.audit(adata, "batch", label_key, embedding="audited", key_added=clusters)


def removals(adata):
    """Take from PCA the direction between each two of the four commonest types."""
    pca, labels = adata.obsm["X_pca"], adata.obs["cell_type"].to_numpy(str)
    before = purity(pca, labels)
    for pair in combinations(map(str, adata.obs["cell_type"].value_counts().index[:4]), 2):
        masks = [labels == each for each in pair]
        direction = pca[masks[0]].mean(axis=0) - pca[masks[1]].mean(axis=0)
        points = pca - np.outer(pca @ direction, direction) / (direction @ direction)
        loss = before - purity(points, labels)
        if max(loss[mask].mean() for mask in masks) >= MERGED:
            yield pair, points


def merges_in(name):
    adata = log_normalised(name)
    adata = adata[labelled_rows(adata, 4000)].copy()
    sc.pp.filter_genes(adata, min_cells=3)
    sc.pp.pca(with_variable_genes(adata), 50, mask_var=None)
    made = with_labels = without = 0
    for pair, points in removals(adata):
        merges = audited(adata, points, "cell_type").attrs["merges"]
        with_labels += any({each["first"], each["second"]} == set(pair) for each in merges)
        table = audited(adata, points, None)
        # It counts only if a population that was found hidden is mostly of the two types.
        shares = adata.obs["cell_type"].astype(str).isin(pair).groupby(adata.obs["cluster"]).mean()
        without += any(shares[each["first"]] > 0.5 for each in table.attrs["merges"])
        made += 1

    pca = adata.obsm["X_pca"]
    harmony = harmonypy.run_harmony(pca, adata.obs, "batch", verbose=False, random_state=0).Z_corr
    spc.tl.stable_pca(adata, "batch", 50, integrate=True, mask_var=None)
    others = {
        "30 PCs, rotated": 7 * pca[:, :30] @ ortho_group.rvs(30, random_state=0),
        "Harmony": np.asarray(harmony if len(harmony) == len(pca) else harmony.T),
        "Integrated fit": adata.obsm["X_stablepca"],
    }
    row = {"Set": name, "Merges made": made, "Found": with_labels, "Without labels": int(without)}
    for column, points in others.items():
        counts = (len(audited(adata, points, key).attrs["merges"]) for key in ("cell_type", None))
        row[column] = " / ".join(map(str, counts))
    return row


def merges():
    print("The last three columns count the merges reported, with labels / without.")
    print_table([merges_in(name) for name in SETS])


def costs():
    adata, seconds = droplet_set(), {}
    spc.tl.stable_pca(adata, "batch", 50, integrate=True)
    for name, call in {
        "tl.audit": lambda: spc.tl.audit(adata, "batch", "cell_type"),
        "tl.audit, without labels": lambda: spc.tl.audit(adata, "batch"),
        "sc.pp.pca": lambda: sc.pp.pca(adata.X, 50),
    }.items():
        started = time.process_time()
        call()
        seconds[name] = time.process_time() - started
    print(f"{adata.n_obs:,} cells × {adata.n_vars:,} genes")
    print_table(
        [
            {"Call": name, "CPU s": f"{s:.1f}", "Over PCA": f"{s / seconds['sc.pp.pca']:.2f}"}
            for name, s in seconds.items()
        ]
    )


if __name__ == "__main__":
    parts = {"merges": merges, "time": costs}
    for part in sys.argv[1:] or parts:
        parts[part]()
