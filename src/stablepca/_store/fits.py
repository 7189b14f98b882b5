"""Finding the results in an AnnData, and telling which fit an embedding comes from.

An object may hold a fit of its own, and under the same key the embedding of another fit.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._cells.columns import column, recorded_groups, row_names
from .._checks import UnknownKeyError, listing
from .._types import Array
from .formats import (
    FORMAT_VERSION,
    Filtering,
    FitRecord,
    Projection,
    Transfer,
    fingerprint,
)
from .reading import check_is_anndata, read_points, read_varm
from .records import LostFieldsError
from .upgrade import upgraded

# Where `pp.recipe` leaves its record in `uns`, and the counts in `layers`.
RECIPE, COUNTS = "stablepca_recipe", "counts"
LAYOUTS = ("umap", "tsne")
# Where `stablepca study` records its options, in `uns`.
STUDY = "stablepca_study"
EVALUATION = "stablepca_eval"
# The columns by which its table is known.
EVALUATION_COLUMNS = ("method", "n_comps", "setting")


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

    @property
    def projection(self) -> str:
        """The `uns` entry in which a query records its projection."""
        return f"{self.obsm}_projected_with"

    @property
    def fitted(self) -> str:
        """The column in which `stablepca fit` flags the cells and genes that it fitted."""
        return f"{self.uns}_fitted"

    @property
    def lognorm(self) -> str:
        """The layer in which it leaves the values that it made from counts."""
        return f"{self.uns}_lognorm"

    @property
    def of_recipe(self) -> list[tuple[str, str]]:
        """That layer and those columns, each with its place."""
        return [("layers", self.lognorm), ("obs", self.fitted), ("var", self.fitted)]

    @property
    def clusters(self) -> str:
        """The column of its Leiden clusters."""
        return f"{self.uns}_leiden"


def checked_key(key: object) -> str:
    """Refuse a key that could not be written to h5ad or zarr."""
    if not isinstance(key, str) or key in {"", ".", ".."} or set(key) & set("/\\\0"):
        raise ValueError(f"A key must be a non-empty string without '/' or '\\', not {key!r}.")
    return key


def read_result(
    adata: AnnData, key: str, is_result: Callable[[Any], bool], what: str, *, made_by: str
) -> Any:
    """Return `uns[key]`, or name the function in `tl` that makes it, and the keys that would do."""
    check_is_anndata(adata)
    if not is_result(result := adata.uns.get(key)):
        others = [name for name, entry in adata.uns.items() if is_result(entry)]
        hint = f", or pass one of these as `key`: {listing(others)}" if others else ""
        raise UnknownKeyError(
            f"There is no {what} in `uns[{key!r}]`. Run `stablepca.tl.{made_by}` first{hint}."
        )
    return result


@dataclass(frozen=True)
class Embedded:
    """Cells with an embedding, and what is stored of its origin.

    Projected or concatenated cells have no `fit`. Nor do cells whose own fit is not the one that
    they were projected with.
    """

    adata: AnnData
    keys: Keys
    fit: StoredFit | None

    @cached_property
    def projection(self) -> Projection | None:
        """The record of the projection that made the embedding, unless a fit made it."""
        name, own = self.keys.projection, upgraded(self.adata.uns, self.keys.uns)
        if not isinstance(entry := self.adata.uns.get(name), Mapping):
            return None
        found = Projection.read(entry, f"uns[{name!r}]")
        is_current = fingerprint(own) in {"", found.reference} or "embedding_replaced" in own
        return found if is_current else None

    @property
    def source(self) -> str:
        """The fingerprint of the fit behind the embedding, or "" if nothing tells."""
        if self.projection is not None:
            return self.projection.reference
        return fingerprint(self.adata.uns.get(self.keys.uns))

    def points(self, rows: Array | slice = slice(None), noun: str = "cell") -> Array:
        """Return the coordinates of some cells, which a refusal calls by `noun`."""
        if self.keys.obsm not in self.adata.obsm:
            raise UnknownKeyError(
                f"`obsm[{self.keys.obsm!r}]` is missing. Run `stablepca.tl.stable_pca` again."
            )
        return read_points(self.adata, self.keys.obsm, rows, noun)

    def transfers(self) -> dict[str, Transfer]:
        """Return the record of each column that was transferred by way of this embedding."""
        found = {key: read_transfer(self.adata, key) for key in transferred_keys(self.adata)}
        return {
            key: each for key, each in found.items() if each.embedding in (None, self.keys.obsm)
        }

    def stale_labels(self) -> list[str]:
        """Name the columns that were transferred from another fit than the embedding's."""
        earlier = self.projection.earlier_labels or () if self.projection else ()
        return [
            key
            for key, each in self.transfers().items()
            if (each.reference != self.source if each.reference and self.source else key in earlier)
        ]


@dataclass(frozen=True, kw_only=True)
class StoredFit(FitRecord):
    """A whole fit, and the object in which it was found."""

    adata: AnnData
    keys: Keys

    @cached_property
    def embedded(self) -> Embedded:
        """The object's cells, with this fit unless `tl.project` has replaced their embedding."""
        cells = Embedded(self.adata, self.keys, self)
        return cells if cells.source == self.fingerprint else replace(cells, fit=None)

    @property
    def record(self) -> FitRecord:
        """The fit alone, as it can be stored."""
        return FitRecord(**{name: getattr(self, name) for name in FitRecord.__dataclass_fields__})

    @property
    def fingerprint(self) -> str:
        """A name that any copy of this fit shares."""
        return fingerprint(vars(self) | {"params": vars(self.params)})

    @property
    def largest_move(self) -> float:
        """No fitted cell lies further than this from where the linear map puts it."""
        shifts = None if self.integration is None else self.integration.own_shifts
        return 0.0 if shifts is None else float(np.linalg.norm(shifts, axis=2).max())

    @property
    def noun(self) -> str:
        """What the fitted columns are called. Those of an `obsm` matrix stand in for `genes`."""
        return "gene" if self.params.obsm is None else "feature"

    @cached_property
    def rows(self) -> Array | None:
        """The fitted genes' rows in `var`, if they can be found."""
        return self.positions_in(row_names(self.adata.var))

    def positions_in(self, names: pd.Index) -> Array | None:
        """Find the fitted genes: where they were, else by name. `None` if that is not possible."""
        for positions in (self.gene_positions, np.arange(len(self.genes))):
            if positions.max() < len(names) and (names[positions] == self.genes).all():
                return positions
        unique = np.flatnonzero(~names.duplicated(keep=False))
        found = names[unique].get_indexer(self.genes)
        return None if (found < 0).any() or len(set(self.genes)) < len(found) else unique[found]

    @cached_property
    def gene_loadings(self) -> Array:
        """One row for each fitted gene, in the order of `genes`."""
        if self.loadings is not None:
            return self.loadings
        if self.rows is not None and self.keys.varm in self.adata.varm:
            loadings = read_varm(self.adata, self.keys.varm)[self.rows].astype(float)
            # Names alone would miss a fitted gene that left an unfitted namesake behind.
            components, lengths = loadings, None
            if (stored := self.integration) is not None:
                components = stored.filter.inverse().times(loadings)
                lengths = stored.component_weights
            if np.allclose(np.linalg.norm(components, axis=0), 1 if lengths is None else lengths):
                return loadings
        raise ValueError(
            f"Fitted genes, or `varm[{self.keys.varm!r}]`, were dropped or changed after the "
            "fit, so it needs refitting. Run `stablepca.tl.stable_pca` again."
        )

    @property
    def scaled_loadings(self) -> Array:
        """What a centred cell is multiplied by."""
        return self.gene_loadings / self.scale[:, None]

    def batch_codes(self) -> Array:
        """Return each cell's index into `batches`, or −1 if its label is not among them."""
        here = recorded_groups(self.adata, self.params.batch_columns)
        return np.full(self.adata.n_obs, -1) if here is None else here.among(self.batches)

    def batches_here(self) -> Array:
        """Name the batches that the object has now, which need not be the fitted ones."""
        here = recorded_groups(self.adata, self.params.batch_columns)
        return np.array([], object) if here is None else here.labels

    def naming_only(self, batches: Any) -> StoredFit:
        """Put numbers for the names of other batches, and of conditions that the object lacks."""
        shown = _named_among(self.batches, batches)
        new_name = dict(zip(self.batches, shown, strict=True))
        if (stored := self.integration) is not None and stored.conditions is not None:
            here = recorded_groups(self.adata, self.params.condition_columns)
            names = _named_among(stored.conditions, here.labels if here else [])
            stored = replace(stored, conditions=names)
        return replace(
            self,
            batches=shown,
            left_out=[new_name[each] for each in self.left_out or ()] or None,
            neglected=[new_name[each] for each in self.neglected or ()] or None,
            dropped=self.dropped and self.dropped.of_batches(batches),
            integration=stored,
        )

    def conditions(self, *, only_kept: bool) -> Array:
        """Return each cell's condition as a code. With `only_kept`, mixed ones share theirs."""
        names, stored = self.params.condition_columns, self.integration
        if not names or (only_kept and stored is not None and not stored.conditions_kept):
            return np.zeros(self.adata.n_obs, int)
        if (found := recorded_groups(self.adata, names)) is None:
            raise UnknownKeyError(
                f"The fit keeps the conditions in {listing(names)} apart, but `obs` has lost that "
                "column. Put it back, or fit again."
            )
        if (
            not (only_kept and stored)
            or stored.conditions is None
            or stored.condition_groups is None
        ):
            return found.codes
        fitted = found.among(stored.conditions)
        return stored.condition_groups[fitted] if (fitted >= 0).all() else found.codes  # renamed


def _named_among(names: Array, shown: Any) -> Array:
    numbers = np.array([f"unnamed {number + 1}" for number in range(len(names))], object)
    return np.where(pd.Index(names).isin(shown), names, numbers)


def is_evaluation(entry: object) -> bool:
    """Recognise the table of `tl.evaluate`."""
    return set(EVALUATION_COLUMNS) <= set(getattr(entry, "columns", ()))


def is_fit(entry: object) -> bool:
    """Recognise a stored fit, even one that has lost fields."""
    return isinstance(entry, Mapping) and bool({"format_version", "gene_positions"} & entry.keys())


def read_fit(adata: AnnData, key: str | None, made_by: str = "stable_pca") -> StoredFit:
    """Find a fit by its `key_added`, check it, and bring it up to date."""
    keys = Keys.of(key)
    read_result(adata, keys.uns, is_fit, "fit", made_by=made_by)
    entry, path = upgraded(adata.uns, keys.uns), f"uns[{keys.uns!r}]"
    if (version := int(entry["format_version"])) > FORMAT_VERSION:
        raise ValueError(
            f"This fit has format version {version}, and this stablepca reads up to "
            f"{FORMAT_VERSION}. Please upgrade stablepca."
        )
    lengths = {"one": 1}
    if isinstance(params := entry.get("params"), Mapping) and "n_comps" in params:
        lengths["comps"] = int(params["n_comps"])
    fit = FitRecord.read(entry, path, lengths)
    if fit.params.obsm is not None and fit.loadings is None:
        raise FitRecord.lost(path, ["loadings"])
    if fit.params.integrate and (fit.integration is None or fit.integration.landmarks is None):
        raise FitRecord.lost(path, ["landmarks" if fit.integration else "integration"])
    if fit.params.align and (fit.integration is None or fit.integration.own_shifts is None):
        raise FitRecord.lost(path, ["own_shifts"])
    if not (fit.scale > 0).all():
        raise FitRecord.damaged(f"{path}['scale']", "is not positive")
    if keys.uns == Keys().uns:  # both the default and `key_added="stablepca"` lead here
        keys = Keys.of(fit.params.key_added)
    return StoredFit(**vars(fit), adata=adata, keys=keys)


def read_embedded(adata: AnnData, key: str | None) -> Embedded:
    """Find an embedding by its fit's `key_added`. The fit itself may be gone."""
    check_is_anndata(adata)
    keys = Keys.of(key)
    try:
        return read_fit(adata, key).embedded
    except (UnknownKeyError, LostFieldsError) as error:
        is_other = isinstance(error, UnknownKeyError) and keys.uns in adata.uns
        if is_other or keys.obsm not in adata.obsm:
            raise
        return Embedded(adata, keys, None)


def fits_in(adata: AnnData) -> dict[str, StoredFit]:
    """Find the whole fits, by the key of their embedding. Gene programs are no rival of these."""
    fits = {}
    for key in [
        key for key, entry in adata.uns.items() if is_fit(entry) and "programs" not in entry
    ]:
        with suppress(ValueError):  # a fit that has lost fields
            if (fit := read_fit(adata, key)).keys.obsm in adata.obsm:
                fits[fit.keys.obsm] = fit
    return fits


def was_fitted(adata: AnnData, keys: Keys) -> Array:
    """Flag all cells but those that the command's recipe dropped, and its output keeps."""
    if keys.fitted not in list(adata.obs.columns):
        return np.ones(adata.n_obs, bool)
    return column(adata.obs, keys.fitted, "column").to_numpy(bool, na_value=True)


def read_filtering(adata: AnnData) -> Filtering:
    """Return what the recipe left out of this object, if it ran."""
    return Filtering.read(adata.uns.get(RECIPE), f"uns[{RECIPE!r}]")


def read_transfer(adata: AnnData, label_key: str) -> Transfer:
    """Return the record of a transfer, which is empty if a concatenation lost it."""
    return Transfer.read(adata.uns.get(name := f"{label_key}_transfer"), f"uns[{name!r}]")


def transferred_keys(adata: AnnData) -> list[str]:
    """List the reference's columns that were transferred to these cells."""
    columns = [str(name) for name in adata.obs.columns]
    keys = [name.removesuffix("_predicted") for name in columns if name.endswith("_predicted")]
    return [key for key in keys if f"{key}_confidence" in columns]


def damped_genes(fit: FitRecord) -> tuple[Array, Array]:
    """Return those beyond chance, most damped first: their places in `genes`, and their shares."""
    if fit.integration is None:
        raise ValueError(
            "This fit has no batch filter to show. "
            "Run `stablepca.tl.stable_pca` with `integrate=True` first."
        )
    damping = fit.integration.gene_damping
    positions = np.flatnonzero((damping > 0) & fit.integration.gene_beyond_chance)
    positions = positions[np.argsort(-damping[positions], kind="stable")]
    return positions, damping[positions]
