"""`tl.gene_programs`."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from anndata import AnnData

from .. import _messages
from .._cells.columns import column_names, read_batches
from .._checks import check_count, counted, listing
from .._messages import Finding, Level
from .._parallel import single_threaded_blas
from .._store.fits import Keys, checked_key, is_fit
from .._store.formats import FitRecord, Programs
from .._store.ownership import check_vacant
from .._store.reading import Default, Features, MaskVar, mask_name, names_in, read_var
from .._store.writing import check_can_store, store_embedding
from ..fitting.options import FitOptions, Shrinkage, resolve_n_comps
from ..fitting.route import read_statistics
from ..integration.counterparts import FEWEST_CELLS
from ..preprocessing.inspection import Inspection
from ..programs.results import PROGRAMS, programs_table, score_columns
from ..programs.search import MOST_PROGRAMS, REPLICATES, cell_halves, fit_programs


def gene_programs(
    adata: AnnData,
    batch_key: str | Sequence[str],
    n_programs: int | None = None,
    *,
    n_genes: int = 50,
    shrinkage: Shrinkage = "auto",
    layer: str | None = None,
    mask_var: MaskVar = Default.HIGHLY_VARIABLE,
    gene_symbols: str | None = None,
    key_added: str = PROGRAMS,
) -> pd.DataFrame:
    """Find small sets of genes that rise together, and say which batches have each.

    This is a sparse StablePCA of what varies within batches, or is shared by several, so one
    tumour's baseline is no program. It gives the same result each time, and leaves other fits
    alone. X may be dense, sparse, backed or a Dask array, and is never changed. See
    :doc:`/programs`.

    Parameters
    ----------
    adata
        Cells × genes, normalised and log-transformed.
    batch_key
        The `obs` column of samples or batches, or several columns to cross.
    n_programs
        By default the number, up to 40, that replicates best when the batches are split in two.
    n_genes
        The most genes in one program.
    shrinkage
        From 0, which serves the worst batch alone, to 1, which serves the average cell. By default
        the value, from 0.5 to 1, that held-out batches support.
    layer, mask_var
        As for :func:`stable_pca`.
    gene_symbols
        The `var` column by which the table names the genes.
    key_added
        Store the result under this key, which is the `key` for :func:`project`.

    Returns
    -------
    DataFrame
        A row for each program, the one with most variance first.

        ``genes``, ``genes_down``
            The genes that rise with the score, the leading ones first, and any that fall.
        ``replication``
            From 0 to 1: how alike the program comes out in two halves of the batches. Trust those
            from 0.7 on.
        ``batch_share``, ``batches``
            The share of the batches that have cells in which it is on, and their names. Batches of
            under 12 cells do not count.
        ``only_in``
            The batch, if the program is that of one batch alone.
        ``variance_ratio``
            Its share of the scaled genes' variance.

        `attrs` has the variance that the programs explain in the `worst_batch`, and that dense
        components do, as `dense_worst_batch`. Under the `shrinkage`, their objective is `value`,
        and no components can beat `upper_bound`. These fields of `adata` are set:

        `obsm["programs"]`, and `obs["programs_1"]` and so on
            The cells' scores, in which 0 is the average cell.
        `varm["programs"]`
            The genes' weights, as a DataFrame. Genes outside a program have small ones, as
            controls for sequencing depth.
        `uns["programs"]`
            The fit. :doc:`/stored-format` lists every field.

    Examples
    --------
    >>> import stablepca as spc
    >>> adata = spc.datasets.pbmc68k_channels()
    >>> table = spc.tl.gene_programs(adata, "batch", 6, n_genes=20)
    >>> table.loc[table["genes"].str.contains("GNLY"), "batch_share"].tolist()
    [1.0]
    >>> adata.obsm["programs"].shape
    (700, 6)
    """
    check_can_store(adata)
    check_count("n_genes", n_genes)
    options, keys = FitOptions(scale=True, shrinkage=shrinkage), Keys.of(checked_key(key_added))
    check_vacant(adata, vars(keys).items())
    if is_fit(earlier := adata.uns.get(keys.uns, {})) and "programs" not in earlier:
        raise ValueError(f"The key {keys.uns!r} holds a fit. Pass another `key_added`.")
    batches, features = read_batches(adata, batch_key), Features.find(adata, layer, None, mask_var)
    names = features.names
    if gene_symbols is not None:
        names = names_in(read_var(adata), gene_symbols).to_numpy()[features.positions]
    if n_programs is not None:
        n_programs = resolve_n_comps(
            n_programs, adata.n_obs, len(features.names), name="n_programs"
        )

    _messages.info("computing gene programs")
    source, genes = features.open(), features.names
    inspection = Inspection.of(features, batches.codes)
    inspection.refuse_counts("a program", even_logged=True)
    folds = cell_halves(source, batches.codes)
    with single_threaded_blas():
        most = min(n_programs or MOST_PROGRAMS, len(genes))
        statistics = read_statistics(
            source, batches, folds, genes, most, [options], draws_sample=True
        )
        inspection.check_groups(statistics.has_counts)
        fit, programs, scores = fit_programs(
            source, batches.codes, genes, statistics, options, k=n_programs, n_genes=int(n_genes)
        )
    columns = score_columns(adata, key_added, scores)

    record = fit.record(
        batches.labels,
        genes,
        options,
        batch_key=batch_key if isinstance(batch_key, str) else column_names("batch_key", batch_key),
        layer=layer,
        mask_var=mask_name(adata, mask_var),
        key_added=key_added,
        dtype="float32",
    )
    record = replace(record, gene_positions=features.positions, programs=programs, neglected=None)
    record = replace(record, input=inspection.record(record.mean), recipe=inspection.recipe)
    table = programs_table(record, programs, fit.loadings, names, key_added)
    _messages.tell(findings := list(_findings(table, record, programs)))
    table.attrs["notes"] = [each.text for each in findings]

    loadings = np.zeros((adata.n_vars, len(table)))
    loadings[features.positions] = fit.loadings
    entries = {
        ("obsm", keys.obsm): scores,
        ("varm", keys.varm): pd.DataFrame(loadings, adata.var_names, list(table.index)),
        ("uns", keys.uns): record.to_uns(),
    }
    store_embedding(adata, keys, entries | columns)
    return table


def _findings(table: pd.DataFrame, fit: FitRecord, programs: Programs) -> Iterator[Finding]:
    n_replicated = int((table["replication"] >= REPLICATES).sum())
    text = f"Found {counted(len(table), 'program')}"
    if table["replication"].notna().all():
        text += f", of which {n_replicated} came out alike in two halves of the {programs.halves}"
    yield Finding(
        f"{text}. In the worst batch they explain a variance of {programs.worst_batch:.3g}, and "
        f"dense components {programs.dense_worst_batch:.3g}. At a shrinkage of "
        f"{fit.params.shrinkage:g}, they reach {fit.value / fit.upper_bound:.0%} of "
        f"{fit.upper_bound:.3g}, which no components can beat.",
        Level.NEWS,
    )
    if programs.was_chosen and not n_replicated:
        yield Finding(
            f"Do not rely on these programs: none came out alike in two halves of the "
            f"{programs.halves}. There may be too few cells, or nothing that they share.",
            Level.WARNING,
        )
    for batch, own in table[table["only_in"] != ""].groupby("only_in", sort=False):
        yield Finding(f"Only the batch {batch!r} has {listing(own.index)}.", Level.NEWS)
    if len(fit.batches) == 1:
        yield Finding("With one batch, nothing shows whether others have them too.", Level.NEWS)
    elif not programs.is_judged.all():
        yield Finding(
            f"Under {FEWEST_CELLS} cells cannot show which programs a batch has, so `batch_share` "
            f"leaves out {listing(fit.batches[~programs.is_judged])}.",
            Level.NEWS,
        )
