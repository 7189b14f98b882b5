"""The stored format: every field of every result.

`docs/stored-format.md` explains each field to users.
"""

from __future__ import annotations

import hashlib
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Annotated, Any, Literal

import numpy as np
import pandas as pd

from .._cells.columns import column_names
from .._types import Array
from ..moments.blocks import Block
from ..moments.embedding import BatchFilter
from .records import GAPS, TEXT, Record

FORMAT_VERSION = 6
# The fields that a fit takes from the solver's result as they are.
CERTIFICATE = ("value", "upper_bound", "gap", "tau", "eigengap", "converged", "n_iter")
# The verdicts on a query's batch.
ALIGNED, KNOWN, MISFIT, NOT_ALIGNED = "aligned", "known batch", "does not fit", "not aligned"
# With its number, this names a group of unknown cells that has no genes to be named by.
NAMELESS = "group "
# The kinds of values: counts, log-normalised at one total, or anything else.
COUNTED, LOGGED, OTHER = "counts", "logged", "other"


@dataclass(frozen=True, kw_only=True)
class Params(Record):
    """The options of a fit, as they were used."""

    batch_key: str | list[str]
    n_comps: int
    center: str
    dtype: str
    objective: str = "stable"
    scale: bool | None = None
    normalize: bool = False
    prior: str | list[float] | None = None
    shrinkage: float = 0.0
    radius: float | None = None
    solver: str = "mirror_prox"
    tol: float = 1e-4
    max_iter: int | None = None
    layer: str | None = None
    mask_var: str | None = None
    key_added: str | None = None
    integrate: float | None = None
    order: str | None = None
    condition_key: str | list[str] | None = None
    guide_key: str | None = None
    covariate_keys: list[str] | None = None
    align: bool | None = None
    obsm: str | None = None

    def to_uns(self) -> dict[str, Any]:
        """Lay the options out. These few are there even if they are None, as the manual says."""
        always = ("prior", "radius", "max_iter", "layer", "mask_var", "key_added")
        return dict.fromkeys(always) | super().to_uns()

    @property
    def batch_columns(self) -> list[str]:
        """The `obs` columns that made the batches."""
        return column_names("batch_key", self.batch_key)

    @property
    def condition_columns(self) -> list[str]:
        """The `obs` columns that made the conditions, if any."""
        return column_names("condition_key", self.condition_key or [])


@dataclass(frozen=True, kw_only=True)
class Scale(Record):
    """How a matrix was made, as far as its values show it."""

    is_dispensable = True

    kind: str
    base: float | None = None
    total: float | None = None
    """Each cell's sum, before the logarithm."""
    fitted_total: float | None = None
    """The median cell's sum over the fitted genes alone, if the values may be logarithms."""
    distance: float | None = None
    """The median cell's distance from the fitted genes' means."""


@dataclass(frozen=True, kw_only=True)
class Recipe(Record):
    """Each cell was scaled so that the counted genes sum to `target_sum`, and then logged."""

    is_dispensable = True

    target_sum: float
    counted_genes: Annotated[Array, TEXT, "counted"]
    other_names: Annotated[Array | None, TEXT, "spellings", "counted"] = None
    """The same genes in each column of names."""
    gene_shares: Annotated[Array | None, GAPS, "counted"] = None
    """Each one's share of the average cell's total."""


@dataclass(frozen=True, kw_only=True)
class Dropped(Record):
    """The cells that the recipe dropped, with a row for each batch if it was told of any."""

    is_dispensable = True

    min_genes: int
    n_cells: int
    n_dropped: int
    look_empty: bool
    """Whether most of them are as much shallower than the other cells as empty droplets are."""
    labels: Annotated[Array, TEXT, "rows"]
    cells_by_label: Annotated[Array, "rows"]
    dropped_by_label: Annotated[Array, "rows"]

    @property
    def is_most(self) -> bool:
        """Whether most of what look like cells were dropped."""
        return not self.look_empty and self.n_dropped > self.n_cells / 2

    @property
    def emptied(self) -> list[str]:
        """The batches that lost all their cells."""
        return list(self.labels[self.dropped_by_label == self.cells_by_label])

    def of_batches(self, labels: Array) -> Dropped:
        """Keep the rows of some batches."""
        rows = pd.Index(self.labels).isin(labels)
        arrays: dict[str, Any] = {
            name: each for name, each in vars(self).items() if isinstance(each, np.ndarray)
        }
        return replace(self, **{name: each[rows] for name, each in arrays.items()})


@dataclass(frozen=True, kw_only=True)
class Filtering(Record):
    """What the recipe left out. `uns["stablepca_recipe"]` holds this beside the `Recipe`."""

    undetected_genes: Sequence[str] = ()
    """Every name of the genes that were in too few cells."""
    dropped: Dropped | None = None


@dataclass(frozen=True, kw_only=True)
class History(Record):
    """The solver's rounds."""

    is_dispensable = True

    n_iter: Annotated[Array, "rounds"]
    dimension: Annotated[Array, "rounds"]
    value: Annotated[Array, GAPS, "rounds"]
    upper_bound: Annotated[Array, GAPS, "rounds"]
    gap: Annotated[Array, GAPS, "rounds"]


@dataclass(frozen=True, kw_only=True)
class ShrinkageChoice(Record):
    """What `shrinkage="auto"` chose, and the curve behind it."""

    is_dispensable = True

    chosen: float
    held_out: Literal["batches", "cells"]
    grid: Annotated[Array, "grid"]
    gain: Annotated[Array, "grid"]
    """The mean log of held-out explained variance over PCA's."""
    standard_error: Annotated[Array, "grid"]


@dataclass(frozen=True, kw_only=True)
class Landmarks(Record):
    """A summary of an embedding, to which new batches are aligned."""

    origin: Annotated[Array, "comps"]
    directions: Annotated[Array, "landmarks", "comps"]
    centers: Annotated[Array, "landmarks", "comps"]
    spread: Annotated[Array, "one"]

    @property
    def unit(self) -> float:
        """The usual distance between a cell and the centre of its population."""
        return float(self.spread[0]) or 1.0


@dataclass(frozen=True, kw_only=True)
class BatchShifts(Record):
    """How far each batch lies off the landmarks, and how far so many cells do by chance."""

    usual: float
    shifts: Annotated[Array, "batches"]
    noise_cells: Annotated[Array, "sizes"]
    noise: Annotated[Array, "sizes"]


@dataclass(frozen=True, kw_only=True)
class Integration(Record):
    """A batch filter, and what it rests on."""

    directions: Annotated[Array, "genes", "directions"]
    factors: Annotated[Array, "directions"]
    counterpart_share: Annotated[Array, "batches"]
    evidence: float = 0.0
    took_part: Annotated[Array, "batches"]
    """Whether a batch had enough cells to learn from."""
    compared: Annotated[Array, "batches", "batches"]
    family: Annotated[Array, "batches"]
    """Batches with one number were compared, directly or through others."""
    circle: Annotated[Array, "batches"]
    """Batches with one number could have been compared, for all that the conditions say."""
    gene_damping: Annotated[Array, "genes"]
    gene_beyond_chance: Annotated[Array, "genes"]
    conditions: Annotated[Array | None, TEXT, "conditions"] = None
    condition_groups: Annotated[Array | None, "conditions"] = None
    """Conditions with one number do not differ, and were mixed."""
    conditions_kept: bool | None = None
    has_one_sample: Annotated[Array | None, "conditions"] = None
    covariate_evidence: Annotated[Array | None, "covariates"] = None
    covariate_follows_types: Annotated[Array | None, "covariates"] = None
    n_absent_genes: Annotated[Array | None, "batches"] = None
    component_weights: Annotated[Array | None, "comps"] = None
    """The components' lengths, if they were weighed by their noise."""
    landmarks: Landmarks | None = None
    own_shifts: Annotated[Array | None, "batches", "landmarks", "comps"] = None
    """With `align`: what was removed from the fit's own batches, at each landmark."""
    batch_shifts: BatchShifts | None = None

    @property
    def filter(self) -> BatchFilter:
        """The filter that is folded into the loadings."""
        return BatchFilter(self.directions, self.factors)


@dataclass(frozen=True, kw_only=True)
class Programs(Record):
    """What is known of a sparse fit's components as gene programs."""

    remedy = "run `stablepca.tl.gene_programs` again"

    n_genes: int
    was_chosen: bool
    """Whether their number was chosen by replication."""
    ranked: Annotated[Array, "comps", "ranks"]
    """Each program's places in `genes`, the leading ones first. Any with no weight come last."""
    replication: Annotated[Array, GAPS, "comps"]
    halves: Literal["batches", "cells"]
    batch_means: Annotated[Array, "batches", "comps"]
    is_present: Annotated[Array, "batches", "comps"]
    is_judged: Annotated[Array, "batches"]
    worst_batch: float
    dense_worst_batch: float


@dataclass(frozen=True, kw_only=True)
class FitRecord(Record):
    """`uns["stablepca"]`. Labels and names are values in it, never keys."""

    format_version: int = FORMAT_VERSION
    params: Params
    batches: Annotated[Array, TEXT, "batches"]
    genes: Annotated[Array, TEXT, "genes"]
    gene_positions: Annotated[Array, "genes"]
    mean: Annotated[Array, "genes"]
    scale: Annotated[Array, "genes"]
    n_cells: Annotated[Array, "batches"]
    weights: Annotated[Array, "batches"]
    variance: Annotated[Array, "comps"]
    variance_ratio: Annotated[Array, GAPS, "comps"]
    batch_variance: Annotated[Array, GAPS, "batches", "comps"]
    batch_total_variance: Annotated[Array, GAPS, "batches"]
    value: float = math.nan
    upper_bound: float = math.nan
    gap: float = math.nan
    tau: float = math.nan
    eigengap: float = math.nan
    converged: bool = True
    n_iter: int = 0
    history: History | None = None
    left_out: Sequence[str] | None = None
    """The batches with one cell or no variance."""
    neglected: Sequence[str] | None = None
    """The batches whose own variation is served far worse than by PCA."""
    is_balanced: bool | None = None
    """Set if the fit chose `params.prior` itself, as an integrated one does by default."""
    loadings: Annotated[Array | None, "genes", "comps"] = None
    """Only of a fit of `obsm`. The others' are in `varm`."""
    auto_shrinkage: ShrinkageChoice | None = None
    integration: Integration | None = None
    programs: Programs | None = None
    input: Scale | None = None
    recipe: Recipe | None = None
    dropped: Dropped | None = None
    classifiers: Mapping[str, Any] | None = None
    """Of a reference. Each is read as a `ClassifierRecord` when it is needed."""
    embedding_replaced: bool | None = None
    """Set once a projection has replaced the embedding with that of another fit."""

    @property
    def has_filter(self) -> bool:
        """Whether anything was damped."""
        return self.integration is not None and len(self.integration.factors) > 0


def fingerprint(entry: object) -> str:
    """Name a stored fit by numbers that survive any file, or return "" for anything else.

    Stored queries hold these names, so the formula must never change.
    """
    names = ("mean", "scale", "weights", "variance")
    if not isinstance(entry, Mapping) or not all(name in entry for name in names):
        return ""
    numbers = np.concatenate([np.asarray(entry[name], "<f8").ravel() for name in names])
    if entry.get("params", {}).get("align"):  # or it would share the name of its linear part
        numbers = np.append(numbers, 3)
    return hashlib.sha256(numbers.tobytes()).hexdigest()[:16]


@dataclass(frozen=True, kw_only=True)
class LinearModel(Record):
    """A cell's log odds of each label are (x − center) @ weights + intercepts."""

    remedy = "run `stablepca.tl.reference` again"

    center: Annotated[Array, "comps"]
    weights: Annotated[Array, "comps", "labels"]
    intercepts: Annotated[Array, "labels"]

    def log_odds(self, cells: Block) -> Array:
        """Return cells × labels."""
        return cells @ self.weights + (self.intercepts - self.center @ self.weights)


@dataclass(frozen=True, kw_only=True)
class GeneModel(LinearModel):
    """The same model, of the genes in place of the embedding."""

    center: Annotated[Array, "genes"]
    weights: Annotated[Array, "genes", "labels"]


@dataclass(frozen=True, kw_only=True)
class ClassifierRecord(Record):
    """The classifier of one column of a reference."""

    remedy = LinearModel.remedy

    examples: Annotated[Array, "labels"]
    """For each label, the row of a cell that has it. So labels can be renamed."""
    sharpness: Annotated[Array, "two"]
    on_embedding: LinearModel
    on_genes: GeneModel | None = None


@dataclass(frozen=True, kw_only=True)
class Reading(Record):
    """Which of a query's values to read, and how. `tl.project` describes the fields."""

    layer: str | None = None
    use_raw: bool = False
    from_counts: bool | None = None
    gene_symbols: str | None = None
    missing_genes: str = "raise"


@dataclass(frozen=True, kw_only=True)
class BatchVerdicts(Record):
    """What became of each batch of a query. Distances are in units of a population's spread."""

    remedy = "run `stablepca.tl.project` again"
    is_dispensable = True

    batch: Annotated[Array, TEXT, "batches"]
    n_cells: Annotated[Array, "batches"]
    verdict: Annotated[Array, TEXT, "batches"]
    fit: Annotated[Array, GAPS, "batches"]
    shift: Annotated[Array, GAPS, "batches"]
    moved: Annotated[Array, "batches"]


@dataclass(frozen=True, kw_only=True)
class OddShifts(Record):
    """The query's batches that were moved further than the reference's own would be."""

    is_dispensable = True

    batch: Annotated[Array, TEXT, "odd batches"]
    contrast: Annotated[Array, "odd batches"]
    """How far apart its cell types lay, where 1 is as in the reference."""
    genes_up: Annotated[Array, TEXT, "odd batches"]
    genes_down: Annotated[Array, TEXT, "odd batches"]


@dataclass(frozen=True, kw_only=True)
class Projection(Reading):
    """`uns["X_stablepca_projected_with"]`: how a query was read, and what became of it."""

    remedy = BatchVerdicts.remedy

    reference: str = ""
    """The fingerprint of the fit, unless a concatenation lost it."""
    batch_key: Sequence[str] = ()
    batches: BatchVerdicts | None = None
    odd_shifts: OddShifts | None = None
    n_missing_genes: int = 0
    missing_examples: Sequence[str] | None = None
    counted_share: float | None = None
    """The share of a reference cell's counts in the query's genes, if totals were estimated."""
    unmeasured: Annotated[Array | None, "batches", "genes"] = None
    largest_move: float = 0.0
    is_comparable: bool = True
    earlier_labels: Sequence[str] | None = None
    """The columns that were transferred from another fit, before this projection."""

    @property
    def reading(self) -> Reading:
        """How the values were read."""
        return Reading(**{each.name: getattr(self, each.name) for each in fields(Reading)})


@dataclass(frozen=True, kw_only=True)
class Markers(Record):
    """The marker genes of a query's labels, and how its cells express them."""

    is_dispensable = True

    labels: Annotated[Array, TEXT, "labels"]
    n_cells: Annotated[Array, "labels"]
    n_groups: int
    """So many of the labels, the last, are groups of unknown cells."""
    genes: Annotated[Array, TEXT, "markers"]
    marked: Annotated[Array, "markers"]
    """The label that each gene is a marker of."""
    means: Annotated[Array, "labels", "markers"]
    shares: Annotated[Array, "labels", "markers"]


@dataclass(frozen=True, kw_only=True)
class Transfer(Record):
    """`uns[f"{key_added}_transfer"]`."""

    label_key: str | None = None
    embedding: str | None = None
    min_confidence: float | None = None
    uses_genes: bool | None = None
    cluster_key: str | None = None
    undecided_share: float | None = None
    """Of the cells that are like the reference's, but have no label that is likelier than not."""
    foreign_batches: Sequence[str] | None = None
    """Those in which most cells are unlike the reference."""
    markers: Markers | None = None
    reference: str | None = None
    """The fingerprint of the fit that the query had been projected with."""
