"""`stablepca fit`."""

from __future__ import annotations

import shlex
from argparse import Namespace
from functools import partial
from importlib.util import find_spec
from typing import Any

import pandas as pd

from ... import _messages, pl, tl
from ..._cells.columns import is_placeholder
from ..._cells.graph import leiden_clusters
from ..._checks import counted
from ..._store.fits import Keys, StoredFit, read_fit, record_key
from ..._store.reading import read_var
from ..._store.writing import warn_of_stale_layouts
from ...report.verdicts import Assessment, fit_verdict, stored_texts
from .._console import Console
from .._describe import batches_text, fit_summary, records, scores_text
from .._left_out import for_all_cells
from .._training import read_training_data
from ..arguments.parser import given
from ..files.copying import add_entries, check_links, check_vacant, write_anndata, write_copy
from ..files.figures import save_plot
from ..files.opening import open_input
from ..files.reading import Input
from ..files.replacing import ANNDATA, FIGURE, TABLE, Output, staged
from ..files.tables import write_table

_SAVED = {"reference": "the reference", "plot": "the UMAP", "csv": "the cells' table"}


def run(args: Namespace, console: Console) -> None:
    """Fit, and write the input with the result added."""
    keys, labels, outputs = Keys.of(args.key_added), args.label_key or [], _outputs(args)
    if args.leiden and find_spec("igraph") is None:
        raise ImportError("--leiden needs igraph. Install it with `pip install igraph`.")
    clusters = [_cluster_column(keys)] if args.leiden else []
    places = [("obsm", keys.obsm), ("varm", keys.varm), ("uns", keys.uns)]
    places += [("obsm", keys.layout("umap"))] * ("plot" in outputs) + [("obs", c) for c in clusters]
    recipe_places = _recipe_places(keys) if args.recipe else []

    with staged(*outputs.values()), open_input(args.input) as source:
        check_links(source, args.output, places + recipe_places)
        remedy = "To add a second fit, pass --key-added. "
        check_vacant(source, places + recipe_places, overwrite=args.overwrite, remedy=remedy)
        copied = _with_fitted_genes(source, args) if args.use_raw else source
        data = read_training_data(source, args, labels)
        # The copy comes first, so that a full disk or an unreadable part costs no fit.
        console.step(f"Copying {args.input}")
        outputs["output"].write(partial(write_copy, copied))

        adata = data.adata
        adata.uns.update(source.colors())
        console.step(f"Fitting {adata.n_obs:,} cells")
        with source.streaming():
            tl.stable_pca(adata, **data.options, **given(args, ["n_comps", "key_added", "dtype"]))
            fit = read_fit(adata, args.key_added)
            assessment = _assessment(fit, labels)
        for name in clusters:
            console.step("Clustering")
            adata.obs[name] = leiden_clusters(fit.embedding(), args.leiden)
        if "plot" in outputs:
            console.step("Computing the UMAP")
            tl.umap(adata, key=args.key_added)
            conditions = stored_texts(fit.uns["params"], "condition_key")
            colors = list(dict.fromkeys(fit.batch_key + conditions + labels + clusters))
            save_plot(outputs["plot"], pl.umap, adata, colors, key=args.key_added)
        entries = {(group, key): getattr(adata, group).get(key) for group, key in places}
        entries |= {("obs", name): adata.obs[name].array for name in clusters}
        entries["uns", record_key(keys)] = None  # of a projection, which this fit replaces
        if (full := data.preprocessed) is not None:
            entries |= for_all_cells(full, fit, clusters)
            additions = (full.adata.X, full.kept_cells, full.variable_genes)
            entries |= dict(zip(recipe_places, additions, strict=True))
        if args.reference:
            with source.streaming():
                options = given(args, ["cell_names"])
                reference = tl.reference(adata, labels, key=args.key_added, **options)
            if args.recipe:
                reference.uns[keys.uns]["params"]["layer"] = recipe_places[0][1]
            outputs["reference"].write(partial(write_anndata, reference))
        if args.recipe:  # which is where the output, unlike `adata`, has the fitted values
            adata.uns[keys.uns]["params"]["layer"] = recipe_places[0][1]
        if args.csv:
            outputs["csv"].write(partial(write_table, _cells_table(source, entries, keys)))
        _warn_of_stale_results(source, keys, {key for _, key in entries})
        outputs["output"].write(partial(add_entries, entries))

    summary = fit_summary(fit) | _tell_verdict(assessment, console)
    lines = [batches_text(fit, summary), "", _saved_text(args, fit, summary)]
    for name in clusters:
        summary["n_clusters"] = adata.obs[name].nunique()
        lines.append(
            f"Leiden found {counted(summary['n_clusters'], 'cluster')}: see obs[{name!r}]."
        )
    lines += [
        f"Saved {_SAVED[name]} to {outputs[name].path}." for name in outputs if name in _SAVED
    ]
    console.result("\n".join([*lines, _report_hint(args)]))
    paths = {name: str(each.path) for name, each in outputs.items()}
    console.summary({**paths, "key": keys.uns, **summary})


def _outputs(args: Namespace) -> dict[str, Output]:
    new = partial(Output, overwrite=args.overwrite, inputs={"input": args.input})
    outputs = {"output": new(args.output, ANNDATA, may_replace=args.input)}
    if args.reference:
        outputs["reference"] = new(args.reference, ANNDATA)
    if args.umap or args.plot:
        outputs["plot"] = new(args.plot or args.output.with_suffix(".png"), FIGURE)
    if args.csv:
        outputs["csv"] = new(args.csv, TABLE)
    return outputs


def _assessment(fit: StoredFit, labels: list[str]) -> Assessment:
    """Score only an integrated fit: a plain one does not try to mix, and scoring reads X again."""
    if fit.integration is None or len(fit.uns["batches"]) == 1:
        return Assessment(fit)
    if labels and is_placeholder(fit.adata.obs[labels[0]].unique()).all():
        _messages.warn(f"No cell has a type in {labels[0]!r}, so the fit is scored without labels.")
        labels = []
    return Assessment.of(fit, next(iter(labels), None))


def _tell_verdict(assessment: Assessment, console: Console) -> dict[str, Any]:
    """Print the verdict and the scores, and return them for `--json`."""
    console.verdict(verdict := fit_verdict(assessment))
    fields: dict[str, Any] = {"verdict": [verdict.headline, *(f.text for f in verdict.findings)]}
    if assessment.comparison is not None and assessment.audit is not None:
        console.result(scores_text(scores := assessment.comparison.table.reset_index()) + "\n")
        fields |= {"scores": records(scores), "merges": assessment.audit.attrs["merges"]}
    return fields


def _saved_text(args: Namespace, fit: StoredFit, summary: dict[str, Any]) -> str:
    features = counted(summary["n_genes"], "gene" if fit.obsm is None else "feature")
    text = (
        f"Saved {args.output} with obsm[{fit.keys.obsm!r}]: "
        f"{counted(summary['n_comps'], 'component')} of {features}."
    )
    if args.recipe:
        text += f"\nThe log-normalised values are in layers[{fit.uns['params']['layer']!r}]."
    return text


def _report_hint(args: Namespace) -> str:
    words = ["stablepca", "report", str(args.output)]
    words += ["--key", args.key_added] if args.key_added else []
    words += ["--label-key", args.label_key[0]] if args.label_key else []
    return f"To see it all on one page: {shlex.join(words)} -o report.html"


def _cells_table(source: Input, entries: dict[tuple[str, str], Any], keys: Keys) -> pd.DataFrame:
    """Put the cells' names, the output's `obs` and the UMAP in one table."""
    table: Any = source.annotated().obs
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


def _recipe_places(keys: Keys) -> list[tuple[str, str]]:
    fitted = f"{keys.uns}_fitted"
    return [("layers", f"{keys.uns}_lognorm"), ("obs", fitted), ("var", fitted)]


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
