"""`stablepca fit`."""

from __future__ import annotations

import shlex
from argparse import Namespace
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .. import _messages, pl, tl
from .._cells.columns import Batches, read_clusters, read_types
from .._checks import counted
from .._files.saving import layout_for, save_anndata
from .._store.fits import Keys, StoredFit, read_fit
from .._store.ownership import check_vacant
from .._store.reading import read_expression
from .._store.writing import Entries, store_embedding
from ..mapping.left_out import place_left_out
from ..preprocessing.recipe import Preprocessed, with_genes_of_raw
from ..report.verdicts import Assessment, fit_verdict
from ._arguments import given
from ._console import Console
from ._inputs import TrainingData, needs_recipe, open_cells, read_training_data
from ._outputs import save_plot, staged
from ._tables import batches_text, fit_summary, records, scores_text, write_table

_SAVED = {"reference": "the reference", "plot": "the UMAP", "csv": "the cells' table"}


def run_fit(args: Namespace, console: Console) -> None:
    """Fit, and write the input with the result added."""
    keys, labels = Keys.of(args.key_added), args.label_key or []
    with staged(args) as outputs, open_cells(args.input, args) as source:
        args.recipe = needs_recipe(source, args)
        check_vacant(source, _places(keys, args) + keys.of_recipe * args.recipe)
        output = _with_fitted_genes(source, args) if args.use_raw else source
        layout_for(output, args.output)  # refuses, before the work, what the output cannot hold
        data = read_training_data(source, args, labels)

        console.step(f"Fitting {(adata := data.adata).n_obs:,} cells")
        tl.stable_pca(adata, **data.options, **given(args, ["n_comps", "key_added", "dtype"]))
        adata.obsm[keys.obsm] = np.asarray(adata.obsm[keys.obsm])  # which may be lazy
        fit = read_fit(adata, args.key_added)
        clusters = None
        if args.leiden:
            console.step("Clustering")
            tl.leiden(adata, args.leiden, key=args.key_added)
            clusters = read_clusters(adata, keys.clusters)
        assessment = _assessment(fit, labels, clusters)
        if args.plot:
            console.step("Computing the UMAP")
            tl.umap(adata, key=args.key_added)
            colors = [*fit.params.batch_columns, *fit.params.condition_columns, *labels]
            colors = list(dict.fromkeys(colors + [keys.clusters] * bool(args.leiden)))
            save_plot(outputs["plot"], pl.umap, adata, colors, key=args.key_added)
        if args.reference:
            options = given(args, ["cell_names", "batch_names"])
            reference = tl.reference(adata, labels, key=args.key_added, **options)
            outputs["reference"].write(save_anndata, _with_layer_named(reference, keys, args))

        _hand_over(data, fit, output, args)
        if args.csv:
            outputs["csv"].write(write_table, _cells_table(output, keys, bool(args.plot)))
        console.step(f"Writing {args.output}")
        outputs["output"].write(save_anndata, _with_layer_named(output, keys, args))
    console.summary(outputs, key=keys.uns, **_tell_result(assessment, args, console))


def _places(keys: Keys, args: Namespace) -> list[tuple[str, str]]:
    places = [("obsm", keys.obsm), ("varm", keys.varm), ("uns", keys.uns)]
    places += [("obsm", keys.layout("umap"))] if args.plot else []
    return places + [("obs", keys.clusters), ("uns", keys.clusters)] * bool(args.leiden)


def _with_layer_named(adata: AnnData, keys: Keys, args: Namespace) -> AnnData:
    """Record where the output has the recipe's values, which were fitted as X."""
    if args.recipe:
        adata.uns[keys.uns]["params"]["layer"] = keys.lognorm
    return adata


def _hand_over(data: TrainingData, fit: StoredFit, output: AnnData, args: Namespace) -> None:
    """Give the output the results of the cells that were fitted, which may be fewer."""
    keys = fit.keys
    entries = {(slot, key): getattr(data.adata, slot).get(key) for slot, key in _places(keys, args)}
    entries = {place: getattr(each, "array", each) for place, each in entries.items()}
    entries["uns", keys.projection] = None  # of a projection, which this fit replaces
    if (full := data.preprocessed) is not None:
        entries |= _for_all_cells(full, fit, entries)
        additions = (full.adata.X, full.kept_cells, full.variable_genes)
        entries |= dict(zip(keys.of_recipe, additions, strict=True))
    else:
        entries["obs", keys.fitted] = None  # an earlier fit's
    if not args.leiden and (name := keys.clusters) in output.obs:
        _messages.warn(
            f"`obs[{name!r}]` still holds the clusters of the earlier fit. Add --leiden to "
            "replace them."
        )
    store_embedding(output, keys, entries)


def _with_fitted_genes(adata: AnnData, args: Namespace) -> AnnData:
    """Return what the output starts from. Its `var` must be that of `.raw`, to hold loadings."""
    if read_expression(adata, None, True)[1].index.equals(adata.var_names):
        return adata
    change = (
        "`.raw` has other genes than X, so the output has `.raw` for its X, and lacks the input's "
        "X, layers, `var`, `varm` and `varp`."
    )
    if args.output.exists() and args.output.samefile(args.input):
        raise ValueError(f"{change} Choose another name for it than the input's.")
    _messages.warn(f"The output will be usable, but keep the input too. {change}")
    return with_genes_of_raw(adata, may_lose=True)


def _for_all_cells(full: Preprocessed, fit: StoredFit, entries: Entries) -> Entries:
    """Give the cells that the recipe left out coordinates, but no cluster."""
    if (kept := full.kept_cells).all():
        return {}
    left_out, filled = place_left_out(full.of_cells(~kept), fit), {}
    for (slot, key), fitted in entries.items():
        if slot == "obsm":
            filled[slot, key] = whole = np.empty((len(kept), fitted.shape[1]), fitted.dtype)
            whole[kept], whole[~kept] = fitted, left_out[slot, key]
        elif slot == "obs":
            rows = np.where(kept, kept.cumsum() - 1, -1)
            filled[slot, key] = fitted.take(rows, allow_fill=True)
    return filled


def _assessment(fit: StoredFit, labels: list[str], clusters: Batches | None) -> Assessment:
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
    return Assessment.of(fit, label_key, clusters=clusters)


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
        lines.append(f"The log-normalised values are in layers[{fit.keys.lognorm!r}].")
    if args.leiden:
        name = fit.keys.clusters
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


def _cells_table(adata: AnnData, keys: Keys, with_umap: bool) -> pd.DataFrame:
    """Put the cells' names, `obs` and the UMAP in one table."""
    table: Any = adata.obs.copy()
    if with_umap:
        table[[f"{keys.uns}_umap_1", f"{keys.uns}_umap_2"]] = adata.obsm[keys.layout("umap")]
    first = "cell"
    while first in table:
        first += "_name"
    return table.rename_axis(first).reset_index()
