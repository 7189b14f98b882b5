"""The options of a fit, checked before any data are read."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from numbers import Real
from typing import TYPE_CHECKING, Any, Literal, TypeAlias, get_args

import numpy as np
import pandas as pd

from .._cells.columns import Batches, column, column_names, label_text, refuse_too_many
from .._cells.design import Design, design_of
from .._checks import check_choice, check_count, check_flag, check_number, listing, unknown_choice
from .._store.formats import Params
from .._types import Array, Centering, Objective, Order, Scaling, SolverName
from ..core.settings import Settings

if TYPE_CHECKING:
    from anndata import AnnData

Prior: TypeAlias = Mapping[Any, float] | Literal["uniform"] | None
Shrinkage: TypeAlias = float | Literal["auto"]

# These steer an integrated fit, and are no parameters of the estimator.
DESIGN_OPTIONS = ("condition_key", "guide_key", "covariate_keys", "align")
_DEFAULT_N_COMPS = 50
# Far past any use, and short of where the filter would lose digits.
_MAX_STRENGTH = 1e6


@dataclass(frozen=True, kw_only=True)
class FitOptions:
    """See `tl.stable_pca` for the meaning of each.

    Pickles of `StablePCA` name this class and its module. Older ones lack the later fields, so
    each needs a plain default.
    """

    objective: Objective | None = None
    center: Centering = "global"
    scale: bool | None = None
    normalize: bool = False
    prior: Prior = None
    shrinkage: Shrinkage | None = None
    radius: float | None = None
    solver: SolverName = "mirror_prox"
    tol: float = 1e-4
    max_iter: int | None = None
    integrate: bool | float = False
    order: Order = "variance"
    condition_key: str | Sequence[str] | None = None
    guide_key: str | None = None
    covariate_keys: str | Sequence[str] | None = None
    align: bool | None = None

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
        check_flag("normalize", self.normalize)
        if self.scale is not None:
            check_flag("scale", self.scale)
        if isinstance(self.prior, str):
            check_choice("prior", self.prior, ["uniform"])
        elif self.prior is not None and not hasattr(self.prior, "items"):
            raise TypeError("`prior` must map batch labels to weights, or be 'uniform' or None.")
        if isinstance(self.shrinkage, str):
            if self.shrinkage != "auto":
                raise ValueError(unknown_choice("shrinkage", self.shrinkage, ["auto", "0 to 1"]))
        elif self.shrinkage is not None:
            check_number("shrinkage", self.shrinkage, 0, 1)
        self.settings(1.0 if self.shrinkage == "auto" else self.shrinkage or 0.0)

    def _check_design(self) -> None:
        if self.condition_key is not None and not self.condition_columns:
            raise TypeError("`condition_key` is empty. Name an `obs` column, or leave it out.")
        if not isinstance(self.guide_key, str | None):
            raise TypeError(
                f"`guide_key` must be the name of an `obs` column, not {self.guide_key!r:.80}."
            )
        if self.align is not None:
            check_flag("align", self.align)
        given = self.condition_columns, self.guide_key, self.covariate_columns, self.align
        for name, value in zip(DESIGN_OPTIONS, given, strict=True):
            if value and not self.strength:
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
    def scaling(self) -> Scaling:
        """What the genes are divided by."""
        if self.scale is None and self.strength:
            return "noise"
        return "unit" if self.scale else "none"

    @property
    def aligns(self) -> bool:
        """Whether the batches are moved onto each other after the linear map."""
        return bool(self.strength if self.align is None else self.align)

    @property
    def condition_columns(self) -> tuple[str, ...]:
        """The names in `condition_key`."""
        key = self.condition_key
        return () if key is None else tuple(column_names("condition_key", key))

    @property
    def covariate_columns(self) -> tuple[str, ...]:
        """The names in `covariate_keys`."""
        keys = self.covariate_keys
        return () if keys is None else tuple(dict.fromkeys(column_names("covariate_keys", keys)))

    @property
    def units(self) -> tuple[object, ...]:
        """The options that decide the second moments, and so what a variance means."""
        design = self.condition_columns, self.guide_key, self.covariate_columns
        return self.center, self.scaling, self.normalize, self.strength, design

    @property
    def leaves_the_objective(self) -> bool:
        """Whether nothing was said of the objective, so that an integrated fit may balance."""
        return all(
            each is None for each in (self.objective, self.prior, self.shrinkage, self.radius)
        )

    @property
    def chooses_shrinkage(self) -> bool:
        """Whether the shrinkage has to be chosen from the data."""
        return self.shrinkage == "auto" and self.objective != "pooled"

    def settings(self, shrinkage: float) -> Settings:
        """Return the solver's settings, once the shrinkage is a number."""
        return Settings(
            objective="stable" if self.objective is None else self.objective,
            shrinkage=shrinkage,
            radius=self.radius,
            solver=self.solver,
            tol=self.tol,
            max_iter=self.max_iter,
        )

    def as_params(self, labels: Array, **others: Any) -> Params:
        """Record the options, with a mapping `prior` in the order of the batches."""
        values: dict[str, Any] = vars(self) | {
            "objective": self.objective or "stable",
            "integrate": self.strength or None,
            "scale": None if self.scaling == "noise" else bool(self.scale),
            "align": self.aligns or None,
            "covariate_keys": list(self.covariate_columns) or None,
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


def read_design(adata: AnnData, batch_key: str | Sequence[str], options: FitOptions) -> Design:
    """Read the columns that the options name."""

    def read(names: Sequence[str], what: str) -> dict[str, pd.Series]:
        return {name: column(adata.obs, name, f"{what} key") for name in names}

    design = design_of(
        read(options.condition_columns, "condition"),
        read([] if options.guide_key is None else [options.guide_key], "guide"),
        read(options.covariate_columns, "covariate"),
    )
    columns = read(column_names("batch_key", batch_key), "batch")
    for what, applies in ("radius", options.radius), ("samples", options.condition_columns):
        if applies:
            refuse_too_many(columns, len(Batches.crossing(columns.values())), what)
    if len(columns) == 1 or not options.strength:
        return design
    crossed = {name: Batches.crossing([each]).codes for name, each in columns.items()}
    for name in crossed if options.condition_columns else ():  # their test adjusts for each
        refuse_too_many([name], crossed[name].max() + 1, "a covariate")
    return replace(design, batch_columns=crossed)
