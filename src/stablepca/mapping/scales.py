"""Reading a few cells with all their genes, to see what kind of values a matrix holds."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import asdict, dataclass
from functools import partial
from typing import Any, TypeVar

import numpy as np
from numpy.typing import DTypeLike
from scipy import sparse

from .._store.reading import Features, read_matrix
from .._types import Array
from ..moments.blocks import Block, as_block, stack_columns, stack_rows
from ..moments.intact import check_intact
from ..moments.sources import Source, is_lazy, open_source
from ..moments.sources.disk import StoredMatrix
from .normalization import Recipe
from .units import CENTRED, UNLOGGED, Units, distinct_totals, tidied, units_of, unlogged_totals

T = TypeVar("T")


# Spread over the matrix, so that they reach many batches.
_N_RUNS = 10
# Neighbouring cells are cheap to read from a file.
_RUN_CELLS = 10

# Totals that differ by less move a cell by a few percent, as does a stricter gene filter.
_TOTAL_TOLERANCE = 0.05
# The fitted genes' share of a cell depends on its type and protocol, but by less than this.
_NATURAL_RATIO = 12.0
# Of the counts. Other annotations lack genes too, such as the mitochondrial ones.
_ENOUGH_SHARE = 0.8
# Genes that hold this share of a cell's total are all that it was normalised over.
_WHOLE_SHARE = 0.97
# A base that is estimated from the values is a little off. The usual ones differ by more.
_BASE_TOLERANCE = 0.05
# The median total of fewer cells depends too much on which cells they are.
_CELLS_FOR_TOTAL = 30
# A few centred features may all have positive means by chance.
_GENES_FOR_MEANS = 20
# A few centred values may all be positive by chance.
_VALUES_FOR_SIGN = 100

_LOOKS = {
    "counts": "raw counts",
    "normalised": "counts that were normalised but not log-transformed",
    "logged counts": "counts that were log-transformed but not normalised",
    "partly logged": "raw counts in some cells, and log-transformed ones in others",
    "z-scores": "z-scores, as from `sc.pp.scale`",
    "residuals": "residuals, as from Pearson residuals or SCTransform",
    "centred": "centred values, such as z-scores or residuals",
}


def is_cheap_to_sample(matrix: Any) -> bool:
    """Tell whether a few cells can be read without computing chunks or reading a whole file."""
    is_stored_by_gene = getattr(matrix, "format", None) == "csc" and not sparse.issparse(matrix)
    return not (is_stored_by_gene or is_lazy(matrix))


def few_cells(matrix: Any) -> sparse.csr_array:
    """Read the same hundred cells of any matrix; of a Dask array, from its first chunk."""
    if not (sparse.issparse(matrix) and matrix.dtype.kind in "biuf"):
        open_source(matrix, np.arange(1))  # refuses what cannot be read
    if is_lazy(matrix):
        return tidied(_from_first_chunk(matrix))
    if isinstance(matrix, np.ndarray) or sparse.issparse(matrix):
        return tidied(_take(matrix))
    stored = StoredMatrix(matrix)
    if is_cheap_to_sample(matrix):
        runs = (stored.read(run[0], run[-1] + 1) for run in _runs(matrix.shape[0]))
        return tidied(stack_rows(list(map(as_block, runs))))
    return tidied(stack_columns([_take(stored.read(*run)) for run in stored.runs()]))


def _runs(n_cells: int) -> list[Array]:
    if n_cells <= _N_RUNS * _RUN_CELLS:
        return [np.arange(n_cells)]
    starts = np.linspace(0, n_cells - _RUN_CELLS, _N_RUNS).astype(int)
    return [start + np.arange(_RUN_CELLS) for start in starts]


def _take(matrix: Any) -> Block:
    check_intact(matrix)
    return as_block(matrix[np.concatenate(_runs(matrix.shape[0]))])


def _from_first_chunk(matrix: Any) -> Block:
    import dask

    chunks = matrix.to_delayed()[np.flatnonzero(matrix.chunks[0])[0]]
    return stack_columns(list(dask.compute(*map(dask.delayed(_take), chunks))))


def _with_cells(
    summarise: Callable[[Block, Array], T], n_cells: int, block: Block, labels: Array
) -> tuple[T, sparse.csr_array]:
    return summarise(block, labels), tidied(block[:n_cells])


def _merged_with_cells(
    merge: Callable[[T, T], T], first: tuple[T, Any], second: tuple[T, Any]
) -> tuple[T, sparse.csr_array]:
    return merge(first[0], second[0]), max(first[1], second[1], key=lambda cells: cells.shape[0])


class WatchedSource(Source):
    """Puts a few cells of its first pass into `seen`, where `few_cells` would cost another."""

    def __init__(self, source: Source, seen: list[sparse.csr_array]) -> None:
        self._source, self._seen = source, seen
        self.shape, self.is_sparse = source.shape, source.is_sparse

    def reduce(
        self,
        keys: Array,
        labels: Array,
        summarise: Callable[[Block, Array], T],
        merge: Callable[[T, T], T],
    ) -> dict[int, T]:
        """Reduce the cells of each key, in one pass."""
        if self._seen:
            return self._source.reduce(keys, labels, summarise, merge)
        per_key = -(-_N_RUNS * _RUN_CELLS // (int(keys.max()) + 1))
        totals = self._source.reduce(
            keys,
            labels,
            partial(_with_cells, summarise, per_key),
            partial(_merged_with_cells, merge),
        )
        self._seen.append(sparse.csr_array(stack_rows([cells for _, cells in totals.values()])))
        return {key: summary for key, (summary, _) in totals.items()}

    def map(
        self, function: Callable[[Block, Array], Array], labels: Array, width: int, dtype: DTypeLike
    ) -> Any:
        """Turn each cell into `width` numbers."""
        return self._source.map(function, labels, width, dtype)


@dataclass(frozen=True)
class Scale:
    """The units of a matrix, and how much of a cell lies in the fitted genes."""

    units: Units
    n_genes: int
    fitted_total: float | None
    """The median cell's sum over the fitted genes, before the logarithm."""

    @classmethod
    def of(cls, fitted: sparse.csr_array, whole: sparse.csr_array | None, n_genes: int) -> Scale:
        """Judge a few cells by the fitted genes. The others may hold anything, so they only add."""
        units = units_of(fitted)
        if whole is not None and whole.shape[1] > fitted.shape[1] and units.total is None:
            wider = units_of(whole)
            is_mostly_others = whole.shape[1] >= 2 * fitted.shape[1]
            if wider.total is not None or (units.kind == "unknown" and is_mostly_others):
                units = wider
        return cls.measured(units, fitted, n_genes)

    @classmethod
    def measured(cls, units: Units, fitted: sparse.csr_array, n_genes: int) -> Scale:
        """Describe a few cells whose units are known."""
        is_known = units.base is not None or units.kind == "normalised"
        return cls(units, n_genes, _median_total(fitted, units.base) if is_known else None)


def _median_total(cells: sparse.csr_array, base: float | None) -> float:
    return float(np.median(unlogged_totals(cells, base)))


def described(units: Units) -> str:
    """Say how values were made, to follow "look like"."""
    total = "" if units.total is None else f" to a total of {units.total:,.0f}"
    if units.kind == "normalised":
        return f"counts that were normalised{total} but not log-transformed"
    if units.kind != "logged":
        return _LOOKS[units.kind]
    base = "" if units.base == math.e else f" in base {units.base:.3g}"
    return f"counts that were normalised{total} and log-transformed{base}"


def difference(
    query: Units, fitted: sparse.csr_array, reference: Units, scale: Scale | None, mean: Array
) -> str | None:
    """Say what a query looks like, if that is not the reference's kind of values.

    `fitted` holds a few of its cells, and `mean` the reference's mean of the same genes.
    """
    if reference.kind == "unknown":
        differs = query.kind in UNLOGGED and (query.kind == "counts" or scale is None)
        # Unless the reference was centred too, its genes have positive means.
        if query.kind in CENTRED and len(mean) >= _GENES_FOR_MEANS:
            differs = mean.min() >= 0 and mean.max() > np.abs(fitted.data).mean() / 4
        return described(query) if differs else None
    if reference.kind in CENTRED:
        if query.kind == "unknown":
            is_unsigned = fitted.nnz >= _VALUES_FOR_SIGN and fitted.data.min() > 0
            return "values that were not centred" if is_unsigned else None
        is_other = {query.kind, reference.kind} == {"z-scores", "residuals"}
        return described(query) if query.kind not in CENTRED or is_other else None

    if query.kind != "unknown" and not _is_same_kind(query, reference, fitted.shape[0]):
        return described(query)
    if query.total is not None and reference.total is not None:
        is_same = abs(query.total / reference.total - 1) < _TOTAL_TOLERANCE
        return None if is_same else described(query)
    if scale is not None and scale.fitted_total and fitted.shape[0] >= _CELLS_FOR_TOTAL:
        ratio = _median_total(fitted, reference.base) / scale.fitted_total
        if ratio > _NATURAL_RATIO or 0 < ratio < 1 / _NATURAL_RATIO:
            size = "larger" if ratio > 1 else "smaller"
            return f"values that were normalised in another way, and are much {size}"
    return None


def _is_same_kind(query: Units, reference: Units, n_cells: int) -> bool:
    if query.base is not None and reference.base is not None:
        # A few cells may be as deep as the total by chance, and so look as if not normalised.
        is_same = query.kind == reference.kind or n_cells < 3
        return is_same and math.isclose(query.base, reference.base, rel_tol=_BASE_TOLERANCE)
    return query.kind == reference.kind


def lacks_genes(share: float, n_genes: int, n_fitted: int) -> bool:
    """Tell whether genes that hold this `share` of the reference's counts are too few to total."""
    return share < (_ENOUGH_SHARE if n_genes > n_fitted else _WHOLE_SHARE)


def totalled_over_fewer(first: Scale, second: Scale, n_fitted: int, *, is_whole: bool) -> bool:
    """Tell whether `first` was normalised after a cut to few genes, and `second` was not.

    `is_whole` says that the genes of `first` are known to make up its total.
    """
    if not (first.fitted_total and second.fitted_total and first.units.total):
        return False
    share = first.fitted_total / first.units.total
    other_share = second.fitted_total / (second.units.total or first.units.total)
    if share > _WHOLE_SHARE and first.n_genes == n_fitted:
        return other_share < _ENOUGH_SHARE
    is_cut = is_whole and first.n_genes < min(second.n_genes / 2, 4 * n_fitted)
    return is_cut and share > 1.5 * other_share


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
