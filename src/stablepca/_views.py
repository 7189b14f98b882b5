"""Letting a view hold results, without the copy of X that anndata would make."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from copy import deepcopy
from typing import Any

import numpy as np
from anndata import AnnData
from scipy import sparse


def store_in_view(
    view: AnnData, entries: Mapping[tuple[str, str], Any], read: Mapping[str | None, Any]
) -> bool:
    """Part a view from its parent and write `entries`. False if its matrices are not in memory.

    `read` holds the matrices that were already taken from the view, by layer name; X is `None`.
    """
    first_cell = view[:1]
    samples = _matrices(first_cell, {})
    if not all(isinstance(each, np.ndarray) or sparse.issparse(each) for each in samples.values()):
        return False
    matrices = {name: _plain(each) for name, each in _matrices(view, read).items()}
    shared = [name for name in samples if _overlap(matrices[name], samples[name])]
    for name in shared:
        matrices[name] = _read_only(matrices[name])
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* names are not unique")  # no news to the user
        slots = ("obs", "var", "obsm", "varm", "obsp", "varp")
        holder = AnnData(
            matrices.pop(None, None),
            layers={str(name): each for name, each in matrices.items()},
            uns=deepcopy(dict(view.uns)),
            raw=_guarded_raw(view.raw, first_cell.raw),
            **{slot: getattr(view, slot).copy() for slot in slots},
        )
        for (attribute, key), value in entries.items():
            getattr(holder, attribute)[key] = value
        if shared:
            # It stays a view, so that anndata and scanpy still copy before they write to X.
            AnnData.__init__(view, holder, asview=True, oidx=slice(None), vidx=slice(None))
        else:
            AnnData.__init__(view, holder)
    return True


def _matrices(view: AnnData, read: Mapping[str | None, Any]) -> dict[str | None, Any]:
    matrices = dict(read)
    for name in view.layers:
        if name not in matrices:
            matrices[name] = view.layers[name]
    if None not in matrices and (x := view.X) is not None:
        matrices[None] = x
    return matrices


def _plain(matrix: Any) -> Any:
    """Drop the subclass through which anndata sends writes back to the view."""
    if not sparse.issparse(matrix):
        return np.asarray(matrix)
    kind = "array" if isinstance(matrix, sparse.sparray) else "matrix"
    return getattr(sparse, f"{matrix.format}_{kind}")(matrix)


def _guarded_raw(raw: Any, sample: Any) -> Any:
    if raw is None or not _overlap(raw.X, sample.X):
        return raw
    return {"X": _read_only(raw.X), "var": raw.var.copy(), "varm": dict(raw.varm)}


def _overlap(matrix: Any, other: Any) -> bool:
    """Whether both are slices of one dense array. SciPy copies the slices of a sparse one."""
    return isinstance(matrix, np.ndarray) and np.may_share_memory(matrix, other)


def _read_only(matrix: np.ndarray) -> np.ndarray:
    """Guard the parent's values from arithmetic in place, which anndata does not notice."""
    guarded = matrix.view()
    guarded.flags.writeable = False
    return guarded
