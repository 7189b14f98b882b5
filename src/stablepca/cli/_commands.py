"""The short commands, and the table of all commands."""

from __future__ import annotations

import os
import warnings
from argparse import Namespace
from functools import partial
from itertools import chain, count
from pathlib import Path
from typing import Any

import pandas as pd
from anndata import AnnData

from .. import _messages, datasets, pl, tl
from .._files.opening import open_anndata
from .._store.fits import read_fit
from ..statistics.conditions import Comparison, chosen_genes
from ..statistics.plan import Plan
from ._arguments import DESIGN_OPTIONS, given
from ._console import Console
from ._fit import run_fit
from ._inputs import TrainingData, as_fitted, normalised, open_cells, read_training_data
from ._outputs import draw_without_a_screen, save_plot, staged
from ._project import run_project
from ._study import run_study
from ._tables import (
    WEIGHTS,
    certificate,
    fit_summary,
    records,
    scores_text,
    table_text,
    write_table,
)

_OPTIONS = ("n_comps", "methods", "label_key", "n_jobs")
_SPLITS = ("n_splits", "n_train", "test_batches", "holdout", "rng")
_GENES = ("mask_var", "gene_symbols")
_SCORES = ("explained_variance", "mixing", "transfer")
_DEMO_NAME, _DEMO_BATCH = "stablepca_demo", "simulated protocol"
_DEMO_TITLE = "Blood cells with a simulated batch effect"
_DEMO_FITS = {"StablePCA": "X_stablepca", "integrated fit": "integrated"}


def _report(args: Namespace, console: Console) -> None:
    """Write the report of a fit or of a mapped query. The matrices stay on disk."""
    options = given(args, ["label_key", "cluster_key", "key", *DESIGN_OPTIONS])
    options["title"] = args.title or args.input.name
    draw_without_a_screen()
    with staged(args) as outputs, open_anndata(args.input) as adata:
        outputs["output"].write(partial(pl.report, **options), adata)
    console.result(f"Saved the report to {args.output}. Open it in a browser.")
    console.summary(outputs)


def _compare(args: Namespace, console: Console) -> None:
    """Print each embedding's scores beside PCA's, and save them or the UMAPs if asked to."""
    with staged(args) as outputs, open_anndata(args.input) as adata:
        arguments = adata, args.batch_key, args.label_key
        table = tl.compare(*arguments, embeddings=args.embeddings).reset_index()
        console.result("\n".join([scores_text(table), *table.attrs["notes"]]))
        if args.output:
            outputs["output"].write(write_table, table)
        if args.plot:
            console.step("Computing the UMAPs")
            save_plot(outputs["plot"], pl.compare, *arguments, embeddings=args.embeddings)
    console.saved(outputs)
    console.summary(outputs, scores=records(table), notes=table.attrs["notes"])


def _evaluate(args: Namespace, console: Console) -> None:
    """Evaluate, and write the table and the boxplot. `tl.evaluate` logs its own summary."""
    with staged(args) as outputs, open_cells(args.input, args) as source:
        data = _training_data(source, args)
        console.step(f"Evaluating on {data.adata.n_obs:,} cells")
        table = tl.evaluate(data.adata, **data.options, **given(args, _OPTIONS + _SPLITS))
        outputs["output"].write(write_table, table)
        save_plot(outputs["plot"], pl.explained_variance, table)

    console.result(f"Saved the table to {args.output} and the boxplot to {args.plot}")
    scores = {name: _over_splits(table, name) for name in _SCORES if name in table}
    console.summary(outputs, n_splits=table["split"].nunique(), **scores)


def _training_data(adata: AnnData, args: Namespace) -> TrainingData:
    labels = [args.label_key] if args.label_key else []
    return read_training_data(as_fitted(adata, args), args, labels)


def _over_splits(table: pd.DataFrame, score: str) -> list[dict[str, Any]]:
    scores = table.groupby(["method", "n_comps", "setting"], sort=False)[score]
    return records(scores.agg(median="median", worst="min").reset_index())


def _conditions(args: Namespace, console: Console) -> None:
    """Write `tl.compare_conditions` and `tl.differential_expression`, from one pass."""
    with staged(args) as outputs, open_anndata(args.input) as adata:
        adata = as_fitted(adata, args)
        matrix = given(args, ["layer", "use_raw"])
        if args.recipe or args.min_genes is not None:
            adata, matrix = normalised(adata, args).kept(), {}
        plan = Plan.read(
            adata, args.sample_key, args.condition_key, args.covariate_keys, args.control
        )
        genes = chosen_genes(adata, **matrix, **given(args, _GENES))
        comparison = Comparison.of(adata, plan, args.groupby, genes)
        table, findings = comparison.by_group()
        _messages.tell(findings)
        rows = table.rename_axis("group").reset_index()
        outputs["output"].write(write_table, rows)
        if args.genes:
            outputs["genes"].write(write_table, comparison.by_gene()[0])
        if args.plot:
            save_plot(outputs["plot"], pl.conditions, table)
    console.saved(outputs)
    console.summary(outputs, groups=records(rows), notes=table.attrs["notes"])


def _programs(args: Namespace, console: Console) -> None:
    """Write the table of `tl.gene_programs`, which logs its own summary."""
    with staged(args) as outputs, open_cells(args.input, args) as source:
        drawn = given(args, ["label_key", "condition_key", "gene_symbols"])
        args.condition_key = None  # it is no option of the fit here
        data = _training_data(source, args)
        console.step(f"Finding programs in {data.adata.n_obs:,} cells")
        options = data.options | given(args, ["n_programs", "n_genes", "gene_symbols"])
        table = tl.gene_programs(data.adata, **options)
        outputs["output"].write(write_table, table.reset_index())
        if args.plot:
            save_plot(outputs["plot"], pl.programs, data.adata, **drawn)
    console.saved(outputs)
    console.summary(outputs, programs=records(table.reset_index()), **table.attrs)


def _demo(args: Namespace, console: Console) -> None:
    """Fit cells with a simulated batch effect in three ways, and save the UMAPs and a report."""
    args.output = args.output or _free_name(Path(f"{_DEMO_NAME}.png"), args.overwrite)
    args.report = args.report or _free_name(args.output.with_suffix(".html"), args.overwrite)
    with staged(args) as outputs:
        console.result(
            "700 real blood cells (Zheng et al. 2017) with a simulated batch effect: each of\n"
            "three made-up protocols captures each gene with an efficiency of its own.\n"
        )
        adata = datasets.pbmc68k_protocols()
        adata.obs[_DEMO_BATCH] = adata.obs["batch"]
        # So few cells draw a warning that the fit may have learnt their noise.
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            tl.stable_pca(adata, _DEMO_BATCH)
        tl.stable_pca(adata, _DEMO_BATCH, integrate=True, key_added="integrated")
        tl.stable_pca(adata, _DEMO_BATCH, objective="pooled", key_added="pooled")

        summary = fit_summary(fit := read_fit(adata, None))
        batches = pd.DataFrame(summary["batches"])
        batches["pca_explained_variance"] = read_fit(adata, "pooled").batch_variance.sum(axis=1)
        scores = tl.compare(adata, _DEMO_BATCH, "cell_type", embeddings=_DEMO_FITS).reset_index()
        console.result("StablePCA alone does not mix the batches. An integrated fit does:\n")
        console.result(scores_text(scores) + "\n")
        console.result(f"{_variance_text(batches)}\n{WEIGHTS}\n{certificate(fit)}\n")

        console.step("Computing the UMAPs")
        drawn = {"integrated fit": "integrated"}  # PCA is always beside it
        save_plot(outputs["output"], pl.compare, adata, _DEMO_BATCH, "cell_type", embeddings=drawn)
        console.step("Writing the report")
        report = partial(pl.report, label_key="cell_type", key="integrated", title=_DEMO_TITLE)
        outputs["report"].write(report, adata)
    console.result(
        f"Saved the UMAPs to {args.output}, and the report to {args.report}. Open that in a "
        "browser.\nFor your own counts:\n"
        "    stablepca study samples.csv --condition-key treatment --sample-key donor -o results"
    )
    tables = {"batches": records(batches), "scores": records(scores)}
    console.summary(outputs, **summary | tables)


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


COMMANDS = {
    "study": run_study,
    "fit": run_fit,
    "project": run_project,
    "report": _report,
    "compare": _compare,
    "evaluate": _evaluate,
    "conditions": _conditions,
    "programs": _programs,
    "demo": _demo,
}
