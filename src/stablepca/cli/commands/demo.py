"""`stablepca demo`."""

from __future__ import annotations

import os
import warnings
from argparse import Namespace
from itertools import count
from pathlib import Path
from typing import Any

from ... import datasets, pl, tl
from .._console import Console
from .._describe import batch_table, certificate, fit_summary
from ..files.figures import save_plot
from ..files.replacing import FIGURE, Output, staged

_NAME = "stablepca_demo"


def run(args: Namespace, console: Console) -> None:
    """Fit the offline example, compare it with PCA, and save its UMAP."""
    path = args.output or (Path(f"{_NAME}.png") if args.overwrite else _free_name())
    output = Output(path, FIGURE, overwrite=args.overwrite)
    with staged(output):
        console.step("Fitting blood cells from 8 channels of a 10x chip (Zheng et al. 2017)")
        adata = datasets.pbmc68k_channels()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".* effective cells")  # the comparison says so
            tl.stable_pca(adata, "batch")
        tl.stable_pca(adata, "batch", objective="pooled", key_added="pca")
        summary, pca = fit_summary(adata.uns["stablepca"]), fit_summary(adata.uns["pca"])
        for ours, theirs in zip(summary["batches"], pca["batches"], strict=True):
            ours["pca_explained_variance"] = theirs["explained_variance"]
        console.result(_comparison(summary))

        console.step("Computing the UMAP, which can take a minute")
        tl.umap(adata)
        save_plot(output, pl.umap, adata, ["batch", "cell_type"])
    console.result(f"Saved the UMAP by batch and cell type to {path}")
    console.summary({"output": str(path), **summary})


def _free_name() -> Path:
    names = (Path(f"{_NAME}{f'_{number}' if number > 1 else ''}.png") for number in count(1))
    return next(name for name in names if not os.path.lexists(name))


def _comparison(summary: dict[str, Any]) -> str:
    columns = {"weight": ".3f", "explained_variance": ".2f", "pca_explained_variance": ".2f"}
    ours, theirs = (min(each[name] for each in summary["batches"]) for name in list(columns)[1:])
    return (
        f"\n{batch_table(summary['batches'], columns)}\n\n"
        f"Worst batch: StablePCA {ours:.2f}, PCA {theirs:.2f} ({ours / theirs - 1:+.1%})\n"
        f"{certificate(summary)}\n\n"
        "These are the training batches, where StablePCA cannot lose. On new batches it can,\n"
        "above all when, as here, it has fewer cells than genes and learns their noise.\n"
        "`--shrinkage auto` guards against that, and `stablepca evaluate` measures it.\n"
    )
