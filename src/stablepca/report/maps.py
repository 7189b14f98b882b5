"""The one UMAP on which a report draws its cells."""

from __future__ import annotations

from dataclasses import dataclass

from .._cells.quick_umap import quick_umap
from .._cells.sampling import shuffled
from .._store.fits import Embedded
from .._store.reading import read_rows
from .._types import Array

# As many cells as a small picture needs, and as it can show if they need not be laid out.
_CELLS_LAID_OUT, _CELLS_DRAWN = 5000, 20_000


@dataclass(frozen=True)
class Layout:
    """The stored UMAP of an embedding, or else a new one, of the cells `rows`."""

    cells: Embedded
    rows: Array
    points: Array
    is_stored: bool

    @classmethod
    def of_cells(cls, cells: Embedded, rows: Array | None = None) -> Layout:
        """Lay out `rows`, or a random sample."""
        adata, name = cells.adata, cells.keys.layout("umap")
        if name in adata.obsm:
            rows = shuffled(adata.obs)[:_CELLS_DRAWN]
            return cls(cells, rows, read_rows(adata, name, rows), is_stored=True)
        rows = shuffled(adata.obs)[:_CELLS_LAID_OUT] if rows is None else rows
        return cls(cells, rows, quick_umap(cells.points(rows)), is_stored=False)

    def of(self, rows: Array) -> Array:
        """Return the places of the cells that were asked for when it was made."""
        if self.is_stored:
            return read_rows(self.cells.adata, self.cells.keys.layout("umap"), rows)
        return self.points

    def note(self, rows: Array) -> str:
        """Say which cells are drawn."""
        if len(rows) == (n_cells := self.cells.adata.n_obs):
            return "Each dot of these UMAPs is a cell."
        return f"These UMAPs show a random {len(rows):,} of the {n_cells:,} cells."
