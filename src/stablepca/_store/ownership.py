"""Which entries of an AnnData this package wrote. It replaces no others.

An entry is ours if it belongs to one of our records in `uns`. A concatenation drops those, so an
embedding is also known by its default name, and labels by their set of columns.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from typing import Any, TypeAlias

import numpy as np
from anndata import AnnData

from .fits import EVALUATION, LAYOUTS, Keys, is_evaluation, is_fit
from .reading import read_rows

Place: TypeAlias = tuple[str, str]

# Lists the columns in which `tl.audit` stored clusters.
CLUSTERS = "stablepca_clusters"
# In the record of `tl.leiden`, this has the fit's fingerprint. Scanpy's clustering wipes it.
CLUSTERED = "stablepca_fit"
LABEL_COLUMNS = ("predicted", "confidence", "probability", "accepted", "reason", "unknown_group")
# Scanpy 1 uses the first, and its preview of version 2 the second. Both look in this order.
PCA_KEYS = (Keys("X_pca", "PCs", "pca"), Keys("pca", "pca", "pca"))
PCA_PLACES = list(dict.fromkeys(place for keys in PCA_KEYS for place in vars(keys).items()))
# The entry of `uns["pca"]["params"]` that names a copied embedding. `sc.pp.pca` wipes it.
COPIED_FROM = "stablepca_embedding"


def program_names(key: str, count: int) -> list[str]:
    """Name the programs, as they are named in `obs`, in `varm` and in their table."""
    return [f"{key}_{number}" for number in range(1, count + 1)]


def label_places(name: str, *, majority: bool, probabilities: bool) -> list[Place]:
    """List what a transfer of labels writes."""
    columns = [*LABEL_COLUMNS, *["majority"] * majority]
    colored = ["predicted", "accepted", *["majority"] * majority]
    places = [("obs", each) for each in columns] + [("uns", f"{each}_colors") for each in colored]
    places += [("uns", "transfer"), *[("obsm", "probabilities")] * probabilities]
    return [(slot, f"{name}_{part}") for slot, part in places]


def are_alike(adata: AnnData, first: str, second: str) -> bool:
    """Tell whether two `obsm` entries are the same; from one cell, if either is lazy."""
    is_in_memory = all(isinstance(adata.obsm[key], np.ndarray) for key in (first, second))
    rows = slice(None if is_in_memory else 1)
    ours, theirs = (read_rows(adata, key, rows) for key in (first, second))
    return np.array_equal(ours, theirs, equal_nan=True)


def marked_as_copied(adata: AnnData) -> str | None:
    """Name the embedding that `tl.use_as_pca` copied, if its mark is still on scanpy's PCA."""
    entry = adata.uns.get(PCA_KEYS[0].uns)
    return entry.get("params", {}).get(COPIED_FROM) if isinstance(entry, Mapping) else None


def has_no_pca_but(adata: AnnData, name: str) -> bool:
    """Tell whether each embedding that scanpy may take for its PCA is `obsm[name]`."""
    return all(are_alike(adata, name, keys.obsm) for keys in PCA_KEYS if keys.obsm in adata.obsm)


def copied_to_pca(adata: AnnData) -> str | None:
    """Name the embedding that `tl.use_as_pca` copied, unless scanpy's PCA was written since."""
    name = marked_as_copied(adata)
    return str(name) if name in list(adata.obsm) and has_no_pca_but(adata, str(name)) else None


def _of_embedding(adata: AnnData, keys: Keys, *, has_scores: bool) -> Iterator[Place]:
    yield from (("obsm", each) for each in (keys.obsm, *map(keys.layout, LAYOUTS)))
    if has_scores and keys.obsm in adata.obsm:
        names = program_names(keys.obsm, adata.obsm[keys.obsm].shape[1] or 0)
        yield from (("obs", each) for each in names)


def _of_fit(adata: AnnData, keys: Keys, *, has_scores: bool) -> Iterator[Place]:
    yield from [("uns", keys.uns), ("varm", keys.varm), ("obs", keys.clusters)]
    yield from keys.of_recipe
    yield from _of_embedding(adata, keys, has_scores=has_scores)


def _ours(adata: AnnData) -> Iterator[Place]:
    yield from [("uns", CLUSTERS), ("uns", EVALUATION)]
    if Keys().obsm in adata.obsm or is_fit(adata.uns.get(Keys().uns)):
        yield from _of_fit(adata, Keys(), has_scores=False)
    for name, entry in adata.uns.items():
        if is_fit(entry):
            yield from _of_fit(adata, Keys(name, name, name), has_scores="programs" in entry)
        elif (embedding := str(name).removesuffix("_projected_with")) != str(name):
            yield from [("uns", name), *_of_embedding(adata, Keys(embedding), has_scores=True)]
        elif is_evaluation(entry):
            yield "uns", name
        elif isinstance(entry, Mapping) and CLUSTERED in entry:
            yield from [("uns", name), ("obs", name)]
    yield from (("obs", str(name)) for name in np.asarray(adata.uns.get(CLUSTERS, ())))
    yield from _of_transfers(adata)
    if copied_to_pca(adata) is not None:
        yield from PCA_PLACES


def _of_transfers(adata: AnnData) -> Iterator[Place]:
    columns = [str(each) for each in adata.obs.columns]
    names = {str(each).removesuffix("_transfer") for each in adata.uns}
    for name in names | {each.removesuffix("_reason") for each in columns}:
        record: Any = adata.uns.get(f"{name}_transfer")
        if isinstance(record, Mapping) and "min_confidence" in record:
            yield from label_places(name, majority="cluster_key" in record, probabilities=True)
        elif all(f"{name}_{part}" in columns for part in LABEL_COLUMNS[:-1]):
            yield from label_places(name, majority=True, probabilities=True)


def foreign(adata: AnnData, places: Iterable[Place]) -> list[Place]:
    """Return those of the places that hold an entry which this package did not write."""
    taken = [(slot, key) for slot, key in places if key in getattr(adata, slot)]
    ours = set(_ours(adata)) if taken else set()
    return [place for place in taken if place not in ours]


def check_vacant(adata: AnnData, places: Iterable[Place]) -> None:
    """Refuse to replace another tool's results, or the user's."""
    if taken := [f"`{slot}[{key!r}]`" for slot, key in foreign(adata, places)]:
        raise ValueError(
            f"The result would replace {', '.join(taken)}, which stablepca did not write. Rename "
            "or delete that, or store the result under another `key_added`."
        )
