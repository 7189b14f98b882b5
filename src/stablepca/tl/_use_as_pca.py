"""`tl.use_as_pca`."""

from __future__ import annotations

from typing import Any

import numpy as np
from anndata import AnnData

from .. import _messages
from .._anndata.scanpy_pca import COPIED_FROM, PCA_KEYS, previews_scanpy_2
from .._anndata.stored import StoredFit, read_embedded
from .._anndata.writing import check_can_store, store
from .._types import Array


def use_as_pca(adata: AnnData, *, key: str | None = None, overwrite: bool = False) -> None:
    """Copy a fit to where scanpy keeps its PCA, so that scanpy's functions use it by default.

    Afterwards `sc.pp.neighbors`, `sc.pl.pca`, `sc.pl.pca_loadings`, `sc.pl.pca_variance_ratio`
    and scanpy's Harmony need no extra arguments. The copy does not follow a later refit.

    Parameters
    ----------
    adata
        Cells embedded by :func:`stable_pca` or :func:`project`.
    key
        The `key_added` of the fit.
    overwrite
        Replace a PCA that is there.

    Returns
    -------
    None
        Sets the following. Under scanpy's preview of version 2, all three keys are `"pca"`.

        `obsm["X_pca"]`
            The embedding.
        `varm["PCs"]`
            The loadings, unless the cells were projected or an `obsm` matrix was fitted. As in
            scanpy, they multiply X as it is, so after `scale=True` each gene's are divided by its
            standard deviation. After `center="batch"`, map new cells with :func:`project`, since
            `sc.tl.ingest` cannot centre each batch.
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
    fit, target = read_embedded(adata, key), PCA_KEYS[previews_scanpy_2()]
    if fit.keys.uns == target.uns:
        raise ValueError(
            f"The fit is stored under {key!r}, where its copy would replace it. "
            "Fit again with another `key_added`."
        )
    embedding = np.array(fit.embedding())
    places = [(slot, name) for keys in PCA_KEYS for slot, name in vars(keys).items()]
    taken = [(slot, name) for slot, name in dict.fromkeys(places) if name in getattr(adata, slot)]
    earlier: list[Any] = [adata.obsm[name] for slot, name in taken if slot == "obsm"]
    is_there = earlier and all(np.array_equal(each, embedding) for each in earlier)
    if taken and not (overwrite or is_there):
        raise ValueError(
            f"There is a PCA in `{taken[0][0]}[{taken[0][1]!r}]` already. "
            "Pass `overwrite=True` to replace it."
        )
    if adata.n_vars <= sc.settings.N_PCS:
        _messages.warn(
            f"The copy is usable, but pass `use_rep={target.obsm!r}` to `sc.pp.neighbors`: with "
            f"only {adata.n_vars} genes, it reads X in place of any PCA."
        )

    # The loadings have a row for every gene, so `sc.tl.ingest` needs no mask.
    is_centred = not fit.uns or fit.uns["params"]["center"] != "none"
    params = {"zero_center": is_centred, "use_highly_variable": False, "mask_var": None}
    uns: dict[str, Any] = {"params": params | {COPIED_FROM: fit.keys.obsm}}
    entries = {("obsm", target.obsm): embedding, ("uns", target.uns): uns}
    if fit.uns:
        uns.update({name: np.array(fit.uns[name]) for name in ("variance", "variance_ratio")})
        if (loadings := _loadings_for_x(fit)) is not None:
            entries["varm", target.varm] = loadings
    store(adata, entries)
    for slot, name in set(taken) - set(entries):  # parts of the old PCA would pass for the new
        del getattr(adata, slot)[name]
    _messages.hint("added " + ", ".join(f"{slot}[{name!r}]" for slot, name in entries))


def _loadings_for_x(fit: StoredFit) -> Array | None:
    """Fold the fit's scaling into its loadings, and say what scanpy cannot do with them."""
    if fit.keys.varm not in fit.adata.varm:
        return None
    loadings, params = np.array(fit.adata.varm[fit.keys.varm]), fit.uns["params"]
    if params.get("scale"):
        if (positions := fit.positions_in(fit.adata)) is None:
            return None
        loadings[positions] /= np.asarray(fit.uns["scale"])[:, None]
        _messages.finding(
            "The copied loadings apply to unscaled values, so `sc.pl.pca_loadings` will favour "
            "genes that vary little. `stablepca.pl.loadings` shows the genes that matter most."
        )
    if params["center"] == "batch":
        _messages.finding(
            "This fit centred each batch on its own mean, which `sc.tl.ingest` does not do. "
            "Map new cells with `stablepca.tl.project`."
        )
    if params.get("layer") is not None:
        _messages.finding(
            f"This fit read the layer {params['layer']!r}, and `sc.tl.ingest` reads X. "
            "Map new cells with `stablepca.tl.project`."
        )
    return loadings
