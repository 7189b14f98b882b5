"""A reference: what mapping needs of a fitted object, and no more."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .. import _messages
from .._cells.columns import column, cross, read_types, row_names
from .._cells.sampling import sample, shuffled
from .._store.fits import LAYOUTS, StoredFit
from .._store.formats import FitRecord
from .._store.reading import FEATURE_TYPES, SCALED_BY, name_columns, read_rows, read_var
from .._store.writing import repeated_names_allowed
from .._types import Array
from .classifier import classifier_of, classifier_to_uns

# A column with more labels is kept in a reference without a classifier, which would be huge.
_MOST_LABELS = 1000


def make_reference(
    fit: StoredFit, labels: list[str], n_cells: int, *, cell_names: bool, batch_names: bool
) -> AnnData:
    """Take the arguments of `tl.reference`."""
    adata, keys = fit.adata, fit.keys
    columns = {name: column(adata.obs, name, "label") for name in labels}
    batches = fit.batch_codes()
    codes = [pd.factorize(each)[0] for each in columns.values()] or [batches]
    rows = np.sort(sample(shuffled(adata.obs), cross(*codes), n_cells, fewest=1)[:n_cells])
    genes, positions = _kept_genes(fit)
    record = replace(
        _for_mapping(fit.naming_only(fit.batches_here() if batch_names else [])),
        classifiers=_classifiers(fit, labels, rows) or None,
        gene_positions=fit.gene_positions if fit.params.obsm else positions,
    )

    # Cells of batches that were added or renamed after the fit have none.
    numbered = pd.Categorical.from_codes(batches, pd.Index(record.batches, dtype=object))
    of_batches = {
        name: column(adata.obs, name, "batch key") if batch_names else pd.Series(numbered)
        for name in fit.params.batch_columns
        if name in list(adata.obs.columns)
    }
    obs = _table(of_batches | columns, row_names(adata.obs)[rows], rows)
    obs = obs if cell_names else obs.set_axis(_numbers(obs))
    uns = {keys.uns: copy.deepcopy(record.to_uns())} | _used_categories(obs, adata.uns)
    layouts = filter(adata.obsm.__contains__, map(keys.layout, LAYOUTS))
    obsm = {keys.obsm: fit.embedded.points(rows)} | {x: read_rows(adata, x, rows) for x in layouts}

    var, varm, loadings = read_var(adata), {}, fit.gene_loadings
    kept = {*name_columns(var), *FEATURE_TYPES, SCALED_BY}
    var = _table({x: var[x] for x in var if x in kept}, row_names(adata.var)[genes], genes)
    if fit.params.obsm is None:
        varm[keys.varm] = np.zeros((len(genes), loadings.shape[1]))
        varm[keys.varm][positions] = loadings
    with repeated_names_allowed():
        return AnnData(obs=obs, var=var, obsm=obsm, varm=varm, uns=uns)


def _numbers(obs: pd.DataFrame) -> pd.Index:
    """Deal out numbers by which the cells are sampled as by their names, so labels agree."""
    numbers = pd.DataFrame(index=pd.Index(np.arange(len(obs)).astype(str), dtype=object))
    return numbers.index[shuffled(numbers)[np.argsort(shuffled(obs))]]


def _for_mapping(fit: StoredFit) -> FitRecord:
    """Leave out what tells only of the study: its dropped cells, and its conditions."""
    if (stored := fit.integration) is not None:
        stored = replace(stored, conditions=None, condition_groups=None, has_one_sample=None)
    return replace(fit.record, dropped=None, integration=stored)


def _classifiers(fit: StoredFit, label_keys: list[str], rows: Array) -> dict[str, Any]:
    """Return a classifier for each column of labels, for a reference of the cells `rows`."""
    entries: dict[str, Any] = {}
    for label_key in label_keys:
        try:
            labels = read_types(fit.adata, label_key)
        except ValueError:  # an empty column, barcodes or a measurement, which is only kept
            continue
        kept = labels.codes[rows]
        if not 0 < len(np.unique(kept[kept >= 0])) <= _MOST_LABELS:
            continue
        codes = np.where(np.isin(labels.codes, kept), labels.codes, -1)
        classifier = classifier_of(fit.embedded, codes)
        if classifier.on_genes is None:
            _messages.finding(
                f"The classifier of {label_key!r} will use the embedding alone, which is a little "
                "less accurate, because this object no longer holds the values that were fitted."
            )
        entries |= classifier_to_uns(classifier, kept)
    return entries


def _kept_genes(fit: StoredFit) -> tuple[Array, Array]:
    """Return the rows of `var` to keep, and the fitted genes' positions among them."""
    if fit.params.obsm is not None or (positions := fit.rows) is None:
        return np.arange(0), np.arange(0)
    names = row_names(fit.adata.var)
    if names.duplicated(keep=False)[positions].any():
        # A repeated name can be matched only by its position in the whole list.
        return np.arange(len(names)), positions
    return positions, np.arange(len(positions))


def _table(columns: Mapping[str, pd.Series], names: Any, rows: Array) -> pd.DataFrame:
    index = pd.Index(np.asarray(names, object), dtype=object)
    return pd.DataFrame({name: values.array[rows] for name, values in columns.items()}, index)


def _used_categories(obs: pd.DataFrame, uns: Mapping[str, Any]) -> dict[str, Array]:
    """Drop unused categories, such as a removed patient, and return the others' colours."""
    kept = {}
    for name in obs.select_dtypes("category"):
        before, colors = obs[name].cat.categories, np.asarray(uns.get(f"{name}_colors", ()), object)
        obs[name] = obs[name].cat.remove_unused_categories()
        if len(colors) == len(before):
            kept[f"{name}_colors"] = colors[before.isin(obs[name].cat.categories)]
    return kept
