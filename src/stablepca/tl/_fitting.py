"""Making a fit, and the tools that only read one or lay it out."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from numpy.typing import DTypeLike

from .. import _messages
from .._cells.columns import column_names, read_batches
from .._cells.layouts import tsne_of, umap_of
from .._cells.quick_umap import quick_umap
from .._checks import check_count, check_number
from .._diagnosis import fit_findings
from .._store.fits import Keys, damped_genes, read_embedded, read_filtering, read_fit
from .._store.ownership import PCA_PLACES, check_vacant, foreign, has_no_pca_but
from .._store.pca import pca_entries, pca_keys
from .._store.reading import Default, Features, MaskVar, mask_name
from .._store.writing import check_can_store, store, store_embedding
from .._types import Array, Centering, Objective, Order, SolverName
from ..fitting.fit import fit_all_cells
from ..fitting.options import FitOptions, Prior, Shrinkage, read_design, resolve_n_comps
from ..integration.landmarks import without_own_shifts
from ..moments.embedding import embed
from ..preprocessing.inspection import Inspection


def stable_pca(
    adata: AnnData,
    batch_key: str | Sequence[str],
    n_comps: int | None = None,
    *,
    integrate: bool | float = False,
    align: bool | None = None,
    condition_key: str | Sequence[str] | None = None,
    guide_key: str | None = None,
    covariate_keys: str | Sequence[str] | None = None,
    objective: Objective | None = None,
    center: Centering = "global",
    scale: bool | None = None,
    normalize: bool = False,
    prior: Prior = None,
    shrinkage: Shrinkage | None = None,
    radius: float | None = None,
    solver: SolverName = "mirror_prox",
    tol: float = 1e-4,
    max_iter: int | None = None,
    order: Order = "variance",
    layer: str | None = None,
    obsm: str | None = None,
    mask_var: MaskVar = Default.HIGHLY_VARIABLE,
    key_added: str | None = None,
    dtype: DTypeLike = "float32",
    copy: bool = False,
) -> AnnData | None:
    """Find the subspace that explains the most variance in the worst batch.

    Call it where you would call :func:`scanpy.pp.pca`. The method is StablePCA (Wang et al.,
    arXiv:2505.00940); `integrate` is this package's own addition to it.
    X may be dense, sparse, backed or a Dask array, and is never changed.

    Parameters
    ----------
    adata
        Cells × genes, normalised and log-transformed. Raw counts get a warning, or with
        `integrate` an error. Cells on several scales are refused.
    batch_key
        The `obs` column of batch labels, or several columns to cross. With `integrate`, each
        column's own effect is learnt too, so their combinations may have few cells.
    n_comps
        The number of components. By default 50, or fewer if the data are smaller.
    integrate
        Mix the batches: damp the directions in which similar cells differ between them, weigh the
        genes and components by their noise, and `align`. A number sets the strength, and `True`
        is 1. Without evidence of a batch effect nothing is removed, and batches that cannot be
        compared are left apart. See :doc:`/integration`.
    align
        An integrated fit ends by moving each batch onto the others, cell type by cell type. With
        `False` it does not: it mixes less, but the embedding is then the centred and scaled X
        times the loadings.
    condition_key
        With `integrate`: the `obs` column of a treatment, disease or time point, or several
        columns to cross. Differences between conditions stay if they exceed those between the
        samples of one condition. Without it, a condition that coincides with the batches is
        removed with them.
    guide_key
        With `integrate`: an `obs` column of cell types, which say which cells are alike. They may
        be rough, and may be missing or `"Unknown"` for some cells.
    covariate_keys
        With `integrate`: further `obs` columns whose effect is removed. They may hold groups, such
        as the library, or a measurement, such as the mitochondrial share. One that marks a cell
        type spares it, but one that only tends to differ between types or conditions blurs them.
    objective
        What is to be best in the worst batch: explained variance (`"stable"`), reconstruction
        error (`"squared"`), or the shortfall from the batch's own PCA (`"fair"`).
        `"pooled"` is ordinary PCA. The default is `"stable"`. But if `integrate` is given without
        `objective`, `prior`, `shrinkage` and `radius`, the fit is PCA with extra weight on any
        batch whose own variation PCA would neglect.
    center
        Subtract the mean of all cells (`"global"`), each batch's own mean, or nothing.
    scale
        `True` gives each gene unit variance, without densifying X, and `False` leaves it as it is.
        By default only an integrated fit scales, and less for genes that vary little.
    normalize
        Judge each batch by the share of its variance that is explained, and not by the amount.
    prior
        The batch weights that `shrinkage`, `radius` and `"pooled"` refer to:
        `{batch label: weight}`, in which a batch not named gets 0, or `"uniform"`. By default,
        the shares of the cells.
    shrinkage
        From 0, the paper's method and the default, to 1, ordinary PCA. `"auto"` chooses by held-out
        batches, which guards against learning the noise of small batches.
    radius
        Keep the batch weights within this Euclidean distance of `prior`. Not with `shrinkage`.
    solver
        `"mirror_prox"`, or `"newton"`, which is often a little faster. `"mirror_prox_fixed"` and
        `"mirror_descent"` are the paper's Algorithms 1 and 2, with fixed steps, and far slower.
    tol
        Stop when the fit is proven this close to the best possible, as a share of the variance
        that the components explain.
    max_iter
        The most solver iterations. The default depends on the solver.
    order
        `"variance"` sorts the components as PCA does. With `"worst_case"`, the first few
        components also serve the worst batch as well as they can. Both give the same distances
        between cells.
    layer
        Fit this layer in place of X.
    obsm
        Fit this `obsm` matrix in place of X, such as a model's embedding or LSI.
    mask_var
        The genes to fit: a boolean array, or the name of a `var` column. By default
        `var["highly_variable"]` if it exists. `None` means all genes.
    key_added
        Store the result under this key in `obsm`, `varm` and `uns`. It replaces an earlier fit
        there, with its UMAP, but nothing that another tool wrote.
    dtype
        The float type of the embedding. The loadings and the certificate are in float64.
    copy
        Return a copy in place of changing `adata`.

    Returns
    -------
    AnnData or None
        The copy, if `copy=True`. These fields are set:

        `obsm["X_stablepca"]`
            The embedding. It is lazy if X is a Dask array.
        `varm["stablepca"]`
            The loadings, which are zero outside the mask. With `obsm`, they are in
            `uns["stablepca"]["loadings"]`.
        `uns["stablepca"]`
            The batch `weights`, the certificate (`value`, `upper_bound`, `gap`, `tau`) and the
            variances. :doc:`/stored-format` lists every field.

    Examples
    --------
    >>> import stablepca as spc
    >>> adata = spc.datasets.simulate_shared_subspace(4)
    >>> spc.tl.stable_pca(adata, "batch", 3)
    >>> adata.obsm["X_stablepca"].shape
    (8000, 3)
    >>> adata.uns["stablepca"]["gap"] <= 1e-4
    True
    """
    started = time.perf_counter()
    check_can_store(adata, copy=copy)
    options = FitOptions(
        objective=objective,
        center=center,
        scale=scale,
        normalize=normalize,
        prior=prior,
        shrinkage=shrinkage,
        radius=radius,
        solver=solver,
        tol=tol,
        max_iter=max_iter,
        integrate=integrate,
        order=order,
        condition_key=condition_key,
        guide_key=guide_key,
        covariate_keys=covariate_keys,
        align=align,
    )
    keys, dtype = Keys.of(key_added), _float_dtype(dtype)
    batches = read_batches(adata, batch_key)
    design = read_design(adata, batch_key, options)
    features = Features.find(adata, layer, obsm, mask_var)
    if obsm == keys.obsm:
        raise ValueError(f"The result would replace `obsm[{obsm!r}]`. Pass another `key_added`.")
    check_vacant(adata, vars(keys).items())
    genes, positions = features.names, features.positions
    k = resolve_n_comps(n_comps, adata.n_obs, len(positions))

    _messages.info("computing StablePCA")
    source, inspection = features.open(), Inspection.of(features, batches.codes)
    if options.strength:
        inspection.refuse_counts("a batch effect")
    fit = fit_all_cells(source, batches, genes, k, options, design)
    inspection.check_groups(fit.has_counts)
    centers = fit.standardization.centers
    embedding = embed(source, batches.codes, centers, fit.projection, dtype, genes)
    del source
    _refuse_underflow(embedding)
    integration = fit.with_landmarks(design, align=options.aligns)
    embedding = without_own_shifts(embedding, batches.codes, integration)

    columns = column_names("batch_key", batch_key)
    record = fit.record(
        batches.labels,
        genes,
        options,
        batch_key=batch_key if isinstance(batch_key, str) else columns,
        layer=layer,
        obsm=obsm,
        mask_var=mask_name(adata, mask_var) if obsm is None else None,
        key_added=key_added,
        dtype=dtype.name,
    )
    dropped = read_filtering(adata).dropped
    record = replace(
        record,
        gene_positions=positions,
        integration=integration,
        input=inspection.record(record.mean),
        recipe=inspection.recipe,
        dropped=dropped,
    )
    # Before anything is written, since warnings may be set to raise.
    _messages.tell(fit_findings(record))

    loadings = None  # with `obsm`, an earlier fit's would pass for this one's
    if obsm is None:
        loadings = np.zeros((adata.n_vars, k))
        loadings[positions] = fit.loadings
    adata = adata.copy() if copy else adata
    _messages.info(
        f"    finished with gap {fit.result.gap:.1e} and tau {fit.result.tau:.2g} at shrinkage "
        f"{fit.shrinkage:g} ({time.perf_counter() - started:.1f} s)"
    )
    entries = {("obsm", keys.obsm): embedding, ("varm", keys.varm): loadings}
    store_embedding(adata, keys, entries | {("uns", keys.uns): record.to_uns()})
    return adata if copy else None


def _float_dtype(dtype: DTypeLike) -> np.dtype[Any]:
    try:
        if (resolved := np.dtype(dtype)).kind == "f":
            return resolved
    except TypeError:
        pass
    raise ValueError(f"`dtype` must be a float type such as 'float32' or 'float64', not {dtype!r}.")


def _refuse_underflow(embedding: Any) -> None:
    if isinstance(embedding, np.ndarray) and (
        np.abs(embedding[:, 0]).max() < np.finfo(embedding.dtype).smallest_normal
    ):
        raise ValueError(
            f"The values are too small for an embedding in {embedding.dtype}. "
            "Multiply the matrix by a constant, or pass `dtype='float64'`."
        )


def batch_genes(adata: AnnData, *, key: str | None = None) -> pd.DataFrame:
    """List the genes that an integrated fit took for the batch effect.

    A gene is listed if the batch filter damps it, and its level in similar cells differs between
    the batches by more than chance. If these genes are the biology that you study, it coincides
    with the batches: name it in `condition_key`, and fit again.

    Parameters
    ----------
    adata
        An object fitted with `integrate=True`, or its :func:`reference`.
    key
        The `key_added` of the fit.

    Returns
    -------
    pandas.DataFrame
        One row per gene, the most damped first. `variance_removed` is the share of the gene's
        variance that the filter removes. The table is empty if no batch effect was found.

    Examples
    --------
    >>> import stablepca as spc
    >>> adata = spc.datasets.pbmc68k_protocols()
    >>> spc.tl.stable_pca(adata, "batch", 20, integrate=True)
    >>> genes = spc.tl.batch_genes(adata)
    >>> bool(genes["variance_removed"].between(0, 1).all()), 0 < len(genes) < adata.n_vars
    (True, True)
    """
    fit = read_fit(adata, key)
    positions, damping = damped_genes(fit)
    index = pd.Index(fit.genes[positions], dtype=object, name="gene")
    return pd.DataFrame({"variance_removed": damping}, index)


def use_as_pca(adata: AnnData, *, key: str | None = None, overwrite: bool = False) -> None:
    """Copy a fit to where scanpy keeps its PCA, so that scanpy's functions use it by default.

    Afterwards `sc.pp.neighbors`, `sc.pl.pca`, `sc.pl.pca_loadings`, `sc.pl.pca_variance_ratio`
    and scanpy's Harmony need no extra arguments. The copy follows a later fit or projection.
    Map new cells with :func:`project`: `sc.tl.ingest` applies only the loadings, and only to X.

    Parameters
    ----------
    adata
        Cells embedded by :func:`stable_pca` or :func:`project`.
    key
        The `key_added` of the fit.
    overwrite
        Replace a PCA of your own.

    Returns
    -------
    None
        Sets the following. Under scanpy's preview of version 2, all three keys are `"pca"`.

        `obsm["X_pca"]`
            The embedding.
        `varm["PCs"]`
            The loadings, unless the cells were projected or an `obsm` matrix was fitted. As in
            scanpy, they multiply X as it is, so each gene's are divided by the fit's `scale`.
            :func:`stablepca.pl.loadings` then shows which genes matter.
        `uns["pca"]`
            `params` and, unless the cells were projected, `variance` and `variance_ratio`.

    Examples
    --------
    >>> import stablepca as spc
    >>> adata = spc.datasets.simulate_shared_subspace(3, n_cells=60, n_genes=60)
    >>> spc.tl.stable_pca(adata, "batch", 3)
    >>> spc.tl.use_as_pca(adata)
    >>> adata.obsm["X_pca"].shape, adata.varm["PCs"].shape
    ((180, 3), (60, 3))
    """
    import scanpy as sc

    check_can_store(adata)
    cells, target = read_embedded(adata, key), pca_keys()
    if cells.keys.uns == target.uns:
        raise ValueError(
            f"The fit is stored under {key!r}, where its copy would replace it. "
            "Fit again with another `key_added`."
        )
    is_there = target.obsm in adata.obsm and has_no_pca_but(adata, cells.keys.obsm)
    if not (overwrite or is_there) and (taken := foreign(adata, PCA_PLACES)):
        raise ValueError(
            f"There is a PCA in `{taken[0][0]}[{taken[0][1]!r}]` already. "
            "Pass `overwrite=True` to replace it."
        )
    if adata.n_vars <= sc.settings.N_PCS:
        _messages.warn(
            f"The copy is usable, but pass `use_rep={target.obsm!r}` to `sc.pp.neighbors`: with "
            f"only {adata.n_vars} genes, it reads X in place of any PCA."
        )
    store(adata, pca_entries(cells), overwrite=True)


def umap(
    adata: AnnData,
    *,
    key: str | None = None,
    n_pcs: int | None = None,
    n_neighbors: int = 15,
    min_dist: float = 0.5,
    rng: int | np.random.Generator | None = 0,
    quick: bool = False,
) -> None:
    """Lay the embedding out with UMAP, leaving your own graph and layouts as they are.

    Parameters
    ----------
    adata
        Cells embedded by :func:`stable_pca` or :func:`project`. X is not read.
    key
        The `key_added` of the fit.
    n_pcs
        Use only this many leading components. See `order` in :func:`stable_pca`.
    n_neighbors
        The size of each cell's neighbourhood. It is lowered if there are too few cells.
    min_dist
        From 0 to 1: how far apart the closest points are drawn.
    rng
        A seed or a generator.
    quick
        Take seconds, where umap-learn takes minutes: lay out 10,000 cells with a short version of
        the algorithm, and put the others beside their neighbours. It has no other options but
        `n_pcs`.

    Returns
    -------
    None
        Sets `obsm["X_stablepca_umap"]`, or `obsm[f"{key}_umap"]`.

    Examples
    --------
    >>> import stablepca as spc
    >>> adata = spc.datasets.simulate_shared_subspace(3, n_cells=60)
    >>> spc.tl.stable_pca(adata, "batch", 3)
    >>> spc.tl.umap(adata)
    >>> adata.obsm["X_stablepca_umap"].shape
    (180, 2)
    """
    check_count("n_neighbors", n_neighbors, 2)
    check_number("min_dist", min_dist, 0, 1)
    compute = partial(umap_of, n_neighbors=int(n_neighbors), min_dist=min_dist, seed=_seed(rng))
    _add_layout(adata, key, "umap", n_pcs, quick_umap if quick else compute)


def tsne(
    adata: AnnData,
    *,
    key: str | None = None,
    n_pcs: int | None = None,
    perplexity: float = 30,
    rng: int | np.random.Generator | None = 0,
) -> None:
    """Lay the embedding out with t-SNE, leaving your own layouts as they are.

    Parameters
    ----------
    adata, key, n_pcs, rng
        As for :func:`umap`.
    perplexity
        The effective number of neighbours. It is lowered to a third of the cells if need be.

    Returns
    -------
    None
        Sets `obsm["X_stablepca_tsne"]`, or `obsm[f"{key}_tsne"]`.

    Examples
    --------
    >>> import stablepca as spc
    >>> adata = spc.datasets.simulate_shared_subspace(2, n_cells=60)
    >>> spc.tl.stable_pca(adata, "batch", 3)
    >>> spc.tl.tsne(adata)
    >>> adata.obsm["X_stablepca_tsne"].shape
    (120, 2)
    """
    check_number("perplexity", perplexity, 1)
    _add_layout(adata, key, "tsne", n_pcs, partial(tsne_of, perplexity=perplexity, seed=_seed(rng)))


def _add_layout(
    adata: AnnData, key: str | None, method: str, n_pcs: int | None, run: Callable[[Array], Array]
) -> None:
    check_can_store(adata)
    cells = read_embedded(adata, key)
    points = cells.points()
    if n_pcs is not None:
        check_count("n_pcs", n_pcs)
        if n_pcs > points.shape[1]:
            raise ValueError(
                f"`n_pcs` is {n_pcs}, but the embedding has {points.shape[1]} components. "
                "Ask for fewer, or fit again with a larger `n_comps`."
            )
    store(adata, {("obsm", cells.keys.layout(method)): run(points[:, :n_pcs])})


def _seed(rng: int | np.random.Generator | None) -> int:
    if rng is None or isinstance(rng, np.random.Generator):
        return int(np.random.default_rng(rng).integers(2**32))
    if isinstance(rng, bool) or not isinstance(rng, Integral) or not 0 <= rng < 2**32:
        raise ValueError(f"`rng` must be a seed from 0 to 2³² − 1 or a Generator, not {rng!r}.")
    return int(rng)
