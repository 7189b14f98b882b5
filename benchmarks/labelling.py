"""Labelling held-out batches, beside CellTypist and Symphony.

python labelling.py known [SET ...]    types that the reference has
python labelling.py novel [SET ...]    a common type is taken out of the reference
python labelling.py sorted [SET ...]   queries of one type, and the verdict on whole batches
python labelling.py poor [SET ...]     ambient RNA, few counts and a reference of summed profiles
python labelling.py training           making a reference, against the fit and against CellTypist
"""

import logging
import sys
import tempfile
import time
from pathlib import Path
from unittest.mock import patch

import anndata as ad
import numpy as np
import pandas as pd
from common import ALL_SETS, droplet_set, labelled_rows, print_sets, print_table, read_counts
from mapping import K, labelled_cells, split, symphony
from scipy import sparse
from sklearn.cluster import KMeans
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import f1_score, roc_auc_score
from sklearn.multiclass import OneVsRestClassifier
from sklearn.neighbors import KNeighborsClassifier

import stablepca as spc

MOST_CELLS, FEWEST_CELLS = 2000, 10


def ours(reference, query):
    """Like each method, return the label, its probability, and a confidence to accept from 0.5."""
    spc.tl.stable_pca(reference, "batch", K, integrate=True)
    obs = mapped(query, reference).obs
    return obs["cell_type_predicted"], obs["cell_type_probability"], obs["cell_type_confidence"]


def mapped(query, reference):
    spc.tl.project(query, reference)
    spc.tl.transfer_labels(query, reference, "cell_type")
    return query


class OneVersusRest(LogisticRegression):
    """What CellTypist asks scikit-learn for, with an argument that version 1.8 removed."""

    def __init__(self, **options):
        del options["multi_class"], options["n_jobs"]
        super().__init__(**options)
        self.options = options

    def fit(self, cells, labels):
        model = OneVsRestClassifier(LogisticRegression(**self.options)).fit(cells, labels)
        self.coef_ = np.vstack([each.coef_ for each in model.estimators_])
        self.intercept_ = np.hstack([each.intercept_ for each in model.estimators_])
        self.classes_, self.n_features_in_ = model.classes_, cells.shape[1]
        return self


def celltypist_model(reference, label_key="cell_type"):
    import celltypist

    logging.getLogger("celltypist").setLevel(logging.ERROR)
    logging.getLogger("celltypist.logger").setLevel(logging.ERROR)
    labels = reference.obs[label_key].to_numpy(str)
    with patch.object(sys.modules["celltypist.train"], "LogisticRegression", OneVersusRest):
        return celltypist.train(reference.X, labels, reference.var_names, check_expression=False)


def by_celltypist(reference, query):
    """Apply its default model as `celltypist.annotate` does, which wants all genes."""
    model = celltypist_model(reference)
    values = query[:, model.features].X.toarray()
    scaled = np.minimum((values - model.scaler.mean_) / model.scaler.scale_, 10)
    _, probabilities, labels = model.predict_labels_and_prob(scaled)
    return labels, probabilities.max(axis=1), probabilities.max(axis=1)


def by_symphony(reference, query):
    """Vote among five neighbours, as Symphony does. Unscaled genes suit it best on these sets."""
    old, new = symphony(reference, query, scale=False)
    vote = KNeighborsClassifier(5).fit(old, reference.obs["cell_type"].to_numpy(str))
    shares = vote.predict_proba(new)
    return vote.classes_[shares.argmax(axis=1)], shares.max(axis=1), shares.max(axis=1)


METHODS = {"stablepca": ours, "CellTypist": by_celltypist, "Symphony": by_symphony}


def results(reference, query):
    for name, method in METHODS.items():
        labels, *numbers = method(reference.copy(), query.copy())
        yield name, np.asarray(labels, str), *map(np.asarray, numbers)


def is_learnt(reference, query):
    sizes = reference.obs["cell_type"].value_counts()
    return query.obs["cell_type"].isin(sizes.index[sizes >= FEWEST_CELLS]).to_numpy()


def commonest_type(adata):
    return split(adata, 0)[1].obs["cell_type"].value_counts().index[0]


def known(name):
    """Give accuracy, macro F1, calibration error and the share accepted."""
    adata, rows = labelled_cells(name, MOST_CELLS), {method: [] for method in METHODS}
    for fold in range(2):
        reference, query = split(adata, fold)
        scored = is_learnt(reference, query)
        truth = query.obs["cell_type"].to_numpy(str)[scored]
        types, sizes = np.unique(truth, return_counts=True)
        for method, *found in results(reference, query):
            labels, probability, confidence = (each[scored] for each in found)
            gaps = pd.Series(probability - (labels == truth)).groupby(probability // 0.1001).sum()
            f1 = f1_score(truth, labels, labels=types[sizes >= FEWEST_CELLS], average="macro")
            error = gaps.abs().sum() / len(truth)
            rows[method].append([np.mean(labels == truth), f1, error, np.mean(confidence >= 0.5)])
    return {method: np.mean(each, axis=0) for method, each in rows.items()}


def novel(name):
    """Give the AUROC, and the shares of new and of known cells that are accepted."""
    adata = labelled_cells(name, MOST_CELLS)
    reference, query = split(adata, 0, without=(removed := commonest_type(adata)))
    is_new, is_known = (query.obs["cell_type"] == removed).to_numpy(), is_learnt(reference, query)
    return {
        method: [
            roc_auc_score(is_new[is_new | is_known], -confidence[is_new | is_known]),
            np.mean(confidence[is_new] >= 0.5),
            np.mean(confidence[is_known] >= 0.5),
        ]
        for method, _, _, confidence in results(reference, query)
    }


def sorted_samples(name):
    """Give the share of batches that do not fit, and the share of cells that are "Unknown"."""

    def doubts(query, reference):
        verdicts = mapped(query, reference).uns["X_stablepca_projected_with"]["batches"]["verdict"]
        unknown = query.obs["cell_type_accepted"] == "Unknown"
        return [np.mean(verdicts == "does not fit"), unknown.mean()]

    def slim(reference):
        spc.tl.stable_pca(reference, "batch", K, integrate=True)
        return spc.tl.reference(reference, "cell_type")

    adata = labelled_cells(name, MOST_CELLS)
    commonest, folds = commonest_type(adata), [split(adata, fold) for fold in range(3)]
    folds = [(slim(reference), query) for reference, query in folds if query.n_obs]
    row = {"Whole batches": np.mean([doubts(query, each) for each, query in folds], axis=0)}
    for column, without in {"A known type": None, "A new type": commonest}.items():
        reference, query = split(adata, 0, without)
        query = query[query.obs["cell_type"] == commonest]
        query = ad.AnnData(query.X.copy(), var=query.var[[]])
        row[column] = doubts(query, slim(reference) if without else folds[0][0])
    print(f"{name}: {commonest}", file=sys.stderr)
    return row


def poor(name):
    """Give the share of cells with a right, accepted label: ours, and a logistic regression's."""
    counts, rng = read_counts(name), np.random.default_rng(0)
    counts = counts[labelled_rows(counts, 2 * MOST_CELLS)].copy()
    is_new = pd.factorize(counts.obs["batch"], sort=True)[0] % 3 == 0
    cells, query = counts[~is_new].copy(), counts[is_new].copy()
    values = np.rint(query.X.toarray()).astype(int)
    depth = np.median(values.sum(axis=1))
    soup = values[query.obs["cell_type"] == query.obs["cell_type"].mode()[0]].sum(axis=0)
    groups = cells.obs.groupby(["batch", "cell_type"], observed=True).indices
    groups = [rows for rows in groups.values() if len(rows) >= FEWEST_CELLS]
    summed = np.vstack([cells.X[rows].sum(axis=0).A1 for rows in groups])
    obs = cells.obs.iloc[[rows[0] for rows in groups]].assign(batch=np.arange(len(groups)) % 2)
    profiles = ad.AnnData(sparse.csr_matrix(summed), obs, cells.var[[]])

    def learnt(reference):
        spc.pp.recipe(reference, 2000, batch_key="batch", min_genes=1)
        spc.tl.stable_pca(reference, "batch", min(K, reference.n_obs // 2), integrate=True)
        genes = reference.var_names[reference.var["highly_variable"]]
        peer = LogisticRegression(max_iter=300)
        peer.fit(reference[:, genes].X, reference.obs["cell_type"].to_numpy(str))
        return spc.tl.reference(reference, "cell_type"), genes, peer

    def right(values, reference, genes, peer):
        sample = ad.AnnData(sparse.csr_matrix(values, dtype="f4"), query.obs.copy(), query.var[[]])
        truth = sample.obs["cell_type"].to_numpy(str)
        accepted = mapped(sample, reference).obs["cell_type_accepted"].to_numpy(str)
        logged = np.log1p(1e4 * values / values.sum(axis=1, keepdims=True).clip(1))
        shares = peer.predict_proba(logged[:, query.var_names.get_indexer(genes)])
        theirs = np.where(shares.max(axis=1) >= 0.5, peer.classes_[shares.argmax(axis=1)], "")
        return [np.mean(accepted == truth), np.mean(theirs == truth)]

    of_cells = learnt(cells)
    ambient = rng.poisson(depth / 3 * soup / soup.sum(), values.shape)
    return {
        "As it is": right(values, *of_cells),
        "A quarter ambient": right(values + ambient, *of_cells),
        "250 counts": right(rng.binomial(values, min(250 / depth, 1)), *of_cells),
        "70 counts": right(rng.binomial(values, min(70 / depth, 1)), *of_cells),
        "Summed reference": right(values, *learnt(profiles)),
    }


def training():
    """Time in seconds of CPU. The 30 types are clusters, since the simulation has fewer."""

    def cpu_seconds(function):
        started = time.process_time()
        function()
        return time.process_time() - started

    adata = droplet_set()
    fits = [cpu_seconds(lambda: spc.tl.stable_pca(adata, "batch", K, integrate=True)) for _ in "12"]
    clusters = KMeans(30, n_init=1, random_state=0).fit_predict(adata.obsm["X_stablepca"])
    adata.obs["cell_type"] = pd.Categorical(clusters.astype(str))
    made = []
    row = {
        "Fitting 90,000": fits[1],
        "`tl.reference`": cpu_seconds(lambda: made.append(spc.tl.reference(adata, "cell_type"))),
    }
    query = droplet_set(10_000, n_batches=2)
    row["Mapping 10,000 onto it"] = cpu_seconds(lambda: mapped(query, made[0]))
    row["Onto the fitted object"] = cpu_seconds(lambda: mapped(query, adata))
    print_table([{name: f"{each:.1f} s" for name, each in row.items()}])
    with tempfile.TemporaryDirectory() as folder:
        made[0].write_h5ad(path := Path(folder) / "reference.h5ad")
        print(f"The reference takes {path.stat().st_size / 1e6:.1f} MB.", flush=True)
    # CellTypist's time grows at least in step with the cells, and all of them take very long.
    tenth = cpu_seconds(lambda: celltypist_model(adata[::10].copy()))
    print(f"CellTypist trains on a tenth of the cells in {tenth:.1f} s.")


TABLES = {"known": known, "novel": novel, "sorted": sorted_samples, "poor": poor}
# These have counts, and more than one batch in the reference.
COUNT_SETS = sorted(set(ALL_SETS) - {"lung_travaglini", "pbmc_symphony", "pancreas_2tech"})

if __name__ == "__main__":
    for table in sys.argv[1:2] or [*TABLES, "training"]:
        if table == "training":
            training()
        else:
            print_sets(TABLES[table], sys.argv[2:] or (COUNT_SETS if table == "poor" else ALL_SETS))
