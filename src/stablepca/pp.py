"""Preprocessing."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from anndata import AnnData

from ._messages import hint
from ._store.fits import COUNTS, RECIPE
from ._store.formats import OTHER
from ._store.lazy import parts_of
from ._store.reading import check_is_anndata
from ._store.writing import repeated_names_allowed
from .moments.intact import check_intact
from .preprocessing.inspection import few_cells
from .preprocessing.normalization import DEFAULT_TARGET_SUM
from .preprocessing.recipe import Preprocessed, preprocess, submatrix, with_genes_of_raw
from .preprocessing.scale import scale_of

_EARLIER = "_before_recipe"
# Left by other ways of selecting genes; they would contradict the new flags.
_STALE_COLUMNS = [
    "highly_variable_intersection",
    "highly_variable_nbatches",
    "highly_variable_rank",
]


def recipe(
    adata: AnnData,
    n_top_genes: int = 1000,
    *,
    min_genes: int | None = None,
    min_cells: int = 3,
    target_sum: float = DEFAULT_TARGET_SUM,
    batch_key: str | Sequence[str] | None = None,
    layer: str | None = None,
    use_raw: bool = False,
    subset: bool = False,
    copy: bool = False,
) -> AnnData | None:
    """Preprocess counts as in section 8 of the StablePCA paper.

    As scanpy would: filter cells, then genes, normalise each cell's total, apply `log1p`, and
    flag highly variable genes (flavor ``"seurat"``). A call that fails leaves `adata` as it was.
    A later fit remembers these steps, so that :func:`stablepca.tl.project` can take raw counts.

    Parameters
    ----------
    adata
        Counts, cells × genes. They may be fractional; log-transformed values are refused. If they
        are on disk or in Dask, they stay there, and the result's matrices are Dask arrays.
        Features that `var["feature_types"]` marks as antibodies, guides or peaks stay, as do genes
        that some samples lack, but count neither towards the totals nor as variable genes.
    n_top_genes
        How many genes to flag. All are flagged if there are no more than this.
    min_genes
        Drop cells in which fewer genes are detected. The default is 200, but is refused if it
        would drop most of the cells that are no empty droplets, as for a panel of genes.
    min_cells
        Drop genes detected in fewer of the remaining cells.
    target_sum
        Each cell's total after normalisation.
    batch_key
        An `obs` column, or several to cross. If given, genes are ranked within each batch.
        Those variable in the most batches are flagged, and some that vary strongly in a few.
    layer
        Read the counts from this layer instead of `X`. The result replaces `X` either way.
    use_raw
        Read the counts from `.raw`. If it has other genes than `X`, its `var` replaces `var`.
    subset
        Keep only the flagged genes.
    copy
        Return the result and leave `adata` alone.

    Returns
    -------
    AnnData or None
        The result if `copy`; otherwise `adata` is filtered in place. These fields are written:

        ``X``
            Log-normalised expression.
        ``layers["counts"]``
            The counts. If that layer exists with other values, the call is refused.
        ``var["highly_variable"]``, ``var["means"]``, ``var["dispersions"]``, ...
            The flags and scanpy's statistics.
        ``obs["n_genes"]``, ``var["n_cells"]``
            The numbers that the filters were applied to.
        ``uns["log1p"]``, ``uns["hvg"]``
            Scanpy's records of the steps.
        ``uns["stablepca_recipe"]``
            The total, the genes that make it up, and what the filters dropped.

        Columns of these names that hold another tool's values are kept, with `_before_recipe`
        after their names. So is an X that the counts could not restore, as a layer.

    Examples
    --------
    >>> import anndata, numpy as np, stablepca as spc
    >>> rng = np.random.default_rng(0)
    >>> adata = anndata.AnnData(rng.poisson(rng.uniform(1, 5, 300), (100, 300)))
    >>> spc.pp.recipe(adata, 50)
    >>> int(adata.var["highly_variable"].sum())
    50
    """
    check_is_anndata(adata)
    parts = parts_of(adata)
    for each in (parts["X"], *parts["layers"].values(), parts.get("raw", {}).get("X")):
        check_intact(each)  # before they are subset
    with repeated_names_allowed():
        start = AnnData(**parts)
    done = preprocess(
        start,
        n_top_genes=n_top_genes,
        min_genes=min_genes,
        min_cells=min_cells,
        target_sum=target_sum,
        batch_key=batch_key,
        layer=layer,
        use_raw=use_raw,
    )
    with repeated_names_allowed():
        start = with_genes_of_raw(start, may_lose=copy) if use_raw else start
        result = _assemble(start, done, layer, subset)
    hint(f"added var['highly_variable'], layers[{COUNTS!r}] and uns[{RECIPE!r}]")
    if copy:
        return result
    # Only the constructor can give an AnnData another shape. It takes over the arrays as they are.
    with repeated_names_allowed():
        AnnData.__init__(adata, result)
    return None


def _assemble(adata: AnnData, done: Preprocessed, layer: str | None, subset: bool) -> AnnData:
    """Write the recipe's results into a filtered copy of the input."""
    cells = done.kept_cells
    genes = done.variable_genes if subset else done.kept_genes
    result = adata[cells, genes].copy()
    if COUNTS not in result.layers:
        counts: Any = result.X if layer is None else result.layers[layer]
        result.layers[COUNTS] = counts if layer is None else counts.copy()
    is_own = RECIPE in adata.uns
    if layer is not None and result.X is not None and scale_of(few_cells(adata.X)).kind == OTHER:
        result.layers[f"X{_EARLIER}"] = result.X
    result.X = None  # or anndata may write into the array that now holds the counts
    result.X = submatrix(done.adata.X, cells, genes)
    result.obs = _with_columns(result.obs, {"n_genes": done.n_genes[cells]}, is_own=is_own)
    statistics = {str(name): each.to_numpy()[genes] for name, each in done.statistics.items()}
    stale = {name: None for name in _STALE_COLUMNS if name not in statistics}
    result.var = _with_columns(result.var, statistics | stale, is_own=is_own)
    result.uns.update(done.adata.uns, log1p={"base": None}, hvg={"flavor": "seurat"})
    return result


def _with_columns(table: Any, columns: dict[str, Any], *, is_own: bool) -> Any:
    """Set columns, or remove those that are `None`. Another tool's values get another name."""
    for name, values in columns.items():
        if name in table and not (is_own or np.array_equal(table[name], values)):
            table[f"{name}{_EARLIER}"] = table[name]
    kept = table.drop(columns=[name for name in table if columns.get(name, 0) is None])
    return kept.assign(**{name: each for name, each in columns.items() if each is not None})
