"""Reproduce §8 of the paper: held-out variance, t-SNE and UMAP on the bone-marrow data.

It is tested on a small file with the same layout, and has not been run on the real one.
"""

import argparse
from pathlib import Path

import anndata as ad
import pandas as pd

import stablepca as spc

# The paper draws only these four, and leaves out progenitors and transitional cells.
MAJOR_TYPES = {"B cell": r"\bB\b", "Monocyte": r"\bMono", "NK cell": r"\bNK\b", "T cell": r"\bT\b"}


def major_types(labels):
    """Name each cell's major type, where its label has one."""
    labels = labels.astype(str)
    major = pd.Series(None, labels.index, object)
    for name, pattern in MAJOR_TYPES.items():
        major[labels.str.contains(pattern) & ~labels.str.contains("prog|Transitional")] = name
    return major.astype("category")


def main():
    """Write the table and the two figures into a new folder."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="a new folder for the results")
    parser.add_argument("--file", type=Path, help="your own h5ad; downloaded by default")
    parser.add_argument("--n-splits", type=int, default=200)
    parser.add_argument("--n-comps", type=int, default=50)
    args = parser.parse_args()
    if args.folder.exists():
        parser.error(f"{args.folder} exists. Name a new folder.")

    adata = ad.read_h5ad(args.file or spc.datasets.fetch("bone_marrow"))
    adata = adata[:, adata.var["feature_types"] == "GEX"].copy()
    spc.pp.recipe(adata, layer="counts", subset=True)

    # The paper's figures come from scaled genes, though its text does not say so.
    table = spc.tl.evaluate(adata, "batch", args.n_comps, n_splits=args.n_splits, scale=True)
    args.folder.mkdir(parents=True)
    table.to_csv(args.folder / "held_out.csv", index=False)
    spc.pl.explained_variance(adata, return_fig=True).savefig(args.folder / "held_out.png")
    print("On the worst split's held-out batches, the paper has StablePCA 7.0% above PCA.")

    spc.tl.stable_pca(adata, "batch", args.n_comps, scale=True)
    adata.obs["cell_type"] = major_types(adata.obs["cell_type"])
    adata = adata[adata.obs["cell_type"].notna()].copy()
    spc.tl.tsne(adata)
    spc.tl.umap(adata)
    spc.pl.embedding_grid(adata, return_fig=True).savefig(args.folder / "layouts.png")


if __name__ == "__main__":
    main()
