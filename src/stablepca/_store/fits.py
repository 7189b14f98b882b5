"""Where results live in an AnnData."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from anndata import AnnData

from .. import _messages
from .._checks import UnknownKeyError, listing
from .._types import Array
from ..fitting.fit import Fit
from ..fitting.training import GRID
from ..moments.batch_filter import BatchFilter
from .reading import check_is_anndata, read_result

EVALUATION = "stablepca_eval"

# A fit is written in the oldest format that can hold it, so that more releases can read it.
# Format 2 has loadings that are not orthonormal, or that are not in `varm`.
FORMAT_VERSION = 2
_NEEDED = ("params", "batches", "genes", "gene_positions", "mean", "scale", "weights", "variance")
_NEEDED_PARAMS = ("batch_key", "center", "n_comps", "dtype")
_NEEDED_BY_INTEGRATED = ("directions", "factors", "counterpart_share", "landmarks")
_SHAPES: Shapes = {
    **dict.fromkeys(("gene_positions", "mean", "scale"), ("genes",)),
    "weights": ("batches",),
    "variance": ("comps",),
}
_INTEGRATION_SHAPES: Shapes = {
    "directions": ("genes", "directions"),
    "factors": ("directions",),
    "landmarks": {
        "origin": ("comps",),
        **dict.fromkeys(("directions", "centers"), ("landmarks", "comps")),
        "spread": ("one",),
    },
}
_KNOWN_CELLS_SHAPES: Shapes = {
    "coordinates": ("cells", "first comps"),
    "batches": ("cells",),
    "shifts": ("batches",),
    **dict.fromkeys(("noise_cells", "noise"), ("sizes",)),
}

# For each array, a name for each of its dimensions. Equal names must have equal lengths.
Shapes = Mapping[str, "tuple[str, ...] | Shapes"]

# Marks an object's own fit once a projection has replaced its embedding. A new fit lacks the mark.
_REPLACED = "embedding_replaced"


@dataclass(frozen=True)
class Keys:
    """The keys of one fit."""

    obsm: str = "X_stablepca"
    varm: str = "stablepca"
    uns: str = "stablepca"

    @classmethod
    def of(cls, key: str | None) -> Keys:
        """Use a `key_added` verbatim in all three places."""
        return cls() if key is None else cls(checked_key(key), key, key)

    def layout(self, method: str) -> str:
        """Name the `obsm` entry of a `"umap"` or `"tsne"` layout."""
        return f"{self.obsm}_{method}"


def checked_key(key: object) -> str:
    """Refuse a key that could not be written to h5ad or zarr."""
    if not isinstance(key, str) or key in {"", ".", ".."} or set(key) & set("/\\\0"):
        raise ValueError(f"A key must be a non-empty string without '/' or '\\', not {key!r}.")
    return key


def to_uns(
    fit: Fit, params: dict[str, Any], labels: Array, genes: Array, positions: Array
) -> dict[str, Any]:
    """Lay a fit out in values that survive h5ad and zarr. Labels are values, never keys."""
    result = fit.result
    uns = {
        "format_version": 2 if {"integrate", "obsm"} & params.keys() else 1,
        "params": params,
        "batches": labels,
        "n_cells": fit.n_cells,
        "weights": fit.weights,
        "value": result.value,
        "upper_bound": result.upper_bound,
        "gap": result.gap,
        "tau": result.tau,
        "eigengap": result.eigengap,
        "converged": result.converged,
        "n_iter": result.n_iter,
        "history": {name: column.copy() for name, column in result.history.items()},
        "variance": result.variance.copy(),
        "variance_ratio": fit.variance_ratio,
        "batch_variance": fit.batch_variance,
        "batch_total_variance": fit.batch_total_variance,
        "genes": genes,
        "gene_positions": positions,
        "mean": fit.standardization.mean,
        "scale": fit.standardization.scale,
    }
    if "obsm" in params:
        uns["loadings"] = fit.loadings
    if fit.integration is not None:
        uns["integration"] = fit.integration.to_uns()
    if (choice := fit.choice) is not None:
        uns["auto_shrinkage"] = {
            "chosen": choice.shrinkage,
            "held_out": choice.held_out,
            "grid": GRID[::-1].copy(),
            "gain": choice.gain[::-1].copy(),
            "standard_error": choice.standard_error[::-1].copy(),
        }
    return uns


@dataclass(frozen=True)
class StoredFit:
    """A fit found in an AnnData, in the current format."""

    adata: AnnData
    keys: Keys
    uns: Mapping[str, Any]

    @property
    def genes(self) -> Array:
        """The names of the fitted genes."""
        return np.asarray(self.uns["genes"], dtype=object)

    @property
    def batch_key(self) -> list[str]:
        """The `obs` columns that made the batches."""
        return [str(name) for name in np.atleast_1d(self.uns["params"]["batch_key"])]

    @property
    def obsm(self) -> str | None:
        """The `obsm` matrix that was fitted in place of X. Its columns stand in for `genes`."""
        return self.uns["params"].get("obsm")

    @property
    def integration(self) -> Mapping[str, Any] | None:
        """The entries of an integrated fit."""
        return self.uns.get("integration")

    @property
    def batch_filter(self) -> BatchFilter:
        """The filter that is folded into the loadings."""
        if (stored := self.integration) is None:
            return BatchFilter.identity(len(self.genes))
        return BatchFilter(np.asarray(stored["directions"]), np.asarray(stored["factors"]))

    @property
    def has_own_embedding(self) -> bool:
        """False once `tl.project` has replaced the embedding with that of another fit."""
        return embedding_source(self.adata, self.keys) == fingerprint(self.uns)

    def embedding(self) -> Array:
        """Return the cells' coordinates, computed if they are lazy."""
        if self.keys.obsm not in self.adata.obsm:
            raise UnknownKeyError(
                f"`obsm[{self.keys.obsm!r}]` is missing. Run `stablepca.tl.stable_pca` again."
            )
        return np.asarray(self.adata.obsm[self.keys.obsm])

    def loadings(self) -> Array:
        """Return one row per fitted gene, in the order of `genes`."""
        if self.obsm is not None:
            return np.asarray(self.uns["loadings"])
        rows = self.positions_in(self.adata)
        if rows is not None and self.keys.varm in self.adata.varm:
            loadings = np.asarray(self.adata.varm[self.keys.varm])[rows].astype(float)
            # Names alone would miss a fitted gene that left an unfitted namesake behind.
            components = self.batch_filter.inverse().times(loadings)
            if np.allclose(np.linalg.norm(components, axis=0), 1):
                return loadings
        raise ValueError(
            f"Fitted genes, or `varm[{self.keys.varm!r}]`, were dropped or changed after the "
            "fit, so it needs refitting. Run `stablepca.tl.stable_pca` again."
        )

    def positions_in(self, adata: AnnData) -> Array | None:
        """Find the fitted genes: where they were, else by name. `None` if that is not possible."""
        names, genes = adata.var_names, self.genes
        for positions in (np.asarray(self.uns["gene_positions"]), np.arange(len(genes))):
            if positions.max() < len(names) and (names[positions] == genes).all():
                return positions
        unique = np.flatnonzero(~names.duplicated(keep=False))
        found = names[unique].get_indexer(genes)
        return None if (found < 0).any() or len(set(genes)) < len(genes) else unique[found]


def _is_fit(entry: object) -> bool:
    return isinstance(entry, Mapping) and bool({"format_version", "gene_positions"} & entry.keys())


def _lost_fields(uns: Mapping[str, Any]) -> list[str]:
    params = uns.get("params", {})
    needed = [(uns, ("format_version", *_NEEDED)), (params, _NEEDED_PARAMS)]
    if "integration" in uns or "integrate" in params:
        needed.append((uns.get("integration", {}), _NEEDED_BY_INTEGRATED))
    if "obsm" in params:
        needed.append((uns, ("loadings",)))
    return [name for entry, names in needed for name in names if name not in entry]


def _check_intact(uns: Mapping[str, Any], key: str) -> None:
    shapes = dict(_SHAPES)
    if "obsm" in uns["params"]:
        shapes["loadings"] = ("genes", "comps")
    if "integration" in uns:
        shapes |= {"n_cells": ("batches",), "integration": _INTEGRATION_SHAPES}
        if "known_cells" in uns["integration"]:
            shapes["integration"] = {**_INTEGRATION_SHAPES, "known_cells": _KNOWN_CELLS_SHAPES}
    lengths = {name: len(uns[name]) for name in ("genes", "batches")}
    lengths |= {"comps": int(uns["params"]["n_comps"]), "one": 1}
    remedy = "Get an intact copy of the file, or run `stablepca.tl.stable_pca` again."
    check_arrays(uns, shapes, lengths, f"uns[{key!r}]", remedy)
    if not (np.asarray(uns["scale"]) > 0).all():
        raise ValueError(f"`uns[{key!r}]['scale']` is not positive, so it was damaged. {remedy}")


def read_fit(adata: AnnData, key: str | None) -> StoredFit:
    """Find a fit by its `key_added`. Each format so far extends the one before."""
    keys = Keys.of(key)
    uns = read_result(adata, keys.uns, _is_fit, "fit", made_by="stable_pca")
    if (version := int(uns.get("format_version", 1))) > FORMAT_VERSION:
        raise ValueError(
            f"This fit has format version {version}, and this stablepca reads up to "
            f"{FORMAT_VERSION}. Please upgrade stablepca."
        )
    if lost := _lost_fields(uns):
        raise ValueError(
            f"The fit in `uns[{keys.uns!r}]` has lost {listing(lost)}, as happens when objects "
            "with different fits are concatenated. It needs refitting: run "
            "`stablepca.tl.stable_pca` again."
        )
    _check_intact(uns, keys.uns)
    if keys.uns == Keys().uns:  # both the default and `key_added="stablepca"` lead here
        keys = Keys.of(uns["params"].get("key_added"))
    return StoredFit(adata, keys, uns)


def read_embedded(adata: AnnData, key: str | None) -> StoredFit:
    """Find the fit behind an embedding.

    Projected or concatenated cells have only the embedding, and get an empty `uns`. So do cells
    whose own fit is not the one that they were projected with.
    """
    check_is_anndata(adata)
    keys = Keys.of(key)
    entry = adata.uns.get(keys.uns)
    if (entry is None or (_is_fit(entry) and _lost_fields(entry))) and keys.obsm in adata.obsm:
        return StoredFit(adata, keys, {})
    fit = read_fit(adata, key)
    return fit if fit.has_own_embedding else StoredFit(adata, fit.keys, {})


def damped_genes(fit: StoredFit) -> tuple[Array, Array]:
    """Return those beyond chance, most damped first: their places in `genes`, and their shares."""
    if fit.integration is None or "gene_damping" not in fit.integration:
        raise ValueError(
            "This fit has no batch filter to show. "
            "Run `stablepca.tl.stable_pca` with `integrate=True` first."
        )
    damping = np.asarray(fit.integration["gene_damping"])
    if (is_real := fit.integration.get("gene_beyond_chance")) is None:
        _messages.finding(
            "This fit was stored without a test of its genes, so some of those listed may be "
            "damped by chance. Fit again to leave them out."
        )
    positions = np.flatnonzero((damping > 0) & (True if is_real is None else np.asarray(is_real)))
    positions = positions[np.argsort(-damping[positions], kind="stable")]
    return positions, damping[positions]


def check_arrays(
    entry: Any, shapes: Shapes, lengths: dict[str, int], path: str, remedy: str
) -> None:
    """Refuse a missing array, a wrong shape, or a value that is not a finite number.

    `lengths` holds the dimensions that are known, and gains the others as they are met.
    """
    for name, dimensions in shapes.items():
        where = f"{path}[{name!r}]"
        if not isinstance(entry, Mapping) or name not in entry:
            fault = "is missing"
        elif isinstance(dimensions, Mapping):
            check_arrays(entry[name], dimensions, lengths, where, remedy)
            continue
        elif not (fault := _fault(np.asarray(entry[name]), dimensions, lengths)):
            continue
        raise ValueError(f"`{where}` {fault}, so it was damaged after it was made. {remedy}")


def _fault(array: Any, dimensions: tuple[str, ...], lengths: dict[str, int]) -> str:
    if array.ndim != len(dimensions):
        return f"has {array.ndim} dimensions in place of {len(dimensions)}"
    shape = tuple(map(lengths.setdefault, dimensions, array.shape))
    if array.shape != shape:
        return f"has the shape {array.shape} in place of {shape}"
    if array.dtype.kind not in "biuf" or not np.isfinite(array).all():
        return "holds NaN, infinity or text"
    return ""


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
