"""From an AnnData to the tables of `tl.compare_conditions` and `tl.differential_expression`."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from anndata import AnnData

from .._cells.columns import cross_table, label_text, read_types
from .._messages import Finding
from .._store.fits import Keys, was_fitted
from .._store.lazy import subset_lazily
from .._store.reading import Features, MaskVar, names_in, read_counted, read_expression
from .._store.writing import repeated_names_allowed
from .._types import Array
from ..moments.pairs import Pairs
from .changes import Tested, changed_genes, changed_programs, changed_shares
from .contrast import FEWEST_PER_SAMPLE, Contrast
from .findings import finding, outcome_by_gene, outcome_by_group
from .moderated import SIGNIFICANCE, false_discovery_rates
from .plan import Plan
from .pseudobulk import Pseudobulk
from .responses import Response, agreement

COLUMNS = (
    *("condition", "control", "distance", "p_value", "fdr"),
    *("genes_up", "agreement_up", "genes_down", "agreement_down"),
    *("share", "share_control", "share_log2_ratio", "share_p_value", "share_fdr"),
    *("n_samples", "n_samples_control", "n_cells", "n_cells_control", "reason"),
)
_GENE_COLUMNS = (
    *("group", "gene", "log2_fold_change", "p_value", "fdr", "may_be_ambient", "t", "agreement"),
    *("mean", "mean_control", "condition", "control"),
)
_TOO_FEW_COUNTS = "No gene has enough counts in these cells."


def fitted_only(adata: AnnData, keys: Keys) -> AnnData:
    """Leave out the cells that `stablepca fit` did not fit, which its output still holds."""
    is_fitted = was_fitted(adata, keys)
    return adata if is_fitted.all() else subset_lazily(adata, is_fitted)


def chosen_genes(
    adata: AnnData,
    layer: str | None = None,
    use_raw: bool = False,
    mask_var: MaskVar = None,
    gene_symbols: str | None = None,
) -> Features:
    """Choose the matrix and its genes: by default all that every sample measured."""
    matrix, var = read_expression(adata, layer, use_raw)
    if use_raw:
        with repeated_names_allowed():
            adata = AnnData(matrix, var=var)
    mask = read_counted(var) if mask_var is None else mask_var
    genes = Features.find(adata, layer, None, mask)
    if gene_symbols is None:
        return genes
    return replace(genes, names=names_in(var, gene_symbols).to_numpy()[genes.positions])


class _Shared(dict[str, list[Any]]):
    """Columns for `attrs`, which pandas would otherwise copy for every row that is read."""

    def __deepcopy__(self, _: object) -> Self:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)  # so that a pickled table needs nothing of ours

    @classmethod
    def of(cls, parts: Mapping[tuple[str, str], pd.DataFrame]) -> Self:
        table = pd.concat(parts, names=["group", "condition"]).reset_index(["group", "condition"])
        return cls({str(name): values.tolist() for name, values in table.items()})


@dataclass(frozen=True)
class Comparison:
    """Each condition's tests against the control, in every group of cells."""

    plan: Plan
    groupby: str
    groups: Mapping[int, str]
    """Those that have a name."""
    sizes: Array
    """The cells of samples × groups."""
    names: Array
    """Of the genes or programs."""
    tests: list[dict[int, Tested]]

    @classmethod
    def of(cls, adata: AnnData, plan: Plan, groupby: str, features: Features) -> Comparison:
        """Read the values once, and test them."""
        types, samples = read_types(adata, groupby, "groupby"), plan.samples.of_cell
        pairs = Pairs.of(samples, types.codes)
        n_tested = sum(int(np.isin(pairs.batch, each.rows).sum()) for each in plan.contrasts)
        bulk = Pseudobulk.read(features, pairs, n_tested)
        tests = [changed_genes(bulk, each) for each in plan.contrasts]
        present = enumerate(np.unique(types.codes))
        groups = {group: label_text(types.categories[code]) for group, code in present if code >= 0}
        sizes = cross_table(pairs.batch, pairs.group, pairs.sizes).astype(int)
        if (types.codes < 0).any() and len(groups) > 1:
            sizes[:, 0] = 0  # more debris in one condition would lower every type's share
        return cls(plan, groupby, groups, sizes, features.names, tests)

    def of_programs(self, weights: pd.DataFrame) -> Comparison:
        """Put programs in the place of the genes, given the weights of those."""
        tests, matrix = [], weights.to_numpy()
        for each in self.tests:
            found = {group: changed_programs(genes, matrix) for group, genes in each.items()}
            tests.append({group: tested for group, tested in found.items() if tested})
        return replace(self, names=weights.columns.to_numpy(), tests=tests)

    def by_gene(self) -> tuple[pd.DataFrame, list[Finding]]:
        """Give each tested gene of each group a row, and say what was found."""
        parts: list[pd.DataFrame] = []
        findings = []
        for contrast, tests in zip(self.plan.contrasts, self.tests, strict=True):
            own = {x: self._genes(x, tests[i]) for i, x in self.groups.items() if i in tests}
            parts += own.values()
            outcome = outcome_by_gene(own, self.groups.values())
            findings.append(finding(self.plan, contrast, self.sizes.sum(axis=1), outcome))
        table = pd.concat(parts or [pd.DataFrame(columns=_GENE_COLUMNS)], ignore_index=True)
        table.attrs = {"notes": [each.text for each in findings], "is_slope": bool(self.plan.span)}
        return table, findings

    def _genes(self, group: str, tested: Tested) -> pd.DataFrame:
        changes, unit = tested.changes, math.log(2) * (self.plan.span or 1)
        columns = (
            *(group, self.names[tested.features], changes.effects / unit),
            *(changes.p_values, false_discovery_rates(changes.p_values), tested.may_be_ambient),
            *(changes.effects / changes.errors, agreement(tested)),
            *(*tested.levels[::-1], *tested.contrast.names[::-1]),
        )
        table = pd.DataFrame(dict(zip(_GENE_COLUMNS, columns, strict=True)))
        return table.sort_values("p_value", kind="stable")

    def by_group(self) -> tuple[pd.DataFrame, list[Finding]]:
        """Give each group a row, and say what was found."""
        rows, samples, genes = {}, {}, {}
        for contrast, tests in zip(self.plan.contrasts, self.tests, strict=True):
            ratios, p_values = changed_shares(self.sizes, contrast)
            ratios /= math.log(2) * (self.plan.span or 1)
            for group, name in self.groups.items():
                key = name, contrast.names[1]
                rows[key], samples[key], genes[key] = self._group(contrast, group, tests.get(group))
                rows[key] |= {"share_log2_ratio": ratios[group], "share_p_value": p_values[group]}
        names = pd.Index([name for name, _ in rows], name=self.groupby)
        table = pd.DataFrame(rows.values(), names, COLUMNS)
        for prefix in ("", "share_"):
            table[f"{prefix}fdr"] = false_discovery_rates(table[f"{prefix}p_value"].to_numpy(float))
        # Within each condition, the groups that respond come first, and the farthest at their top.
        turns, is_unchanged = pd.factorize(table["condition"])[0], ~(table["fdr"] < SIGNIFICANCE)
        table = table.iloc[np.lexsort((table["p_value"], -table["distance"], is_unchanged, turns))]
        findings = []
        for contrast in self.plan.contrasts:
            outcome = outcome_by_group(table[table["condition"] == contrast.names[1]])
            findings.append(finding(self.plan, contrast, self.sizes.sum(axis=1), outcome))
        details = {"samples": _Shared.of(samples), "genes": _Shared.of(genes)}
        table.attrs = {"notes": [each.text for each in findings], **details}
        return table, findings

    def _group(
        self, contrast: Contrast, group: int, tested: Tested | None
    ) -> tuple[dict[str, Any], pd.DataFrame, pd.DataFrame]:
        """Return a group's row, its samples and its leading genes."""
        sizes, totals = self.sizes[contrast.rows, group], self.sizes[contrast.rows].sum(axis=1)
        samples = pd.DataFrame(
            {
                "sample": self.plan.donor_names[contrast.rows],
                "is_control": ~contrast.is_treated,
                "n_cells": sizes,
                "share": sizes / totals,
                "position": np.nan,
            },
            contrast.rows,
        )
        row: dict[str, Any] = {"control": contrast.names[0], "condition": contrast.names[1]}
        if tested is None:
            used = contrast.only(sizes >= FEWEST_PER_SAMPLE)
            reason = contrast.obstacle(totals) or contrast.obstacle(sizes) or _TOO_FEW_COUNTS
            row |= {"reason": reason, "genes_up": "", "genes_down": ""}
            genes = pd.DataFrame(columns=["gene", "change", "agreement"])
        else:
            used, response = tested.contrast, Response(tested, self.names)
            row, genes = row | response.row | {"reason": ""}, response.genes
            samples.loc[used.rows, "position"] = response.positions
        for suffix, is_treated in {"": True, "_control": False}.items():
            counts = (contrast.is_treated == is_treated) & (totals >= FEWEST_PER_SAMPLE)
            own = used.rows[used.is_treated == is_treated]
            row[f"share{suffix}"] = samples["share"][counts].mean()
            row[f"n_samples{suffix}"] = len(own)
            row[f"n_cells{suffix}"] = self.sizes[own, group].sum()
        return row, samples, genes
