"""The table of `tl.compare_conditions`: from the columns and the matrix to rows and sentences."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy.stats import false_discovery_control

from .._cells.columns import (
    Batches,
    column,
    column_names,
    cross,
    label_text,
    read_types,
    refuse_too_many,
)
from .._cells.design import is_measurement, read_conditions, read_covariate
from .._cells.neighbors import group_sums
from .._checks import UnknownKeyError, counted, listing, unknown_choice
from .._memory import free_memory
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
from .._store.writing import check_has_cells, repeated_names_allowed
from .._types import Array
from ..moments.pairs import Pairs, pair_sums
from ..preprocessing.inspection import Inspection
from .replicates import FEWEST_PER_SAMPLE, SIGNIFICANCE, Contrast, Population, predictors
from .responses import Question, Response

COLUMNS = (
    *("condition", "control", "distance", "p_value", "fdr"),
    *("genes_up", "agreement_up", "genes_down", "agreement_down"),
    *("share", "share_control", "share_log2_ratio", "share_p_value", "share_fdr"),
    *("n_samples", "n_samples_control", "n_cells", "n_cells_control", "reason"),
)
_CONTROL = re.compile(
    r"(healthy[ _-]?)?(controls?|ctrl|ctl)|healthy|hc|normal|untreated|unstim(ulated)?|"
    r"wt|wild[ _-]?type|vehicle|dmso|mock|sham|placebo|baseline|before|pre",
    re.IGNORECASE,
)
# The arrays of pairs × genes, in float64, that `pair_sums` holds at its peak.
_WORKING_ARRAYS = 6


@dataclass(frozen=True)
class Samples:
    """The replicates. A donor or a lane with cells of two conditions gives one for each."""

    of_cell: Array
    origins: Batches
    """Each sample's label in `sample_key`."""
    conditions: Batches
    key: str
    covariates: Mapping[str, Array]
    """Each one's `predictors`."""
    measurements: Sequence[str]

    @classmethod
    def read(
        cls,
        adata: AnnData,
        sample_key: str | Sequence[str],
        condition_key: str | Sequence[str],
        covariate_keys: str | Sequence[str] | None,
    ) -> Samples:
        """Read the columns."""

        def read(argument: str, key: str | Sequence[str], what: str) -> dict[str, pd.Series]:
            return {name: column(adata.obs, name, what) for name in column_names(argument, key)}

        check_has_cells(adata)
        by_sample = read("sample_key", sample_key, "sample key")
        by_condition = read("condition_key", condition_key, "condition key")
        if not (by_sample and by_condition):
            raise ValueError("`sample_key` and `condition_key` must each name an `obs` column.")
        origins, conditions = Batches.checked(by_sample, "samples"), read_conditions(by_condition)
        if len(conditions) < 2:
            raise ValueError(
                f"All cells have the condition {listing(conditions.labels)}, so there is nothing "
                "to compare. Name a column with at least two in `condition_key`."
            )
        of_cell = cross(origins.codes, conditions.codes)
        examples = np.unique(of_cell, return_index=True)[1]
        refuse_too_many(by_sample | by_condition, len(examples), "samples")
        named = read(
            "covariate_keys", [] if covariate_keys is None else covariate_keys, "covariate"
        )
        # As groups, numbers that most samples have to themselves would leave nothing to compare.
        values = {name: read_covariate(name, x, len(examples) // 2) for name, x in named.items()}
        return cls(
            of_cell,
            Batches(origins.codes[examples], origins.labels),
            Batches(conditions.codes[examples], conditions.labels),
            " × ".join(by_sample),
            {name: predictors(each, of_cell) for name, each in values.items()},
            [name for name, each in values.items() if is_measurement(each)],
        )

    def questions(self, control: object) -> list[Question]:
        """Set each condition against the control: the one named, or so called, or the first."""
        labels, origins = self.conditions.labels.tolist(), self.origins.codes
        if control is None:
            control = next(filter(_CONTROL.fullmatch, labels), labels[0])
        elif (control := label_text(control)) not in labels:
            raise UnknownKeyError(unknown_choice("control", control, labels))
        own, totals = self.conditions.labels[self.conditions.codes], np.bincount(self.of_cell)
        questions = []
        for condition in (each for each in labels if each != control):
            rows, covariates = np.flatnonzero((own == condition) | (own == control)), {}
            if np.bincount(origins[rows], totals[rows] >= FEWEST_PER_SAMPLE).max() > 1:
                refuse_too_many([self.key], len(self.origins), "a covariate")
                covariates[self.key] = predictors(origins, np.arange(len(origins)))
            contrast = Contrast(rows, own[rows] == condition, {**self.covariates, **covariates})
            names = self.origins.labels[origins]
            questions.append(Question(condition, str(control), contrast, names, totals))
        return questions


def fitted_only(adata: AnnData, keys: Keys) -> AnnData:
    """Leave out the cells that `stablepca fit` did not fit, which its output still holds."""
    is_fitted = was_fitted(adata, keys)
    return adata if is_fitted.all() else subset_lazily(adata, is_fitted)


def chosen_genes(
    adata: AnnData,
    layer: str | None,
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


def conditions_table(
    adata: AnnData, samples: Samples, groupby: str, features: Features, control: object = None
) -> tuple[pd.DataFrame, list[Finding]]:
    """Compare each condition with the control in each group, and say what was found."""
    questions, types = samples.questions(control), read_types(adata, groupby, "groupby")
    pairs = Pairs.of(samples.of_cell, types.codes)
    _check_memory(len(pairs.batch), len(features.names))
    inspection = Inspection.of(features, samples.of_cell)
    sums, _, squares = pair_sums(inspection.normalised(features), pairs, features.names)
    inspection.check_groups(bool(_hold_counts(pairs, sums, squares).any()))
    findings: list[Finding] = []

    responses: dict[tuple[str, str], Response] = {}
    present = np.unique(types.codes)
    for code, cells in zip(present, _populations(pairs, sums, squares), strict=True):
        for each in questions if code >= 0 else ():
            name = label_text(types.categories[code])
            responses[name, each.condition] = each.response(cells, features.names)

    table = _ranked(responses, questions).rename_axis(groupby)
    for each in questions:
        findings += _findings(table[table["condition"] == each.condition], each, samples)
    # pandas copies and compares `attrs`, which works only for plain Python objects.
    table.attrs = {
        "notes": [each.text for each in findings],
        "samples": _joined({key: each.samples for key, each in responses.items()}),
        "genes": _joined({key: each.genes for key, each in responses.items()}),
    }
    return table, findings


def _populations(pairs: Pairs, sums: Array, squares: Array) -> Iterator[Population]:
    """Yield the groups in order, each with a row for every sample."""
    sizes, n_samples = np.bincount(pairs.of_cell)[:, None], pairs.batch.max() + 1
    for group in range(pairs.group.max() + 1):
        own = np.flatnonzero(pairs.group == group)
        n, *totals = (
            group_sums(x[own], pairs.batch[own], n_samples) for x in (sizes, sums, squares)
        )
        yield Population.of(n[:, 0], *totals)


def _check_memory(n_pairs: int, n_genes: int) -> None:
    if (needed := n_pairs * n_genes * 8 * _WORKING_ARRAYS) > (free := free_memory()):
        raise MemoryError(
            f"The means of {n_genes:,} genes in each sample and group would take "
            f"{needed / 1e9:,.2f} GB, and {free / 1e9:,.2f} GB are left. Choose fewer genes, as "
            "with `mask_var='highly_variable'`, or fewer groups."
        )


def _hold_counts(pairs: Pairs, sums: Array, squares: Array) -> Array:
    """Tell of each sample that has values above 1 whether they are whole numbers, by its sums."""
    is_fractional = np.bincount(pairs.batch, (sums != np.rint(sums)).any(axis=1)) > 0
    return ~is_fractional[np.bincount(pairs.batch, (squares > np.abs(sums)).any(axis=1)) > 0]


def _ranked(
    responses: Mapping[tuple[str, str], Response], questions: list[Question]
) -> pd.DataFrame:
    """Within each condition, put the groups that respond first, and the farthest at their top."""
    names, conditions = zip(*responses, strict=True)
    table = pd.DataFrame([each.row for each in responses.values()], list(names), COLUMNS)
    table = table.assign(condition=conditions, control=questions[0].control)
    for name in ("genes_up", "genes_down"):
        table[name] = [each.row.get(name, "") for each in responses.values()]
    for prefix in ("", "share_"):
        p_values = table[f"{prefix}p_value"].to_numpy(float, copy=True)
        is_tested = ~np.isnan(p_values)
        p_values[is_tested] = false_discovery_control(p_values[is_tested])
        table[f"{prefix}fdr"] = p_values
    turns = pd.Index([each.condition for each in questions]).get_indexer(table["condition"])
    keys = table["p_value"], -table["distance"], ~(table["fdr"] < SIGNIFICANCE), turns
    return table.iloc[np.lexsort(keys)]


def _joined(parts: Mapping[tuple[str, str], pd.DataFrame]) -> dict[str, list[object]]:
    table = pd.concat(parts, names=["group", "condition"]).reset_index(["group", "condition"])
    return {str(name): values.tolist() for name, values in table.items()}


def _findings(rows: pd.DataFrame, question: Question, samples: Samples) -> Iterator[Finding]:
    against = f"{question.condition!r} against the control {question.control!r}"
    if obstacle := question.general_obstacle:
        remedy = "Check `sample_key` and `covariate_keys`, or add samples."
        yield Finding(f"Nothing could be tested for {against}. {obstacle} {remedy}", Level.WARNING)
        return
    used = question.counted
    n_controls, n_treated = np.bincount(used.is_treated)
    text = f"Tested {against}, in {n_treated:,} and {n_controls:,} samples"
    within = [name for name in used.covariates if name not in samples.measurements]
    text += f", within the groups of {listing(within)}" * bool(within)
    text += f", with a slope for {listing(samples.measurements)}" * bool(samples.measurements)
    text += "."
    if n_unused := len(question.contrast.rows) - len(used.rows):
        text += f" Samples left out for lack of cells or of a partner: {n_unused:,}."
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
    yield Finding(text, Level.NEWS)
