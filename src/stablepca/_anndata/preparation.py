"""What a fit records of how its input was made, so that a query can be prepared alike."""

from __future__ import annotations

from typing import Any

from anndata import AnnData

from ..moments.sources import Source


def describe_input(adata: AnnData, layer: str | None, source: Source) -> dict[str, Any]:
    """Return the entries that a fit of X or a layer adds to its `uns`."""
    return {}
