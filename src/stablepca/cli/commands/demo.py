"""`stablepca demo`."""

from __future__ import annotations

import os
import warnings
from argparse import Namespace
from itertools import count
from pathlib import Path

import pandas as pd

from ... import datasets, pl, tl
from ..._anndata.stored import read_fit
from .._console import Console
from .._describe import certificate, fit_summary, records, scores_text, table_text
from ..files.figures import save_plot
from ..files.replacing import FIGURE, Output, staged

_NAME, _BATCH = "stablepca_demo", "simulated protocol"
_FITS = {"StablePCA": "X_stablepca", "integrated fit": "integrated"}


def run(args: Namespace, console: Console) -> None:
    """Fit cells with a simulated batch effect in three ways, and save the UMAPs."""
    path = args.output or (Path(f"{_NAME}.png") if args.overwrite else _free_name())
    output = Output(path, FIGURE, overwrite=args.overwrite)
    with staged(output):
        console.result(
            "700 real blood cells (Zheng et al. 2017) with a simulated batch effect: each of\n"
            "three made-up protocols captures each gene with an efficiency of its own.\n"
        )
        adata = datasets.pbmc68k_protocols()
        adata.obs[_BATCH] = adata.obs["batch"]
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # of learnt noise
            tl.stable_pca(adata, _BATCH)
        tl.stable_pca(adata, _BATCH, integrate=True, key_added="integrated")
        tl.stable_pca(adata, _BATCH, objective="pooled", key_added="pooled")

        summary = fit_summary(read_fit(adata, None))
        batches = pd.DataFrame(summary["batches"])
        batches["pca_explained_variance"] = adata.uns["pooled"]["batch_variance"].sum(axis=1)
        console.result(f"{_variance_text(batches)}\n{certificate(summary)}\n")
        scores = tl.compare(adata, _BATCH, "cell_type", embeddings=_FITS).reset_index()
        console.result("StablePCA alone does not mix the batches. An integrated fit does:\n")
        console.result(scores_text(scores) + "\n")

        console.step("Computing the UMAPs")
        drawn = {"integrated fit": "integrated"}  # PCA is always beside it
        save_plot(output, pl.compare, adata, _BATCH, "cell_type", embeddings=drawn)
    console.result(
        f"Saved the UMAPs of PCA and the integrated fit to {path}. For your own counts:\n"
        "    stablepca fit counts.h5ad -b batch --recipe --integrate --umap -o fitted.h5ad"
    )
    tables = {"batches": records(batches), "scores": records(scores)}
    console.summary({"output": str(path), **summary, **tables})


def _free_name() -> Path:
    names = (Path(f"{_NAME}{f'_{number}' if number > 1 else ''}.png") for number in count(1))
    return next(name for name in names if not os.path.lexists(name))


def _variance_text(batches: pd.DataFrame) -> str:
    names = {"explained_variance": "StablePCA", "pca_explained_variance": "PCA"}
    shown = batches.rename(columns=names)
    ours, theirs = shown[list(names.values())].min()
    formats = {"n_cells": ",", "weight": ".3f", "StablePCA": ".2f", "PCA": ".2f"}
    return (
        f"The variance that is explained in each batch:\n\n{table_text(shown, formats)}\n\n"
        f"Worst batch: StablePCA {ours:.2f}, PCA {theirs:.2f} ({ours / theirs - 1:+.1%}). These "
        "are the training batches;\n`stablepca evaluate` tells whether the gain holds on new ones."
    )
