"""The options of a fit, checked before any data are read."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from numbers import Real
from typing import TYPE_CHECKING, Any, Literal, TypeAlias, get_args

import numpy as np

from .._cells.columns import FEW_TO_FIT, Batches, cell_types, column, column_names, label_text
from .._checks import check_choice, check_count, check_flag, check_number, listing, unknown_choice
from .._store.formats import Params
from .._types import Array, Centering, Objective, Order, SolverName
from ..core.settings import Settings

if TYPE_CHECKING:
    from anndata import AnnData

Prior: TypeAlias = Mapping[Any, float] | Literal["uniform"] | None
Shrinkage: TypeAlias = float | Literal["auto"]

DESIGN_OPTIONS = ("condition_key", "guide_key")
_DEFAULT_N_COMPS = 50
# Far past any use, and short of where the filter would lose digits.
_MAX_STRENGTH = 1e6
# A few numbers may be doses or time points. More are taken for a measurement, such as age.
_MOST_NUMERIC_CONDITIONS = 20


@dataclass(frozen=True, kw_only=True)
class FitOptions:
    """See `tl.stable_pca` for the meaning of each.

    Pickles of `StablePCA` name this class and its module. Older ones lack the later fields, so
    each needs a plain default.
    """

    objective: Objective = "stable"
    center: Centering = "global"
    scale: bool = False
    normalize: bool = False
    prior: Prior = None
    shrinkage: Shrinkage = 0.0
    radius: float | None = None
    solver: SolverName = "mirror_prox"
    tol: float = 1e-4
    max_iter: int | None = None
    integrate: bool | float = False
    order: Order = "variance"
    condition_key: str | Sequence[str] | None = None
    guide_key: str | None = None

    def __post_init__(self) -> None:
        check_choice("center", self.center, get_args(Centering))
        check_choice("order", self.order, get_args(Order))
        if not isinstance(self.integrate, bool | np.bool_) and not (
            isinstance(self.integrate, Real) and 0 <= self.integrate <= _MAX_STRENGTH
        ):
            raise ValueError(
                f"`integrate` must be True, False or a strength from 0 to {_MAX_STRENGTH:g}, "
                f"where True is 1, not {self.integrate!r}."
            )
        self._check_design()
        for name in ("scale", "normalize"):
            check_flag(name, getattr(self, name))
        if isinstance(self.prior, str):
            check_choice("prior", self.prior, ["uniform"])
        elif self.prior is not None and not hasattr(self.prior, "items"):
            raise TypeError("`prior` must map batch labels to weights, or be 'uniform' or None.")
        if isinstance(self.shrinkage, str):
            if self.shrinkage != "auto":
                raise ValueError(unknown_choice("shrinkage", self.shrinkage, ["auto", "0 to 1"]))
        else:
            check_number("shrinkage", self.shrinkage, 0, 1)
        self.settings(1.0 if self.shrinkage == "auto" else self.shrinkage)

    def _check_design(self) -> None:
        if self.condition_key is not None and not self.condition_columns:
            raise TypeError("`condition_key` is empty. Name an `obs` column, or leave it out.")
        if not isinstance(self.guide_key, str | None):
            raise TypeError(
                f"`guide_key` must be the name of an `obs` column, not {self.guide_key!r:.80}."
            )
        for name in DESIGN_OPTIONS:
            if getattr(self, name) is not None and not self.strength:
                raise ValueError(
                    f"`{name}` steers how batches are mixed, and this fit does not mix them. "
                    f"Add `integrate=True`, or leave `{name}` out."
                )

    @classmethod
    def from_keywords(cls, keywords: Mapping[str, Any]) -> FitOptions:
        """Build from a user's keywords, naming a near match for any that is unknown."""
        for name in keywords:
            check_choice("fit option", name, [each.name for each in fields(cls)])
        return cls(**keywords)

    @property
    def strength(self) -> float:
        """The strength of the batch filter; 0 if there is none."""
        return float(self.integrate)

    @property
    def condition_columns(self) -> tuple[str, ...]:
        """The names in `condition_key`."""
        key = self.condition_key
        return () if key is None else tuple(column_names("condition_key", key))

    @property
    def units(self) -> tuple[object, ...]:
        """The options that decide the second moments, and so what a variance means."""
        design = self.condition_columns, self.guide_key
        return self.center, self.scale, self.normalize, self.strength, design

    @property
    def without_filter(self) -> FitOptions:
        """The same options, for a fit that does not integrate."""
        return replace(self, integrate=False, condition_key=None, guide_key=None)

    @property
    def chooses_shrinkage(self) -> bool:
        """Whether the shrinkage has to be chosen from the data."""
        return self.shrinkage == "auto" and self.objective != "pooled"

    def settings(self, shrinkage: float) -> Settings:
        """Return the solver's settings, once the shrinkage is a number."""
        return Settings(
            objective=self.objective,
            shrinkage=shrinkage,
            radius=self.radius,
            solver=self.solver,
            tol=self.tol,
            max_iter=self.max_iter,
        )

    def as_params(self, labels: Array, **others: Any) -> Params:
        """Record the options, with a mapping `prior` in the order of the batches."""
        values: dict[str, Any] = vars(self) | {
            "integrate": self.strength or None,
            "order": None if self.order == "variance" else self.order,
        }
        if not isinstance(self.condition_key, str | None):
            values["condition_key"] = list(self.condition_columns)
        if not isinstance(self.prior, str) and (prior := self.prior_weights(labels)) is not None:
            values["prior"] = list(prior / prior.sum())
        return Params(**values | others)

    def prior_weights(self, labels: Array) -> Array | None:
        """Line the prior up with the batches. `None` stands for their shares of the cells."""
        if self.prior is None:
            return None
        if isinstance(self.prior, str):
            return np.ones(len(labels))
        given = {label_text(label): weight for label, weight in self.prior.items()}
        if unknown := sorted(given.keys() - set(labels)):
            raise ValueError(
                f"`prior` names unknown batches: {listing(unknown)}. "
                f"The batches are: {listing(labels, 30)}."
            )
        listed = [given.get(label, 0.0) for label in labels]
        weights = np.array([each if isinstance(each, Real) else np.nan for each in listed], float)
        if (invalid := ~np.isfinite(weights) | (weights < 0)).any():
            raise ValueError(
                f"`prior` has negative or invalid weights for {listing(labels[invalid])}. "
                "Give each batch a finite number of at least 0."
            )
        if not weights.any():
            raise ValueError("`prior` is zero for every batch. Give at least one a weight.")
        return weights


def resolve_n_comps(
    n_comps: int | None, n_cells: int, n_genes: int, *, name: str = "n_comps"
) -> int:
    """Cap the default as `sc.pp.pca` does, and refuse a number that the data cannot have."""
    if n_comps is None:
        return max(1, min(_DEFAULT_N_COMPS, n_cells - 1, n_genes - 1))
    check_count(name, n_comps)
    if n_comps > (largest := min(n_cells, n_genes)):
        raise ValueError(
            f"`{name}` is {n_comps}, but {n_cells:,} cells and {n_genes:,} fitted genes allow "
            f"at most {largest}. Ask for fewer."
        )
    return int(n_comps)


@dataclass(frozen=True)
class Design:
    """Each cell's condition and guide, as codes from 0. Either may be absent."""

    conditions: Array | None = None
    """Differences between these are biology."""
    condition_names: Array | None = None
    guides: Array | None = None
    """Rough cell types, with −1 for a cell that has none."""

    def __getitem__(self, rows: Array) -> Design:
        conditions, guides = (
            None if each is None else each[rows] for each in (self.conditions, self.guides)
        )
        return replace(self, conditions=conditions, guides=guides)


def design_of(conditions: Mapping[str, Any], guides: Mapping[str, Any]) -> Design:
    """Cross the named columns of `conditions`, and read the one of `guides`. Both may be empty."""
    types = next((cell_types(*each, FEW_TO_FIT).codes.astype(int) for each in guides.items()), None)
    if not conditions:
        return Design(guides=types)
    crossed = Batches.checked(conditions, "conditions", few_numbers=_MOST_NUMERIC_CONDITIONS)
    return Design(crossed.codes, crossed.labels, types)


def read_design(adata: AnnData, options: FitOptions) -> Design:
    """Read the columns that `condition_key` and `guide_key` name."""
    guides = [] if options.guide_key is None else [options.guide_key]
    return design_of(
        {name: column(adata.obs, name, "condition key") for name in options.condition_columns},
        {name: column(adata.obs, name, "guide key") for name in guides},
    )
