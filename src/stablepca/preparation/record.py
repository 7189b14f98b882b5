"""How the fitted matrix was made, recorded so that a query can be prepared in the same way."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from scipy import sparse

from .._anndata.features import Features
from .._anndata.reading import read_matrix
from ..moments.sources import Source
from .recipe_record import Recipe
from .sampling import WatchedSource, few_cells, is_cheap_to_sample
from .scales import Scale
from .totals import distinct_totals
from .units import Units


@dataclass(frozen=True)
class Preparation:
    """The scale of the fitted values, and the recipe if it made them."""

    scale: Scale | None = None
    recipe: Recipe | None = None
    mixed_totals: tuple[float, ...] = ()
    """The cells' totals before the logarithm, if they have several. A fit does not store them."""

    def warnings(self) -> Iterator[str]:
        """Warn of cells that were not prepared alike."""
        if self.mixed_totals:
            *others, last = (f"{total:,.0f}" for total in self.mixed_totals)
            yield (
                "Do not rely on this result: the cells were normalised to different totals, "
                f"{', '.join(others)} and {last}, which can split cells of one type. This happens "
                "when files are normalised before they are joined. Normalise all the counts "
                "together, for example with `stablepca.pp.recipe`, and fit again."
            )

    @property
    def units(self) -> Units:
        """The kind of the fitted values."""
        if self.recipe is not None:
            return Units("logged", math.e, self.recipe.target_sum)
        return Units("unknown") if self.scale is None else self.scale.units

    @classmethod
    def read(cls, uns: Mapping[str, Any]) -> Preparation:
        """Read a stored fit. An older one has neither entry, or only the command's recipe."""
        scale, entry = None, uns.get("input")
        if isinstance(entry, Mapping) and {"kind", "n_genes"} <= entry.keys():
            values = {name: np.asarray(each).item() for name, each in entry.items()}
            units = Units(values["kind"], values.get("base"), values.get("total"))
            scale = Scale(units, values["n_genes"], values.get("fitted_total"))
        return cls(scale, Recipe.read(uns.get("recipe")))

    def to_uns(self) -> dict[str, Any]:
        """Return the entries that a fit adds to its `uns`."""
        entries = {} if self.recipe is None else {"recipe": self.recipe.to_uns()}
        if self.scale is not None:
            values = asdict(self.scale)
            values |= values.pop("units") | asdict(self.units)
            entries["input"] = {name: each for name, each in values.items() if each is not None}
        return entries


class Inspection:
    """Looks at a few of the cells that are fitted, without a pass of its own over the matrix."""

    def __init__(self, features: Features) -> None:
        self._features = features
        self._matrix = None if features.obsm else read_matrix(features.adata, features.layer)
        self._seen: list[sparse.csr_array] = []

    def open(self) -> Source:
        """Start reading the features."""
        source = self._features.open()
        if self._matrix is None or is_cheap_to_sample(self._matrix):
            return source
        return WatchedSource(source, self._seen)

    def preparation(self) -> Preparation:
        """Describe the input, once the source has been read."""
        adata, positions = self._features.adata, self._features.positions
        if self._matrix is None:
            return Preparation()
        if self._seen:
            cells, names = self._seen[0], adata.var_names[positions]
            scale = Scale.of(cells, None, adata.n_vars)
        else:
            cells, names = few_cells(self._matrix), adata.var_names
            scale = Scale.of(cells[:, positions], cells, adata.n_vars)
        recipe = Recipe.find(adata)
        if recipe is None or not recipe.made(cells, names, scale.units):
            return Preparation(scale, mixed_totals=distinct_totals(cells, scale.units))
        # Antibodies are logged with the genes, but a query's would not be comparable.
        is_of_genes = recipe.counted(adata.var_names)[positions].mean() > 0.5
        return Preparation(scale, recipe if is_of_genes else None)
