"""`tl.gene_programs` beside cNMF, dense components, `sc.tl.score_genes` and a plain fit.

python benchmarks/programs.py [agreement] [variance] [depth] [speed]
"""

from __future__ import annotations

import io
import sys
import tempfile
import time
from contextlib import redirect_stdout
from functools import partial
from pathlib import Path

import anndata as ad
import numpy as np
import scanpy as sc
from common import (
    droplet_set,
    log_normalised,
    median_seconds,
    print_table,
    read_counts,
    with_variable_genes,
)
from scipy.optimize import linear_sum_assignment
from threadpoolctl import threadpool_limits

import stablepca as spc

SETS = ("kang_stim_4donors", "covid_liu")
N_PROGRAMS, N_LEADING, N_RESTARTS = 20, 30, 20


def ours(logged: ad.AnnData, counts: ad.AnnData) -> list[set[str]]:
    table = spc.tl.gene_programs(logged, "batch", N_PROGRAMS)
    return [set(genes.split(", ")[:N_LEADING]) for genes in table["genes"]]


def cnmf(logged: ad.AnnData, counts: ad.AnnData) -> list[set[str]]:
    """Run it on the same genes, with a fifth of its default restarts and no filter of outliers."""
    from cnmf import cNMF

    with tempfile.TemporaryDirectory() as folder, redirect_stdout(io.StringIO()):
        counts.write_h5ad(cells := f"{folder}/counts.h5ad")
        (genes := Path(folder) / "genes.txt").write_text("\n".join(logged.var_names))
        model = cNMF(folder, "run")
        model.prepare(cells, [N_PROGRAMS], N_RESTARTS, seed=0, genes_file=str(genes))
        model.factorize()
        model.combine()
        model.consensus(N_PROGRAMS, density_threshold=2.0, show_clustering=False)
        scores = model.load_results(N_PROGRAMS, density_threshold=2.0)[1]
    return [set(each.nlargest(N_LEADING).index) for _, each in scores.loc[logged.var_names].items()]


def halves(name: str) -> list[tuple[ad.AnnData, ad.AnnData]]:
    """Split the donors in two, and keep the variable genes that both halves show."""
    logged, counts = with_variable_genes(log_normalised(name), 1000), read_counts(name)
    donors = logged.obs["donor"].astype(str)
    is_first = donors.isin(np.unique(donors)[::2]).to_numpy()
    sides = is_first, ~is_first
    is_seen = np.min([logged.X[rows].getnnz(axis=0) for rows in sides], axis=0) >= 10
    return [(logged[rows, is_seen].copy(), counts[rows].copy()) for rows in sides]


def agreement() -> None:
    rows = []
    for name in SETS:
        rows.append({"Set": name})
        both, seconds = halves(name), {}
        for method in (ours, cnmf):
            with threadpool_limits(1):
                started = time.process_time()
                first, second = (method(*each) for each in both)
                seconds[method] = time.process_time() - started
            shared = np.array([[len(x & y) / N_LEADING for y in second] for x in first])
            distinct = [len(set().union(*x)) / (N_PROGRAMS * N_LEADING) for x in (first, second)]
            scores = shared[linear_sum_assignment(-shared)].mean(), np.mean(distinct)
            rows[-1][method.__name__] = "{:.2f} / {:.2f}".format(*scores)
        rows[-1]["CPU seconds"] = f"{seconds[ours]:.1f} / {seconds[cnmf]:.0f}"
        print_table(rows)


def variance() -> None:
    """Give the worst batch's variance as a share of the dense bound."""
    shares = {}
    for name in (*SETS, "pancreas_2tech"):
        adata = with_variable_genes(log_normalised(name), 1000)
        found = spc.tl.gene_programs(adata, "batch", N_PROGRAMS, shrinkage=0).attrs
        shares[name] = f"{found['worst_batch'] / found['upper_bound']:.2f}"
    print_table([shares])


def depth() -> None:
    """Hold out the largest sample, and score it with all of its counts and with half of them."""
    rows = []
    for name in (*SETS, "kang_ctrl_8donors", "pbmc_10studies"):
        counts = read_counts(name)
        is_new = (counts.obs["batch"] == counts.obs["batch"].mode()[0]).to_numpy()
        reference = spc.pp.recipe(counts[~is_new].copy(), batch_key="batch", copy=True)
        table = spc.tl.gene_programs(reference, "batch", N_PROGRAMS)
        scores: dict[str, list[np.ndarray]] = {"Ours": [], "No controls": [], "score_genes": []}
        fit, weights = reference.uns["programs"], reference.varm["programs"].to_numpy()
        ranked = fit["programs"]["ranked"].T
        bare = np.take_along_axis(weights[fit["gene_positions"]], ranked, 0) / fit["scale"][ranked]
        for share in (1, 0.5):
            query = counts[is_new, reference.var_names].copy()
            kept = np.random.default_rng(0).binomial(np.rint(query.X.data).astype(int), share)
            query.X.data = kept.astype(np.float32)
            sc.pp.normalize_total(query, target_sum=1e4)
            sc.pp.log1p(query)
            spc.tl.project(query, reference, key="programs")
            scores["Ours"].append(query.obsm["programs"])
            values = query.X[:, fit["gene_positions"]].toarray()
            scores["No controls"].append((values[:, ranked] * bare).sum(axis=1))
            for program, genes in table["genes"].items():
                sc.tl.score_genes(query, genes.split(", "), score_name=program)
            scores["score_genes"].append(query.obs[table.index].to_numpy())
        rows.append({"Set": name})
        for method, (deep, shallow) in scores.items():
            shifts = np.abs((shallow - deep).mean(axis=0)) / deep.std(axis=0)
            rows[-1][method] = f"{shifts.mean():.2f} / {shifts.max():.2f}"
    print_table(rows)


def speed() -> None:
    adata = droplet_set()
    calls = {
        "fit": partial(spc.tl.stable_pca, adata, "batch", 50),
        "20 programs": partial(spc.tl.gene_programs, adata, "batch", N_PROGRAMS),
        "20, shrinkage given": partial(spc.tl.gene_programs, adata, "batch", 20, shrinkage=0.5),
        "number chosen": partial(spc.tl.gene_programs, adata, "batch"),
    }
    times = median_seconds(calls, repeats=5)
    print_table([{name: f"{x:.1f} s, {x / times['fit']:.2f}×" for name, x in times.items()}])


if __name__ == "__main__":
    parts = {"agreement": agreement, "variance": variance, "depth": depth, "speed": speed}
    for name in sys.argv[1:] or parts:
        parts[name]()
