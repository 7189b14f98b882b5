"""`tl.compare_conditions` beside a test on cells and PyDESeq2, and its time and memory.

python benchmarks/conditions.py [known] [genes] [speed]
"""

from __future__ import annotations

import sys
from collections.abc import Iterator
from functools import partial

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
from scipy import stats

import stablepca as spc

IDLE_SETS = ("covid_liu", "kang_ctrl_8donors", "pbmc_onek1k")
STIMULATED = "kang_stim_4donors"
ARMS = ((2, 2), (3, 3), (4, 4), (2, 6), (8, 8), (3, 12))
N_DRAWS = 12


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
    found = {
        share: pd.concat(both(*each) for each in responses(share, rng)) for share in (1, 0.5, 0.25)
    }
    rows = []
    for name, suffix in {"Cells as replicates": " on cells", "`compare_conditions`": ""}.items():
        rows.append({"Test": name})
        for what, prefix in {"expression": "", "share": "share_"}.items():
            p_values = idle[f"{prefix}p_value{suffix}"]
            rates = (f"{(p_values < level).mean():.3f}" for level in (0.05, 0.01))
            rows[-1][f"Idle {what}, {len(idle)} types: p < 0.05 / 0.01"] = " / ".join(rates)
        rates = (f"{(each[f'p_value{suffix}'] < 0.01).mean():.2f}" for each in found.values())
        rows[-1][f"Responses, {len(found[1])} each: all / half / a quarter"] = " / ".join(rates)
    print_table(rows)


def pydeseq2_results(counts: ad.AnnData) -> pd.DataFrame:
    from pydeseq2.dds import DeseqDataSet
    from pydeseq2.ds import DeseqStats

    summed = sc.get.aggregate(counts, ["donor", "condition"], "sum")
    table = summed.to_df("sum").astype(int)
    options = {"quiet": True, "n_cpus": 1}
    model = DeseqDataSet(
        counts=table.loc[:, table.sum() >= 10],
        metadata=summed.obs,
        design="~donor + condition",
        **options,
    )
    model.deseq2()
    tests = DeseqStats(model, contrast=["condition", "stim", "ctrl"], **options)
    tests.summary()
    return tests.results_df


def genes() -> None:
    counts = read_counts(STIMULATED)
    table = spc.tl.compare_conditions(log_normalised(STIMULATED), "donor", "condition", "cell_type")
    rows = []
    for kind, row in table.iterrows():
        peer = pydeseq2_results(counts[counts.obs["cell_type"] == kind].copy())
        overlaps = {"Among its first 10": [], "Among its first 50": [], "With its FDR < 0.05": []}
        for way, sign in {"up": 1, "down": -1}.items():
            ranked = peer[sign * peer["stat"] > 0].sort_values("stat", ascending=sign < 0)
            chosen = ranked[:10], ranked[:50], ranked[ranked["padj"] < 0.05]
            for found, theirs in zip(overlaps.values(), chosen, strict=True):
                found.append(str(theirs.index.isin(row[f"genes_{way}"].split(", ")).sum()))
        rows.append(
            {"Cell type": kind, "Distance": f"{row['distance']:.0f}"}
            | {"First genes": ", ".join(row["genes_up"].split(", ")[:3])}
            | {name: " / ".join(found) for name, found in overlaps.items()}
        )
    print_table(rows)


def with_arms(adata: ad.AnnData) -> ad.AnnData:
    adata.obs["donor"], adata.obs["arm"] = adata.obs["batch"], adata.obs["batch"].cat.codes % 2
    return adata


def added_memory(n_cells: int) -> float:
    adata = with_arms(lazily(simulated(n_cells, 2000, 12, DROPLET_DENSITY)))
    _, before, peak = seconds_and_memory(partial(ours, adata))
    return peak - before


def speed() -> None:
    adata = with_arms(droplet_set())
    fit = partial(spc.tl.stable_pca, adata, "batch", 50)
    times = median_seconds({"ours": partial(ours, adata), "fit": fit}, repeats=5)
    row = {"Seconds": f"{times['ours']:.2f}", "Over a fit": f"{times['ours'] / times['fit']:.2f}"}
    for n_cells in (90_000, 360_000, 1_000_000):
        simulated(n_cells, 2000, 12, DROPLET_DENSITY)
        row[f"GB added, {n_cells:,} cells on disk"] = (
            f"{in_fresh_process(added_memory, n_cells):.2f}"
        )
    print_table([row])


if __name__ == "__main__":
    parts = {"known": known, "genes": genes, "speed": speed}
    for name in sys.argv[1:] or parts:
        parts[name]()
