"""`stablepca study` beside the same steps in scanpy, Harmony and PyDESeq2, each in its own process.

python study.py    the time and the peak memory of both, and of naming the clusters
"""

import sys
import tempfile
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
import scanpy as sc
from common import CACHE, harmonypy_on, in_fresh_process, print_table, read_counts
from counts import command, measured, write_h5
from scipy import sparse

N_DONORS, N_CELLS, N_MIXED = 10, 5000, 4
STUDY = "study {sheet} --condition-key treatment --sample-key donor -o {out}"


def written():
    """Write ten donors with and without interferon, once.

    A cell is the sum of four real ones of a type, thinned by its donor's and sample's efficiencies.
    Copies of single cells would be each other's neighbours, and make hundreds of clusters.
    """
    if (sheet := CACHE / "stablepca_study" / "samples.csv").exists():
        return sheet
    real, rng, rows = read_counts("kang_stim_4donors"), np.random.default_rng(0), []
    ids = [f"ENSG{i:011}" for i in range(real.n_vars)]
    var = real.var[[]].assign(gene_ids=ids, feature_types="Gene Expression")
    for donor in range(N_DONORS):
        efficiencies = rng.lognormal(-0.7, 0.25, real.n_vars)
        for treatment, cells in real.obs.groupby("condition", observed=True).indices.items():
            types = real.obs["cell_type"].to_numpy()[cells]
            drawn = [
                rng.choice(cells[types == each], N_MIXED) for each in rng.choice(types, N_CELLS)
            ]
            counts = sparse.csr_matrix(sum(real.X[each] for each in np.transpose(drawn)))
            kept = (efficiencies * rng.lognormal(0, 0.1, real.n_vars)).clip(max=1)
            counts.data = rng.binomial(counts.data.astype(int), kept[counts.indices])
            counts.eliminate_zeros()
            name = f"{treatment}_{donor}"
            write_h5(ad.AnnData(counts, var=var), sheet.with_name(f"{name}.h5"))
            rows.append((name, f"{name}.h5", f"d{donor}", treatment))
    pd.DataFrame(rows, columns=["sample", "path", "donor", "treatment"]).to_csv(sheet, index=False)
    return sheet


def with_peers(sheet, out):
    """Take the steps of scanpy's tutorials. They draw nothing, and write no report."""
    samples = pd.read_csv(sheet, index_col="sample")
    parts = {name: sc.read_10x_h5(sheet.with_name(x)) for name, x in samples["path"].items()}
    adata = ad.concat(parts, label="batch", index_unique="-")
    del parts
    adata.var["mt"] = adata.var_names.str.startswith("MT-")
    sc.pp.calculate_qc_metrics(adata, qc_vars=["mt"], percent_top=None, inplace=True)
    sc.pp.filter_cells(adata, min_genes=200)
    sc.pp.filter_genes(adata, min_cells=3)
    adata.layers["counts"] = adata.X.copy()
    sc.pp.normalize_total(adata, target_sum=1e4)
    sc.pp.log1p(adata)
    sc.pp.highly_variable_genes(adata, n_top_genes=2000, batch_key="batch")
    sc.pp.pca(adata, 50)
    adata.obsm["X_harmony"] = np.asarray(harmonypy_on(adata.obsm["X_pca"], adata.obs))
    sc.pp.neighbors(adata, use_rep="X_harmony")
    sc.tl.leiden(adata, flavor="igraph", n_iterations=2, key_added="cluster")
    sc.tl.umap(adata)
    sc.tl.rank_genes_groups(adata, "cluster", method="t-test", n_genes=10)
    genes = {
        x: deseq2(adata[adata.obs["cluster"] == x], samples) for x in adata.obs["cluster"].unique()
    }
    pd.concat(genes).to_csv(out / "genes.csv")
    adata.write_h5ad(out / "cells.h5ad")


def deseq2(cells, samples):
    """Test one cluster's pseudobulk, if three donors have cells of it in both conditions."""
    from pydeseq2.dds import DeseqDataSet
    from pydeseq2.ds import DeseqStats

    groups = cells.obs.groupby("batch", observed=True).indices
    sums = {
        x: cells.layers["counts"][rows].sum(axis=0).A1
        for x, rows in groups.items()
        if len(rows) >= 5
    }
    design = samples.loc[list(sums)].loc[lambda x: x["donor"].duplicated(keep=False)]
    if len(design) < 6:
        return None
    counts = pd.DataFrame(sums, cells.var_names).T.loc[design.index].astype(int)
    counts = counts.loc[:, counts.sum() >= 10 * len(design) / 2]
    data = DeseqDataSet(counts=counts, metadata=design, design="~donor + treatment", quiet=True)
    data.deseq2()
    (test := DeseqStats(data, contrast=["treatment", "stim", "ctrl"], quiet=True)).summary()
    return test.results_df


def row(name, run, folder, peer_seconds):
    (seconds, peak), cells = run, ad.read_h5ad(folder / "cells.h5ad", backed="r")
    return {
        "Run": name,
        "Clusters": cells.obs["cluster"].nunique(),
        "Time": f"{seconds:.0f} s",
        "Ratio": f"{seconds / peer_seconds:.2f}",
        "Peak memory": f"{peak:.2f} GB",
    }


def compared():
    sheet = in_fresh_process(written)
    with tempfile.TemporaryDirectory() as name:
        theirs, ours = Path(name), Path(name) / "results"
        peer = measured(__file__, "peers", sheet, theirs)
        first = command(STUDY, sheet=sheet, out=ours)
        (names := theirs / "names.csv").write_text("cluster,name\n0,first\n1,second\n")
        again = command(STUDY + " --names {names}", sheet=sheet, out=ours, names=names)
        return [
            row("scanpy, Harmony and PyDESeq2", peer, theirs, peer[0]),
            row("`stablepca study`", first, ours, peer[0]),
            row("The same with `--names`", again, ours, peer[0]),
        ]


if __name__ == "__main__":
    if sys.argv[1:2] == ["peers"]:
        with_peers(*map(Path, sys.argv[2:]))
    else:
        print_table(compared())
