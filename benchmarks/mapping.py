"""Mapping held-out batches onto a reference: its quality beside other tools, and its memory.

python mapping.py quality [SET ...]     mixing and transfer
python mapping.py parts [SET ...]       queries of a few cells, or of one cell type
python mapping.py memory [CELLS ...]    a million query cells on disk
"""

import logging
import sys

import anndata as ad
import numpy as np
import pandas as pd
import scanpy as sc
import zarr
from common import (
    ALL_SETS,
    DROPLET_DENSITY,
    droplet_set,
    in_fresh_process,
    labelled_rows,
    log_normalised,
    print_sets,
    print_table,
    seconds_and_memory,
    simulated,
    with_variable_genes,
)

import stablepca as spc
from stablepca._cells.neighbors import nearest_neighbors
from stablepca.scoring import scores

K, N_GENES, N_FOLDS, MOST_CELLS = 50, 2000, 3, 10_000
EMBEDDING = "X_stablepca"
SETS = [name for name in ALL_SETS if name != "pancreas_2tech"]  # it has only two batches

logging.getLogger("symphonypy").setLevel(logging.ERROR)


def labelled_cells(name, most_cells=MOST_CELLS):
    adata = log_normalised(name)
    adata = adata[labelled_rows(adata, most_cells)].copy()
    adata.obs["code"] = pd.factorize(adata.obs["cell_type"])[0]
    return adata


def split(adata, fold, without=None):
    """Hold out every third batch, and choose the genes from the reference alone."""
    is_new = pd.factorize(adata.obs["batch"], sort=True)[0] % N_FOLDS == fold
    reference = with_variable_genes(adata[~is_new & (adata.obs["cell_type"] != without)].copy())
    return reference, adata[is_new, reference.var_names].copy()


def pca(reference, query):
    sc.pp.pca(reference, K)
    centred = query.X.toarray() - np.asarray(reference.X.mean(axis=0))
    return reference.obsm["X_pca"], centred @ reference.varm["PCs"]


def ingest(reference, query):
    sc.pp.pca(reference, K)
    sc.pp.neighbors(reference, transformer="sklearn")
    sc.tl.ingest(query, reference, embedding_method="pca")
    return reference.obsm["X_pca"], query.obsm["X_pca"]


def symphony(reference, query, scale=True):
    """Follow symphonypy's own recipe, or leave the genes unscaled as the other methods do."""
    import symphonypy

    reference.X = reference.X.toarray()
    if scale:
        sc.pp.scale(reference, max_value=10)
    else:
        reference.var["mean"], reference.var["std"] = reference.X.mean(axis=0), 1.0
    sc.pp.pca(reference, K, svd_solver="covariance_eigh")
    symphonypy.pp.harmony_integrate(reference, key="batch")
    symphonypy.tl.map_embedding(query, reference, key="batch", use_genes_column=None)
    return reference.obsm["X_pca_harmony"], query.obsm["X_pca_harmony"]


def integrated(reference, query):
    spc.tl.stable_pca(reference, "batch", K, integrate=True)
    spc.tl.project(query, reference)
    return reference.obsm[EMBEDDING], query.obsm[EMBEDDING]


METHODS = {
    "PCA": pca,
    "`sc.tl.ingest`": ingest,
    "Symphony": symphony,
    "Symphony, unscaled": lambda reference, query: symphony(reference, query, scale=False),
    "Integrated fit": integrated,
}


def mixing_and_transfer(old, new, old_labels, new_labels, batches):
    """Score each query batch's mixing with the reference alone, and one vote for all methods."""

    def joined(rows):
        points, labels = np.r_[old, new[rows]], np.r_[old_labels, new_labels[rows]]
        return points, labels, np.arange(len(points)) >= len(old)

    mixing = []
    for batch in np.unique(batches):
        points, labels, is_new = joined(batches == batch)
        neighbors = nearest_neighbors(points, scores.N_NEIGHBORS, cells=is_new)
        mixing.append(scores.mixing(neighbors, is_new * 1, labels, is_new))
    points, labels, is_new = joined(slice(None))
    voters = nearest_neighbors(points, scores.N_VOTERS, apart=is_new * 1, cells=is_new)
    scored = is_new & scores.has_label_elsewhere(is_new * 1, labels)
    return np.nanmean(mixing), scores.transfer(voters, labels, scored)


def quality(name):
    adata, results = labelled_cells(name), {method: [] for method in METHODS}
    for fold in range(N_FOLDS):
        reference, query = split(adata, fold)
        known = [each.to_numpy() for each in (reference.obs.code, query.obs.code, query.obs.batch)]
        for method, embed in METHODS.items():
            embeddings = embed(reference.copy(), query.copy())
            results[method].append(mixing_and_transfer(*embeddings, *known))
    return {method: np.nanmean(values, axis=0) for method, values in results.items()}


def annotated(query, reference, **options):
    spc.tl.project(query, reference, **options)
    spc.tl.transfer_labels(query, reference, "cell_type")
    return query


def parts(name):
    """Give the share of right labels without and with the alignment, however the query is cut."""
    adata, results = labelled_cells(name), {}
    for fold in range(N_FOLDS):
        reference, query = split(adata, fold)
        spc.tl.stable_pca(reference, "batch", K, integrate=True)
        turn = query.obs.sample(frac=1, random_state=0).groupby("batch", observed=True).cumcount()
        reference = spc.tl.reference(reference, "cell_type")
        query.obs["ten"] = turn // 10
        cuts = {"Whole batches": [], "One cell type": ["cell_type"], "Ten cells": ["ten"]}
        for cut, columns in cuts.items():
            shares = []
            for align in (False, True):
                obs = annotated(query, reference, batch_key=["batch", *columns], align=align).obs
                shares.append(
                    np.mean(obs.cell_type.to_numpy() == obs.cell_type_predicted.to_numpy())
                )
            results.setdefault(cut, []).append(shares)
    return {cut: np.mean(shares, axis=0) for cut, shares in results.items()}


def slim_reference():
    reference = droplet_set()
    spc.tl.stable_pca(reference, "batch", K, integrate=True)
    return spc.tl.reference(reference, "cell_type")


def mapping_memory(path, reference):
    store = zarr.open_group(path, mode="r")
    query = ad.AnnData(ad.io.sparse_dataset(store["X"]), ad.io.read_elem(store["obs"]))
    elapsed, before, peak = seconds_and_memory(lambda: annotated(query, reference))
    results = query.obsm[EMBEDDING].nbytes + query.obs.iloc[:, -5:].memory_usage(index=False).sum()
    return {
        "Query cells": f"{query.n_obs:,}",
        "Time": f"{elapsed:.0f} s",
        "Peak": f"{peak:.2f} GB",
        "The results": f"{results / 1e9:.2f} GB",
        "Growth beyond the results": f"{peak - before - results / 1e9:.2f} GB",
    }


def print_memory(sizes):
    reference, rows = in_fresh_process(slim_reference), []
    for n_cells in map(int, sizes or (100_000, 1_000_000)):
        path = in_fresh_process(simulated, n_cells, N_GENES, 50, DROPLET_DENSITY)
        rows.append(in_fresh_process(mapping_memory, path, reference))
    print_table(rows)


TABLES = {
    "quality": lambda names: print_sets(quality, names or SETS),
    "parts": lambda names: print_sets(parts, names or SETS),
    "memory": print_memory,
}

if __name__ == "__main__":
    for table in sys.argv[1:2] or TABLES:
        TABLES[table](sys.argv[2:])
