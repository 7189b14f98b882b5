"""Finding again the values that an embedding was computed from.

An object may have been normalised, scaled or cut since. So each way to read it is tried in turn,
and believed only if its values still give the stored coordinates.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from anndata import AnnData

from .._anndata.stored import StoredFit
from .._types import Array
from ..moments.blocks import Block
from ..moments.intact import DamagedMatrixError
from ..preparation.recipe_record import COUNTS
from .alignment import radius
from .projection import scaled_loadings
from .query import Query, Reading, open_query


@dataclass(frozen=True)
class _Settings:
    compared_comps: int = 5
    """Any change of the values shows in the first few components."""
    tolerance: float = 0.02
    """Of the embedding's radius. It covers values that were kept as float16."""
    odd_share: float = 0.01
    """So many cells may disagree without a doubt about the rest."""


_SETTINGS = _Settings()


def readings(adata: AnnData, fit: StoredFit, record: Mapping[str, Any]) -> Iterator[Query]:
    """Open the values as `record` says that they were read, then wherever else they may be now."""
    recorded = {each.name: record[each.name] for each in fields(Reading) if each.name in record}
    first = replace(Reading(from_counts=False), **recorded)
    elsewhere = replace(first, layer=None, use_raw=False, from_counts=False)
    others = (
        elsewhere,
        replace(elsewhere, use_raw=True),
        replace(elsewhere, layer=COUNTS, from_counts=True),
    )
    for reading in dict.fromkeys([first, *others]):
        try:
            cells = open_query(adata, fit, reading)
        except DamagedMatrixError:
            raise
        except (ValueError, TypeError):  # that matrix, or some of its genes, are gone
            continue
        yield cells


@dataclass(frozen=True)
class Proof:
    """Compares cells' values with their stored coordinates."""

    loadings: Array
    origin: Array

    @classmethod
    def of(cls, fit: StoredFit, cells: Query) -> Proof:
        """Prepare for the genes that `cells` has."""
        loadings = scaled_loadings(fit)[cells.present, : _SETTINGS.compared_comps]
        return cls(loadings, np.asarray(fit.uns["mean"])[cells.present] @ loadings)

    @np.errstate(invalid="ignore", over="ignore")
    def errors(self, block: Block, coordinates: Array) -> Array:
        """Return how each cell's values and coordinates differ, in the first components."""
        return block @ self.loadings - self.origin - coordinates[:, : len(self.origin)]


def agree(distances: Array, coordinates: Array, largest_move: float = 0.0) -> bool:
    """Tell whether the lengths of `Proof.errors` are all but explained by known moves."""
    allowed = largest_move + _SETTINGS.tolerance * radius(coordinates[:1000])
    return bool(np.mean(distances <= allowed) >= 1 - _SETTINGS.odd_share)
