"""Writing results to an AnnData, all or not at all."""

from __future__ import annotations

import warnings
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
from anndata import AnnData, ImplicitModificationWarning

from .. import _messages
from .fits import Keys
from .reading import check_is_anndata


def check_can_store(adata: AnnData, *, copy: bool = False) -> None:
    """Refuse, before any work, an object that could not take the result."""
    check_is_anndata(adata)
    if adata.n_obs == 0:
        raise ValueError("There are no cells. Check the filters that came before.")
    if adata.isbacked and (adata.is_view or copy):
        raise ValueError(
            "anndata cannot copy a backed object, or add to a view of one, without loading X. "
            "Pass the whole object with `copy=False`, or open the file with "
            "`anndata.experimental.read_lazy`, whose subsets stay on disk."
        )


def warn_of_stale_layouts(keys: Keys, obsm_names: Collection[str]) -> None:
    """Name the layouts that were drawn from an embedding that is being replaced."""
    for method in ("umap", "tsne"):
        if (name := keys.layout(method)) in obsm_names:
            _messages.warn(
                f"`obsm[{name!r}]` still shows the earlier embedding. "
                f"Run `stablepca.tl.{method}` again before you plot it."
            )


def warn_if_layouts_go_stale(
    adata: AnnData, keys: Keys, embedding: Any, kept: Collection[str] | None = None
) -> None:
    """Warn unless `adata` holds this embedding already. A lazy one is not computed to find out.

    `kept` names the `obsm` entries that stay, if some are replaced with the embedding.
    """
    earlier: Any = adata.obsm.get(keys.obsm)
    in_memory = isinstance(earlier, np.ndarray) and isinstance(embedding, np.ndarray)
    if not (in_memory and np.array_equal(earlier, embedding)):
        warn_of_stale_layouts(keys, adata.obsm if kept is None else kept)


@contextmanager
def repeated_names_allowed() -> Iterator[None]:
    """Keep anndata from saying of each copy what it said when the user made the object."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* names are not unique")
        yield


def discard(adata: AnnData, attribute: str, key: str) -> None:
    """Remove an entry or a column, if it is there."""
    entries = getattr(adata, attribute)
    if key in entries and hasattr(entries, "__delitem__"):
        del entries[key]
    elif key in entries:  # a lazy table
        setattr(adata, attribute, entries[[name for name in entries.columns if name != key]])


def store(adata: AnnData, entries: Mapping[tuple[str, str], Any]) -> None:
    """Write `{(attribute, key): value}`, and undo it all if one write fails or is interrupted."""
    absent, earlier = object(), []
    # anndata copies a view here, as it does for `sc.pp.pca`. Neither notice is news.
    with (
        repeated_names_allowed(),
        warnings.catch_warnings(action="ignore", category=ImplicitModificationWarning),
    ):
        try:
            for (attribute, key), value in entries.items():
                earlier.append((attribute, key, getattr(adata, attribute).get(key, absent)))
                getattr(adata, attribute)[key] = value
        except BaseException:
            for attribute, key, value in earlier:
                if value is absent:
                    discard(adata, attribute, key)
                else:
                    getattr(adata, attribute)[key] = value
            raise
