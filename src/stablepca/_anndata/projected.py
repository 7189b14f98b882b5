"""What a projected query records, and which fit an object's embedding comes from.

An object may hold a fit of its own, and under the same key the embedding of another fit.
"""

from __future__ import annotations

import hashlib
from collections.abc import Mapping
from typing import Any

import numpy as np
from anndata import AnnData

from .keys import Keys

# Marks an object's own fit once a projection has replaced its embedding. A new fit lacks the mark.
_REPLACED = "embedding_replaced"


def fingerprint(entry: object) -> str:
    """Name a fit by numbers that survive any file, or return "" for anything else."""
    names = ("mean", "scale", "weights", "variance")
    if not isinstance(entry, Mapping) or not all(name in entry for name in names):
        return ""
    numbers = np.concatenate([np.asarray(entry[name], "<f8").ravel() for name in names])
    return hashlib.sha256(numbers.tobytes()).hexdigest()[:16]


def record_key(keys: Keys) -> str:
    """Name the `uns` entry in which a query records its projection."""
    return f"{keys.obsm}_projected_with"


def record_entries(
    query: AnnData, keys: Keys, fit: Mapping[str, Any], record: Mapping[str, Any]
) -> dict[tuple[str, str], Any]:
    """Return, for `store`, the record of a projection with `fit`."""
    entries = {("uns", record_key(keys)): {"reference": fingerprint(fit), **record}}
    own = query.uns.get(keys.uns, {})
    if fingerprint(own) not in {"", fingerprint(fit)}:
        entries["uns", keys.uns] = {**own, _REPLACED: True}
    return entries


def read_record(adata: AnnData, keys: Keys) -> Mapping[str, Any]:
    """Return the record of the projection that made the embedding; empty if a fit made it."""
    record, own = adata.uns.get(record_key(keys)), adata.uns.get(keys.uns, {})
    if not isinstance(record, Mapping) or "reference" not in record:
        return {}
    # The first release named the query's own fit in the record, and did not mark that fit.
    is_current = fingerprint(own) in {"", record["reference"], record.get("own")}
    return record if is_current or _REPLACED in own else {}


def embedding_source(adata: AnnData, keys: Keys) -> str:
    """Return the fingerprint of the fit behind the embedding, or "" if nothing tells."""
    return str(read_record(adata, keys).get("reference", fingerprint(adata.uns.get(keys.uns))))
