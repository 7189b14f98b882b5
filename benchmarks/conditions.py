"""The test of a condition beside a test on cells, limma-voom and PyDESeq2, and its cost.

python benchmarks/conditions.py [known] [peers] [speed]

`peers` needs `Rscript` with limma and edgeR: on Debian, `r-bioc-limma` and `r-bioc-edger`.
"""

from __future__ import annotations

import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
import scanpy as sc
from common import (
    DROPLET_DENSITY,
    droplet_set,
    in_fresh_process,
    lazily,
    log_normalised,
    median_seconds,
    print_table,
    read_counts,
    seconds_and_memory,
    simulated,
)
from scipy import sparse, stats

import stablepca as spc

IDLE_SETS = ("covid_liu", "kang_ctrl_8donors", "pbmc_onek1k")
STIMULATED = "kang_stim_4donors"
ARMS = ((2, 2), (3, 3), (4, 4), (2, 6), (8, 8), (3, 12))
N_DRAWS = 12
# With their controls, and whether the donors are paired.
REAL_STUDIES = {STIMULATED: ("ctrl", True), "covid_liu": ("HC", False)}
VOOM = """
suppressMessages(library(edgeR))
for (file in commandArgs(TRUE)[-1]) {
  table <- read.csv(file, row.names = 1, check.names = FALSE)
  donor <- factor(table$donor)
  arm <- table$arm
  design <- if (commandArgs(TRUE)[1] == "True") model.matrix(~ donor + arm) else model.matrix(~ arm)
  counts <- DGEList(t(table[, -(1:2)]))
  counts <- calcNormFactors(counts[filterByExpr(counts, group = arm), , keep.lib.sizes = FALSE])
  fit <- eBayes(lmFit(voom(counts, design), design))
  write.csv(data.frame(t = fit$t[, "arm"], change = fit$coefficients[, "arm"]), file)
}
"""


def ours(adata: ad.AnnData) -> pd.DataFrame:
    table = spc.tl.compare_conditions(adata, "donor", "arm", "cell_type")
    return table[["p_value", "share_p_value"]]


def on_cells(adata: ad.AnnData, types: pd.Index) -> pd.DataFrame:
    """Welch's test of each gene with Bonferroni's correction, and a χ² test of the shares."""
    rows, arm = {}, adata.obs["arm"].to_numpy()
    for kind in types:
        is_own = (adata.obs["cell_type"] == kind).to_numpy()
        with np.errstate(all="ignore"):
            genes = stats.ttest_ind(
                *(adata.X[is_own & side].toarray() for side in (arm, ~arm)), equal_var=False
            ).pvalue
        rows[kind] = {
            "p_value": min(np.nanmin(genes) * np.isfinite(genes).sum(), 1),
            "share_p_value": stats.chi2_contingency(pd.crosstab(is_own, arm)).pvalue,
        }
    return pd.DataFrame.from_dict(rows, orient="index")


def both(adata: ad.AnnData, only: str | None = None) -> pd.DataFrame:
    table = ours(adata).dropna()
    table = table if only is None else table[table.index == only]
    return table.join(on_cells(adata, table.index).add_suffix(" on cells"))


def idle_studies(rng: np.random.Generator) -> Iterator[ad.AnnData]:
    """Put real donors in two arms at random."""
    for adata in map(log_normalised, IDLE_SETS):
        adata.obs["donor"] = adata.obs.get("donor", adata.obs["batch"])
        donors = adata.obs["donor"].unique().tolist()
        for n_controls, n_treated in (each for each in ARMS if sum(each) <= len(donors)):
            for _ in range(N_DRAWS):
                chosen = rng.permutation(donors)[: n_controls + n_treated]
                study = adata[adata.obs["donor"].isin(chosen)].copy()
                study.obs["arm"] = study.obs["donor"].isin(chosen[n_controls:])
                yield study


def dealt_studies(rng: np.random.Generator) -> Iterator[ad.AnnData]:
    """Deal the cells of 3 to 8 donors into two arms, and thin one to half its counts."""
    for counts in map(read_counts, IDLE_SETS):
        counts.obs["donor"] = counts.obs.get("donor", counts.obs["batch"])
        for n_donors in (3, 4, 8) * 4:
            chosen = rng.permutation(counts.obs["donor"].unique().tolist())[:n_donors]
            study = counts[counts.obs["donor"].isin(chosen)].copy()
            study.obs["arm"], study.X = rng.random(study.n_obs) < 0.5, sparse.csr_matrix(study.X)
            kept = np.repeat(np.where(study.obs["arm"], 0.5, 1), np.diff(study.X.indptr))
            study.X.data = rng.binomial(study.X.data.astype(int), kept).astype(np.float32)
            sc.pp.normalize_total(study, target_sum=1e4)
            sc.pp.log1p(study)
            yield study


def responses(share: float, rng: np.random.Generator) -> Iterator[tuple[ad.AnnData, str]]:
    """Deal each donor's control cells into two arms, and swap in stimulated cells of one type."""
    adata = log_normalised(STIMULATED)
    is_stimulated = (adata.obs["condition"] == "stim").to_numpy()
    for kind in [*adata.obs["cell_type"].value_counts().index[:7]] * 4:
        adata.obs["arm"] = rng.random(adata.n_obs) < 0.5
        is_swapped = adata.obs["arm"] & (adata.obs["cell_type"] == kind)
        yield adata[is_stimulated == (is_swapped & (rng.random(adata.n_obs) < share))].copy(), kind


def known() -> None:
    rng = np.random.default_rng(0)
    idle = pd.concat(map(both, idle_studies(rng)))
    found = [pd.concat(both(*each) for each in responses(x, rng)) for x in (1, 0.5, 0.25)]
    dealt = pd.concat(map(both, dealt_studies(rng)))
    unchanged = {
        f"Random arms, {len(idle)} types": (idle, "p_value"),
        "Their shares": (idle, "share_p_value"),
        f"Half depth, {len(dealt)} types": (dealt, "p_value"),
    }
    rows = []
    for name, suffix in {"Cells as replicates": " on cells", "`compare_conditions`": ""}.items():
        rows.append({"Test": name})
        for what, (table, column) in unchanged.items():
            rates = (f"{(table[column + suffix] < level).mean():.3f}" for level in (0.05, 0.01))
            rows[-1][f"{what}: p < 0.05 / 0.01"] = " / ".join(rates)
        rates = (f"{(each[f'p_value{suffix}'] < 0.01).mean():.2f}" for each in found)
        rows[-1][f"Responses, {len(found[0])} each: all / half / a quarter"] = " / ".join(rates)
    print_table(rows)


def pseudobulk(counts: ad.AnnData, kind: str) -> pd.DataFrame:
    """Sum the samples that have five cells of a type. The donor and the arm come first."""
    cells = counts[counts.obs["cell_type"] == kind]
    groups = cells.to_df().groupby([cells.obs["donor"], cells.obs["arm"]], observed=True)
    return groups.sum()[groups.size() >= 5].astype(int).copy().reset_index()


def voom(tables: dict[str, pd.DataFrame], is_paired: bool) -> dict[str, pd.DataFrame]:
    with tempfile.TemporaryDirectory() as folder:
        (script := Path(folder, "voom.R")).write_text(VOOM)
        files = {kind: Path(folder, f"{number}.csv") for number, kind in enumerate(tables)}
        for kind, file in files.items():
            tables[kind].to_csv(file)
        subprocess.run(["Rscript", script, str(is_paired), *files.values()], check=True)
        return {kind: pd.read_csv(file, index_col=0) for kind, file in files.items()}


def pydeseq2(table: pd.DataFrame, genes: pd.Index, is_paired: bool) -> None:
    from pydeseq2.dds import DeseqDataSet
    from pydeseq2.ds import DeseqStats

    options, design = {"quiet": True, "n_cpus": 1}, "~donor + arm" if is_paired else "~arm"
    samples = table[["donor", "arm"]].astype(str)
    model = DeseqDataSet(counts=table[genes], metadata=samples, design=design, **options)
    model.deseq2()
    DeseqStats(model, contrast=["arm", "1", "0"], **options).summary()


def peers() -> None:
    """Compare the genes' statistics with limma-voom's, and the CPU time with PyDESeq2's."""
    rows = []
    for name, (control, is_paired) in REAL_STUDIES.items():
        counts = read_counts(name)
        counts.obs["arm"] = 1 * (counts.obs["condition"] != control)
        start = time.process_time()
        genes = spc.tl.differential_expression(counts, "donor", "arm", "cell_type")
        seconds = time.process_time() - start
        found = {kind: own.set_index("gene") for kind, own in genes.groupby("group")}
        tables = {kind: pseudobulk(counts, kind) for kind in found}
        start = time.process_time()
        for kind, table in tables.items():
            pydeseq2(table, found[kind].index, is_paired)
        peer = time.process_time() - start
        theirs = pd.concat(voom(tables, is_paired)).add_suffix("_voom")
        joined = pd.concat([pd.concat(found), theirs], axis=1, join="inner")
        by_type = joined.groupby(level=0).apply(lambda x: x["t"].corr(x["t_voom"]))
        rows.append(
            {
                "Set": name,
                "Types": len(found),
                "Correlation of t: all / worst type": f"{joined['t'].corr(joined['t_voom']):.3f} / "
                f"{by_type.min():.3f} ({by_type.idxmin()})",
                "Of fold changes": f"{joined['log2_fold_change'].corr(joined['change_voom']):.3f}",
                "CPU seconds: ours / PyDESeq2": f"{seconds:.2f} / {peer:.0f}",
                "Ratio": f"1 / {peer / seconds:.0f}",
            }
        )
    print_table(rows)


def with_arms(adata: ad.AnnData) -> ad.AnnData:
    adata.obs["donor"], adata.obs["arm"] = adata.obs["batch"], adata.obs["batch"].cat.codes % 2
    return adata


def added_memory(n_cells: int) -> float:
    adata = with_arms(lazily(simulated(n_cells, 2000, 12, DROPLET_DENSITY)))
    _, before, peak = seconds_and_memory(partial(ours, adata))
    return peak - before


def cost_of_pairs() -> float:
    """Test 1,000 paired donors, and the same samples as 2,000 donors."""
    rng, sample = np.random.default_rng(0), np.repeat(np.arange(2000), 15)
    counts = rng.poisson(rng.lognormal(-0.5, 1, 1000), (len(sample), 1000)).astype(np.float32)
    obs = {"sample": sample, "donor": sample // 2, "arm": sample % 2, "cell_type": "T"}
    adata = ad.AnnData(sparse.csr_matrix(counts), pd.DataFrame(obs).astype(str).rename(index=str))
    test = partial(spc.tl.compare_conditions, adata, control="0")
    calls = {key: partial(test, key, "arm", "cell_type") for key in ("sample", "donor")}
    times = median_seconds(calls, repeats=3)
    return times["donor"] / times["sample"]


def speed() -> None:
    adata = with_arms(droplet_set())
    fit = partial(spc.tl.stable_pca, adata, "batch", 50)
    times = median_seconds({"ours": partial(ours, adata), "fit": fit}, repeats=5)
    row = {"Seconds": f"{times['ours']:.2f}", "Over a fit": f"{times['ours'] / times['fit']:.2f}"}
    row["1,000 pairs over unpaired"] = f"{cost_of_pairs():.2f}"
    for n_cells in (90_000, 360_000, 1_000_000):
        simulated(n_cells, 2000, 12, DROPLET_DENSITY)
        row[f"GB added, {n_cells:,} cells on disk"] = (
            f"{in_fresh_process(added_memory, n_cells):.2f}"
        )
    print_table([row])


if __name__ == "__main__":
    parts = {"known": known, "peers": peers, "speed": speed}
    for name in sys.argv[1:] or parts:
        parts[name]()
