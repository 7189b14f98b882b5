"""`stablepca fit`, and the way from arguments to cells, which `evaluate` shares."""

from __future__ import annotations

import shlex
from argparse import Namespace
from dataclasses import dataclass, fields, replace
from importlib.util import find_spec
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .. import _messages, pl, tl
from .._cells.columns import column, column_names, read_batches, read_types
from .._cells.layouts import leiden_clusters
from .._checks import counted
from .._store.fits import COUNTS, Keys, StoredFit, read_fit
from .._store.reading import Default, Features, read_expression, read_var
from .._store.writing import Entries, warn_of_stale_layouts
from .._types import Array
from ..fitting.options import FitOptions
from ..integration.landmarks import without_own_shifts
from ..mapping.projection import batch_centers, placed_layouts
from ..moments.embedding import embed
from ..moments.sources import open_source
from ..preprocessing.recipe import Preprocessed, preprocess
from ..report.verdicts import Assessment, fit_verdict
from ._arguments import RECIPE_OPTIONS, given
from ._console import Console, batches_text, fit_summary, records, scores_text
from ._copying import add_entries, check_columns, check_vacant, to_copy, write_anndata, write_copy
from ._inputs import Input
from ._outputs import save_plot, staged, write_table
from ._samples import open_cells

_SAVED = {"reference": "the reference", "plot": "the UMAP", "csv": "the cells' table"}


def run_fit(args: Namespace, console: Console) -> None:
    """Fit, and write the input with the result added."""
    keys = Keys.of(args.key_added)
    if args.leiden and find_spec("igraph") is None:
        raise ImportError("--leiden needs igraph. Install it with `pip install igraph`.")
    clusters, lognorm = [_cluster_column(keys)] if args.leiden else [], lognorm_layer(keys)
    places = [("obsm", keys.obsm), ("varm", keys.varm), ("uns", keys.uns)]
    places += [("obsm", keys.layout("umap"))] if args.plot else []
    places += [("obs", name) for name in clusters]
    of_recipe = [("layers", lognorm), ("obs", keys.fitted), ("var", keys.fitted)]
    recipe_places = of_recipe if args.recipe else []

    with staged(args) as outputs, open_cells(args.input, args, outputs) as source:
        labels = args.label_key or []
        remedy = "To add a second fit, pass --key-added. "
        check_vacant(source, places + recipe_places, overwrite=args.overwrite, remedy=remedy)
        copied = _with_fitted_genes(source, args) if args.use_raw else source
        copied = to_copy(copied, args.output, places + recipe_places)
        data = read_training_data(source, args, labels)
        if args.reference:
            kept = dict.fromkeys([*column_names("batch_key", args.batch_key), *labels])
            check_columns(copied, args.reference, list(kept))
        # The copy comes first, so that a full disk or an unreadable part costs no fit.
        console.step(f"Copying {args.input}")
        outputs["output"].write(write_copy, copied)

        adata = data.adata
        adata.uns = source.column_notes() | dict(adata.uns)
        console.step(f"Fitting {adata.n_obs:,} cells")
        with source.streaming():
            tl.stable_pca(adata, **data.options, **given(args, ["n_comps", "key_added", "dtype"]))
            fit = read_fit(adata, args.key_added)
            assessment = _assessment(fit, labels)
        for name in clusters:
            console.step("Clustering")
            adata.obs[name] = leiden_clusters(fit.embedded.points(), args.leiden)
        if args.plot:
            console.step("Computing the UMAP")
            tl.umap(adata, key=args.key_added)
            design = fit.params.batch_columns + fit.params.condition_columns
            colors = list(dict.fromkeys(design + labels + clusters))
            save_plot(outputs["plot"], pl.umap, adata, colors, key=args.key_added)
        entries = {(group, key): getattr(adata, group).get(key) for group, key in places}
        entries |= {("obs", name): adata.obs[name].array for name in clusters}
        entries["uns", keys.projection] = None  # of a projection, which this fit replaces
        if (full := data.preprocessed) is not None:
            entries |= _for_all_cells(full, fit, clusters)
            additions = (full.adata.X, full.kept_cells, full.variable_genes)
            entries |= dict(zip(recipe_places, additions, strict=True))
        if args.reference:
            with source.streaming():
                options = given(args, ["cell_names"])
                reference = tl.reference(adata, labels, key=args.key_added, **options)
            if args.recipe:
                reference.uns[keys.uns]["params"]["layer"] = lognorm
            outputs["reference"].write(write_anndata, reference)
        if args.recipe:  # which is where the output, unlike `adata`, has the fitted values
            adata.uns[keys.uns]["params"]["layer"] = lognorm
        if args.csv:
            outputs["csv"].write(write_table, _cells_table(source, entries, keys))
        _warn_of_stale_results(source, keys, {key for _, key in entries})
        outputs["output"].write(add_entries, entries)
    console.summary(outputs, key=keys.uns, **_tell_result(assessment, args, console))


@dataclass(frozen=True)
class TrainingData:
    """The cells to fit, and keywords for `tl.stable_pca` or `tl.evaluate`."""

    adata: AnnData
    options: dict[str, Any]
    preprocessed: Preprocessed | None = None


def read_training_data(source: Input, args: Namespace, labels: list[str]) -> TrainingData:
    """Read the cells, and preprocess them if asked to. Wrong names are refused first."""
    options = given(args, [each.name for each in fields(FitOptions)])
    # `evaluate` may integrate through its methods, and then checks these options' use itself.
    integrates = "integrated" in (getattr(args, "methods", None) or ())
    integrate = options.get("integrate") or integrates
    checked = FitOptions.from_keywords(options | {"integrate": integrate})
    if len(checked.condition_columns) == 1:
        options["condition_key"] = checked.condition_columns[0]
    options["batch_key"] = args.batch_key
    adata = source.cells(args.layer, use_raw=args.use_raw, obsm=args.obsm, in_memory=args.recipe)
    guides = [] if checked.guide_key is None else [checked.guide_key]
    named = {"label": labels, "condition": checked.condition_columns, "guide": guides}
    named["covariate"] = checked.covariate_columns
    if args.recipe:  # only the names: cells that the recipe leaves out need no label
        named["batch"] = column_names("batch_key", args.batch_key)
    for what, names in named.items():
        for name in names:
            column(adata.obs, name, f"{what} key")
    if args.recipe:
        with source.streaming():
            done = normalised(adata, args)
        return TrainingData(done.kept(), options | {"mask_var": done.variable_genes}, done)

    if args.use_raw:
        matrix, var = read_expression(adata, None, True)
        var = adata.var if var.index.equals(adata.var_names) else var
        adata = AnnData(matrix, obs=adata.obs, var=var)
    read_batches(adata, args.batch_key)
    mask_var = None if args.all_genes else args.mask_var or Default.HIGHLY_VARIABLE
    Features.find(adata, args.layer, args.obsm, mask_var)
    return TrainingData(adata, options | given(args, ["layer", "obsm"]) | {"mask_var": mask_var})


def normalised(adata: AnnData, args: Namespace) -> Preprocessed:
    """Do what `--recipe` and its options ask for."""
    steps = given(args, [*RECIPE_OPTIONS, "layer", "use_raw"])
    if steps.pop("genes_by_batch", False):
        steps["batch_key"] = args.batch_key
    if args.layer != COUNTS:  # or the recipe would refuse to overwrite it
        adata.layers.pop(COUNTS, None)
    return preprocess(adata, **steps)


def _with_fitted_genes(source: Input, args: Namespace) -> Input:
    """Return what the output starts from. Its `var` must be that of `.raw`, to hold loadings."""
    adata = source.cells(use_raw=True)
    if (var := read_var(adata, True)).index.equals(adata.var_names):
        return source
    change = (
        "`.raw` has other genes than X, so the output has `.raw` for its X, and lacks the input's "
        "X, layers, `var`, `varm` and `varp`."
    )
    if args.output.exists() and args.output.samefile(args.input):
        raise ValueError(f"{change} Choose another name for it than the input's.")
    _messages.warn(f"The output will be usable, but keep the input too. {change}")
    return source.with_genes_of_raw(var)


def _for_all_cells(full: Preprocessed, fit: StoredFit, clusters: list[str]) -> Entries:
    """Return entries that give the cells that the recipe left out coordinates, but no cluster."""
    kept = full.kept_cells
    if kept.all():
        return {}
    embedding = _embedding(full, fit)[~kept]
    left_out, entries = placed_layouts(fit, embedding) | {("obsm", fit.keys.obsm): embedding}, {}
    for key in fit.adata.obsm:
        fitted = np.asarray(fit.adata.obsm[key])
        entries["obsm", key] = whole = np.empty((len(kept), fitted.shape[1]), fitted.dtype)
        whole[kept], whole[~kept] = fitted, left_out["obsm", key]
    for name in clusters:
        rows = np.where(kept, kept.cumsum() - 1, -1)
        entries["obs", name] = fit.adata.obs[name].array.take(rows, allow_fill=True)
    return entries


def _embedding(full: Preprocessed, fit: StoredFit) -> Array:
    columns = np.flatnonzero(full.variable_genes)
    source = open_source(full.adata.X, columns)
    codes, centers = np.zeros(full.adata.n_obs, np.int32), fit.mean[None]
    if fit.params.center == "batch":  # on the mean of its fitted cells, if it has any
        own = read_batches(fit.adata, fit.params.batch_columns, np.inf)
        batches = read_batches(full.adata, fit.params.batch_columns, np.inf)
        means = batch_centers(open_source(fit.adata.X, columns), own, fit.genes, fitted={})
        fitted = dict(zip(own.labels, means, strict=True))
        codes, centers = batches.codes, batch_centers(source, batches, fit.genes, fitted=fitted)
    embedding = embed(source, codes, centers, fit.scaled_loadings, float, fit.genes)
    return without_own_shifts(
        embedding, replace(fit, adata=full.adata).batch_codes(), fit.integration
    )


def _assessment(fit: StoredFit, labels: list[str]) -> Assessment:
    """Score only an integrated fit: a plain one does not try to mix, and scoring reads X again."""
    if fit.integration is None or len(fit.batches) == 1:
        return Assessment(fit)
    label_key = labels[0] if labels else None
    if label_key is not None:
        try:
            read_types(fit.adata, label_key)
        except ValueError as error:  # the column may be there only to be kept or drawn
            _messages.warn(f"The fit is scored without labels. {error}")
            label_key = None
    return Assessment.of(fit, label_key)


def _tell_result(assessment: Assessment, args: Namespace, console: Console) -> dict[str, Any]:
    """Print the verdict, the scores and what was saved, and return them for `--json`."""
    fit, verdict = assessment.fit, fit_verdict(assessment)
    summary = fit_summary(fit)
    summary["verdict"] = [verdict.headline, *(each.text for each in verdict.findings)]
    console.verdict(verdict)
    if assessment.comparison is not None and assessment.audit is not None:
        console.result(scores_text(scores := assessment.comparison.table.reset_index()) + "\n")
        summary |= {"scores": records(scores), "merges": assessment.audit.attrs["merges"]}
    size = f"{counted(fit.params.n_comps, 'component')} of {counted(len(fit.genes), fit.noun)}"
    lines = [batches_text(fit), "", f"Saved {args.output} with obsm[{fit.keys.obsm!r}]: {size}."]
    if args.recipe:
        lines.append(f"The log-normalised values are in layers[{lognorm_layer(fit.keys)!r}].")
    if args.leiden:
        name = _cluster_column(fit.keys)
        summary["n_clusters"] = n_clusters = fit.adata.obs[name].nunique()
        lines.append(f"Leiden found {counted(n_clusters, 'cluster')}: see obs[{name!r}].")
    lines += [f"Saved {_SAVED[name]} to {path}." for name, path in given(args, _SAVED).items()]
    console.result("\n".join([*lines, _report_hint(args)]))
    return summary


def _report_hint(args: Namespace) -> str:
    words = ["stablepca", "report", str(args.output)]
    words += ["--key", args.key_added] if args.key_added else []
    words += ["--label-key", args.label_key[0]] if args.label_key else []
    return f"To see it all on one page: {shlex.join(words)} -o report.html"


def _cells_table(source: Input, entries: Entries, keys: Keys) -> pd.DataFrame:
    """Put the cells' names, the output's `obs` and the UMAP in one table."""
    table: Any = source.annotated().obs.copy()
    for (group, name), values in entries.items():
        if group == "obs":
            table[name] = values
    if (layout := entries.get(("obsm", keys.layout("umap")))) is not None:
        table[[f"{keys.uns}_umap_1", f"{keys.uns}_umap_2"]] = layout
    first = "cell"
    while first in table:
        first += "_name"
    return table.rename_axis(first).reset_index()


def _warn_of_stale_results(source: Input, keys: Keys, replaced: set[str]) -> None:
    warn_of_stale_layouts(keys, set(source.names_in("obsm")) - replaced)
    if (name := _cluster_column(keys)) in set(source.names_in("obs")) - replaced:
        _messages.warn(
            f"`obs[{name!r}]` still holds the clusters of the earlier fit. Add --leiden to "
            "replace them."
        )


def _cluster_column(keys: Keys) -> str:
    return f"{keys.uns}_leiden"


def lognorm_layer(keys: Keys) -> str:
    """Name the layer in which `--recipe` leaves the log-normalised values."""
    return f"{keys.uns}_lognorm"
