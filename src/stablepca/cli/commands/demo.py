"""`stablepca demo`."""

from __future__ import annotations

import os
import warnings
from argparse import Namespace
from functools import partial
from itertools import chain, count
from pathlib import Path

import pandas as pd

from ... import datasets, pl, tl
from ..._store.fits import read_fit
from .._console import Console
from .._describe import WEIGHTS, certificate, fit_summary, records, scores_text, table_text
from ..files.figures import save_plot
from ..files.replacing import FIGURE, PAGE, Output, staged

_NAME, _BATCH = "stablepca_demo", "simulated protocol"
_TITLE = "Blood cells with a simulated batch effect"
_FITS = {"StablePCA": "X_stablepca", "integrated fit": "integrated"}


def run(args: Namespace, console: Console) -> None:
    """Fit cells with a simulated batch effect in three ways, and save the UMAPs and a report."""
    path = args.output or _free_name(Path(f"{_NAME}.png"), args.overwrite)
    page = args.report or _free_name(path.with_suffix(".html"), args.overwrite)
    output = Output(path, FIGURE, overwrite=args.overwrite)
    report = Output(page, PAGE, overwrite=args.overwrite)
    with staged(output, report):
        console.result(
            "700 real blood cells (Zheng et al. 2017) with a simulated batch effect: each of\n"
            "three made-up protocols captures each gene with an efficiency of its own.\n"
        )
        adata = datasets.pbmc68k_protocols()
        adata.obs[_BATCH] = adata.obs["batch"]
        # So few cells draw a warning that the fit may have learnt their noise.
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            tl.stable_pca(adata, _BATCH)
        tl.stable_pca(adata, _BATCH, integrate=True, key_added="integrated")
        tl.stable_pca(adata, _BATCH, objective="pooled", key_added="pooled")

        summary = fit_summary(read_fit(adata, None))
        batches = pd.DataFrame(summary["batches"])
        batches["pca_explained_variance"] = adata.uns["pooled"]["batch_variance"].sum(axis=1)
        scores = tl.compare(adata, _BATCH, "cell_type", embeddings=_FITS).reset_index()
        console.result("StablePCA alone does not mix the batches. An integrated fit does:\n")
        console.result(scores_text(scores) + "\n")
        console.result(f"{_variance_text(batches)}\n{WEIGHTS}\n{certificate(summary)}\n")

        console.step("Computing the UMAPs")
        drawn = {"integrated fit": "integrated"}  # PCA is always beside it
        save_plot(output, pl.compare, adata, _BATCH, "cell_type", embeddings=drawn)
        console.step("Writing the report")
        options = {"label_key": "cell_type", "key": "integrated", "title": _TITLE}
        report.write(partial(pl.report, adata, **options))
    console.result(
        f"Saved the UMAPs to {path}, and the report to {page}. Open that in a browser.\n"
        "For your own counts:\n"
        "    stablepca fit counts.h5ad -b batch --recipe --integrate -o fitted.h5ad\n"
        "    stablepca report fitted.h5ad -o report.html"
    )
    tables = {"batches": records(batches), "scores": records(scores)}
    console.summary({"output": str(path), "report": str(page), **summary, **tables})


def _free_name(path: Path, overwrite: bool) -> Path:
    names = chain([path], (path.with_stem(f"{path.stem}_{number}") for number in count(2)))
    return next(name for name in names if overwrite or not os.path.lexists(name))


def _variance_text(batches: pd.DataFrame) -> str:
    names = {"explained_variance": "StablePCA", "pca_explained_variance": "PCA"}
    shown = batches.rename(columns=names)
    ours, theirs = shown[list(names.values())].min()
    formats = {"n_cells": ",", "weight": ".3f", "StablePCA": ".2f", "PCA": ".2f"}
    return (
        "StablePCA on its own explains as much variance as it can in the worst batch:"
        f"\n\n{table_text(shown, formats)}\n\n"
        f"Worst batch: StablePCA {ours:.2f}, PCA {theirs:.2f} ({ours / theirs - 1:+.1%}). These "
        "are the training batches;\n`stablepca evaluate` tells whether the gain holds on new ones."
    )
