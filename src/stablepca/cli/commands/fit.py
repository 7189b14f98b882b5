"""`stablepca fit`."""

from __future__ import annotations

from argparse import Namespace
from functools import partial
from typing import Any

import numpy as np

from ... import _messages, pl, tl
from ..._anndata.keys import Keys
from ..._anndata.reading import read_batches, read_var
from ..._anndata.stored import StoredFit, read_fit
from ..._anndata.writing import warn_of_stale_layouts
from ...mapping.references import mapping_entries
from ...preparation.recipe import Preprocessed
from .._console import Console
from .._describe import fit_summary, fit_text, records
from .._training import read_training_data
from ..arguments.parser import given
from ..files.copying import add_entries, check_links, check_vacant, write_anndata, write_copy
from ..files.figures import save_plot
from ..files.opening import open_input
from ..files.reading import Input
from ..files.replacing import ANNDATA, FIGURE, Output, staged


def run(args: Namespace, console: Console) -> None:
    """Fit, and write the input with the result added."""
    keys, labels = Keys.of(args.key_added), args.label_key or []
    new = partial(Output, overwrite=args.overwrite, inputs={"input": args.input})
    outputs = {"output": new(args.output, ANNDATA, may_replace=args.input)}
    if args.reference:
        outputs["reference"] = new(args.reference, ANNDATA)
    if args.umap or args.plot:
        outputs["plot"] = new(args.plot or args.output.with_suffix(".png"), FIGURE)
    places = [("obsm", keys.obsm), ("varm", keys.varm), ("uns", keys.uns)]
    places += [("obsm", keys.layout("umap"))] * ("plot" in outputs)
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
        summary = fit_summary(fit)
        if fit.integration is not None and len(summary["batches"]) > 1:
            with source.streaming():
                summary["scores"] = _scores(fit, labels)
        if "plot" in outputs:
            console.step("Computing the UMAP")
            tl.umap(adata, key=args.key_added)
            save_plot(outputs["plot"], pl.umap, adata, fit.batch_key + labels, key=args.key_added)
        entries = {(group, key): getattr(adata, group).get(key) for group, key in places}
        if (full := data.preprocessed) is not None:
            entries |= _for_all_cells(full, fit)
            additions = (full.adata.X, full.kept_cells, full.variable_genes)
            entries |= dict(zip(recipe_places, additions, strict=True))
            adata.uns[keys.uns]["params"]["layer"] = recipe_places[0][1]
        if args.reference:
            reference = tl.reference(adata, labels, key=args.key_added)
            outputs["reference"].write(partial(write_anndata, reference))
        warn_of_stale_layouts(keys, set(source.names_in("obsm")) - {key for _, key in entries})
        outputs["output"].write(partial(add_entries, entries))

    lines = [fit_text(fit, summary), f"Saved {args.output} with obsm[{keys.obsm!r}]."]
    if args.recipe:
        lines.append(f"The log-normalised values are in layers[{recipe_places[0][1]!r}].")
    names = {"reference": "the reference", "plot": "the UMAP"}
    lines += [f"Saved {names[name]} to {outputs[name].path}." for name in names if name in outputs]
    console.result("\n".join(lines))
    paths = {name: str(each.path) for name, each in outputs.items()}
    console.summary({**paths, "key": keys.uns, **summary})


def _scores(fit: StoredFit, labels: list[str]) -> list[dict[str, Any]]:
    embeddings = {"integrated fit": fit.keys.obsm}
    table = tl.compare(fit.adata, fit.batch_key, *labels[:1], embeddings=embeddings)
    return records(table.reset_index())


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


def _for_all_cells(full: Preprocessed, fit: StoredFit) -> dict[tuple[str, str], Any]:
    """Give coordinates also to the cells that the recipe kept out of the fit."""
    kept = full.kept_cells
    if kept.all():
        return {}
    projection = fit.loadings() / fit.uns["scale"][:, None]
    matrix: Any = full.adata.X
    embedding = matrix[:, full.variable_genes] @ projection - fit.uns["mean"] @ projection
    if fit.uns["params"]["center"] == "batch":  # on the mean of its fitted cells, if it has any
        codes = read_batches(full.adata, fit.batch_key, to_fit=False).codes
        for code in np.unique(codes[~kept]):
            members = codes == code
            embedding[members] -= embedding[members & (kept | ~kept[members].any())].mean(axis=0)
    left_out = mapping_entries(full.adata, fit, embedding[~kept])
    left_out["obsm", fit.keys.obsm], entries = embedding[~kept], {}
    for key in fit.adata.obsm:
        fitted = np.asarray(fit.adata.obsm[key])
        entries["obsm", key] = whole = np.empty((len(kept), fitted.shape[1]), fitted.dtype)
        whole[kept], whole[~kept] = fitted, left_out["obsm", key]
    return entries
