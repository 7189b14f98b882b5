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
from .._checks import counted, listing
from .._messages import Finding, Level
from .._store.fits import Keys, was_fitted
from .._store.lazy import subset_lazily
from .._store.reading import (
    Features,
    MaskVar,
    names_in,
    read_counted,
    read_expression,
)
from .._store.writing import repeated_names_allowed
from .._types import Array
from ..moments.pairs import Pairs
from .changes import Tested, changed_genes, changed_programs, changed_shares
from .contrast import FEWEST_PER_SAMPLE, Contrast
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
        bulk = Pseudobulk.read(features, samples, pairs := Pairs.of(samples, types.codes))
        tests = [changed_genes(bulk, each) for each in plan.contrasts]
        present = enumerate(np.unique(types.codes))
        groups = {group: label_text(types.categories[code]) for group, code in present if code >= 0}
        sizes = cross_table(pairs.batch, pairs.group, pairs.sizes).astype(int)
        return cls(plan, groupby, groups, sizes, features.names, tests)

    def of_programs(self, weights: pd.DataFrame) -> Comparison:
        """Put programs in the place of the genes, given the weights of those."""
        tests = [
            {
                i: x
                for i, genes in each.items()
                if (x := changed_programs(genes, weights.to_numpy()))
            }
            for each in self.tests
        ]
        return replace(self, names=weights.columns.to_numpy(), tests=tests)

    def by_gene(self) -> tuple[pd.DataFrame, list[Finding]]:
        """Give each tested gene of each group a row, and say what was found."""
        parts: list[pd.DataFrame] = []
        findings = []
        for contrast, tests in zip(self.plan.contrasts, self.tests, strict=True):
            own = {x: self._genes(x, tests[i]) for i, x in self.groups.items() if i in tests}
            parts += own.values()
            findings.append(self._finding(contrast, self._told_of_genes(own)))
        table = (
            pd.concat(parts, ignore_index=True) if parts else pd.DataFrame(columns=_GENE_COLUMNS)
        )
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

    def _told_of_genes(self, tables: Mapping[str, pd.DataFrame]) -> str:
        found = [x[x["fdr"] < SIGNIFICANCE] for x in tables.values()]
        n_ambient = sum(each["may_be_ambient"].sum() for each in found)
        text = (
            f" At an FDR of {SIGNIFICANCE} it finds {counted(sum(map(len, found)), 'change')}, "
            f"in {sum(len(x) > 0 for x in found)} of the "
            f"{counted(len(tables), 'group')} tested."
        )
        text += f" Ambient RNA could have made {n_ambient:,} of them." * bool(n_ambient)
        if others := [name for name in self.groups.values() if name not in tables]:
            text += f" There are too few samples, cells or counts to test {listing(others)}."
        return text

    def by_group(self) -> tuple[pd.DataFrame, list[Finding]]:
        """Give each group a row, and say what was found."""
        rows, samples, genes = {}, {}, {}
        for contrast, tests in zip(self.plan.contrasts, self.tests, strict=True):
            ratios, p_values = changed_shares(self.sizes, contrast)
            ratios /= math.log(2) * (self.plan.span or 1)
            for group, name in self.groups.items():
                key = name, contrast.names[1]
                row, samples[key], genes[key] = self._group(contrast, group, tests.get(group))
                rows[key] = row | {
                    "share_log2_ratio": ratios[group],
                    "share_p_value": p_values[group],
                }
        table = pd.DataFrame(
            rows.values(), pd.Index([x for x, _ in rows], name=self.groupby), COLUMNS
        )
        for prefix in ("", "share_"):
            table[f"{prefix}fdr"] = false_discovery_rates(table[f"{prefix}p_value"].to_numpy(float))
        # Within each condition, the groups that respond come first, and the farthest at their top.
        turns, is_unchanged = pd.factorize(table["condition"])[0], ~(table["fdr"] < SIGNIFICANCE)
        table = table.iloc[np.lexsort((table["p_value"], -table["distance"], is_unchanged, turns))]
        findings = [
            self._finding(each, _told_of_groups(table[table["condition"] == each.names[1]]))
            for each in self.plan.contrasts
        ]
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
            row[f"n_samples{suffix}"], row[f"n_cells{suffix}"] = (
                len(own),
                self.sizes[own, group].sum(),
            )
        return row, samples, genes

    def _finding(self, contrast: Contrast, outcome: str) -> Finding:
        """Say how the samples were taken, and then the `outcome`."""
        plan, totals = self.plan, self.sizes[contrast.rows].sum(axis=1)
        what = f"{contrast.names[1]!r} against the control {contrast.names[0]!r}"
        if plan.span:
            what = f"{contrast.names[1]!r} against {contrast.names[0]!r} by a slope"
        if obstacle := contrast.obstacle(totals):
            remedy = "Check `sample_key` and `covariate_keys`, or add samples."
            return Finding(
                f"Nothing could be tested for {what}. {obstacle} {remedy}", Level.WARNING
            )
        used = contrast.usable(totals)
        n_controls, n_treated = np.bincount(used.is_treated)
        text = f"Tested {what}, in {n_treated:,} and {n_controls:,} samples of {plan.donor_key!r}"
        n_paired = np.count_nonzero(used.per_donor > 1)
        text += f", of which {'all' if n_paired == len(used.rows) else n_paired} are paired" * bool(
            n_paired
        )
        within = [name for name in used.covariates if name not in plan.measurements]
        text += f", within the groups of {listing(within)}" * bool(within)
        text += f", with a slope for {listing(plan.measurements)}" * bool(plan.measurements)
        text += "."
        if n_unused := len(contrast.rows) - len(used.rows):
            text += f" Samples with too few cells, or alone in a covariate's group: {n_unused:,}."
        return Finding(text + outcome, Level.NEWS)


def _told_of_groups(rows: pd.DataFrame) -> str:
    text = ""
    for what, name in {"expression": "fdr", "share": "share_fdr"}.items():
        if n_tested := int(rows[name].notna().sum()):
            found = rows.index[rows[name] < SIGNIFICANCE]
            text += (
                f" A change in {what} has an FDR below {SIGNIFICANCE} in {len(found) or 'none'} of "
                f"the {counted(n_tested, 'group')} tested"
            )
            text += f": {listing(found)}." if len(found) else "."
    if (rows["share_fdr"] < SIGNIFICANCE).any():
        text += " Shares sum to one, so a rise of one group lowers all others."
    if rows["p_value"].isna().any():
        text += " The column `reason` says why the expression of a group was not tested."
    return text
