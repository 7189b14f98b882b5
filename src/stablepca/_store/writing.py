"""Writing results to an AnnData, all or not at all."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TypeAlias

import numpy as np
from anndata import AnnData, ImplicitModificationWarning

from .. import _messages
from .fits import LAYOUTS, Keys, read_embedded
from .ownership import check_vacant, copied_to_pca, foreign
from .pca import pca_entries
from .reading import check_is_anndata

Entries: TypeAlias = dict[tuple[str, str], Any]


def check_has_cells(adata: AnnData) -> None:
    """Refuse anything but an AnnData with cells."""
    check_is_anndata(adata)
    if adata.n_obs == 0:
        raise ValueError("There are no cells. Check the filters that came before.")


def check_can_store(adata: AnnData, *, copy: bool = False) -> None:
    """Refuse, before any work, an object that could not take the result."""
    check_has_cells(adata)
    if adata.isbacked and (adata.is_view or copy):
        raise ValueError(
            "anndata cannot copy a backed object, or add to a view of one, without loading X. "
            "Pass the whole object with `copy=False`, or open the file with "
            "`anndata.experimental.read_lazy`, whose subsets stay on disk."
        )


@contextmanager
def repeated_names_allowed() -> Iterator[None]:
    """Keep anndata from saying of each copy what it said when the user made the object."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* names are not unique")
        yield


def store_embedding(adata: AnnData, keys: Keys, entries: Entries) -> None:
    """Store an embedding, and leave nothing that was made from the one that it replaces."""
    # A lazy embedding is not computed to find out whether it has changed.
    old: Any = adata.obsm.get(keys.obsm)
    new = entries["obsm", keys.obsm]
    is_same = all(isinstance(x, np.ndarray) for x in (old, new)) and np.array_equal(old, new)
    layouts = [("obsm", name) for name in map(keys.layout, LAYOUTS) if name in adata.obsm]
    stale = [place for place in layouts if not is_same and place not in entries]
    was_copied = copied_to_pca(adata) == keys.obsm
    store(adata, entries | dict.fromkeys(stale))
    for _, name in stale:
        _messages.finding(f"`obsm[{name!r}]` showed the earlier embedding, and was removed.")
    if was_copied:
        key = None if keys == Keys() else keys.uns
        store(adata, pca_entries(read_embedded(adata, key)), overwrite=True)


def store(adata: AnnData, entries: Entries, *, overwrite: bool = False) -> None:
    """Write `{(attribute, key): value}`, and undo it all if one write fails or is interrupted.

    A value of `None` removes the entry. Without `overwrite`, only our own are replaced or removed.
    """
    earlier, others = {}, [] if overwrite else foreign(adata, entries)
    check_vacant(adata, [place for place in others if entries[place] is not None])
    entries = {place: value for place, value in entries.items() if place not in others}
    # anndata copies a view here, as it does for `sc.pp.pca`. Neither notice is news.
    with (
        repeated_names_allowed(),
        warnings.catch_warnings(action="ignore", category=ImplicitModificationWarning),
    ):
        if adata.is_view and any(attribute == "obs" for attribute, _ in entries):
            adata.obs = adata.obs.copy()  # or it would not notice a column added to a lazy `obs`
        try:
            for place, value in entries.items():
                held = getattr(adata, place[0])  # a lazy table has no `get` in anndata 0.12
                earlier[place] = held[place[1]] if place[1] in held else None  # noqa: SIM401
                _put(adata, *place, value)
        except BaseException:
            for place, value in earlier.items():
                _put(adata, *place, value)
            raise
    added = [f"{slot}[{key!r}]" for (slot, key), value in entries.items() if value is not None]
    _messages.hint("added " + ", ".join(added))


def _put(adata: AnnData, attribute: str, key: str, value: Any) -> None:
    entries = getattr(adata, attribute)
    if value is not None:
        entries[key] = value
    elif key in entries and hasattr(entries, "__delitem__"):
        del entries[key]
    elif key in entries:  # a lazy table
        setattr(adata, attribute, entries[[name for name in entries.columns if name != key]])
