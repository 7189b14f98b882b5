"""Read a listed data set."""

from __future__ import annotations

from typing import TYPE_CHECKING

import anndata

from ._fetch import fetch
from ._registry import lookup

if TYPE_CHECKING:
    from os import PathLike


def load(
    name: str,
    *,
    path: str | PathLike[str] | None = None,
    cache_dir: str | PathLike[str] | None = None,
) -> anndata.AnnData:
    """Read a data set into memory, downloading it if need be.

    Parameters
    ----------
    name
        A name from :func:`available`, which also gives its batch and label keys.
    path
        A copy that you already have, packed or unpacked.
    cache_dir
        Where files are kept; see :func:`fetch`.

    Returns
    -------
    AnnData
        The data as published, with counts in ``layers["counts"]``. Of ``"bone_marrow"``, only
        the gene expression features are kept.

    Examples
    --------
    >>> import stablepca as spc
    >>> adata = spc.datasets.load("bone_marrow")  # doctest: +SKIP
    >>> spc.pp.recipe(adata, layer="counts")  # doctest: +SKIP
    """
    adata = anndata.read_h5ad(fetch(name, path=path, cache_dir=cache_dir))
    if keep := lookup(name)["keep_features"]:
        adata = adata[:, (adata.var[keep["column"]] == keep["value"]).to_numpy()].copy()
    return adata
