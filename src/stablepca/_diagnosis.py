"""What happened to a fit, or to a query, worked out once from its stored record.

The calls raise or log these findings, and the command and the report list them in their verdicts.
Each warning first says whether the result is usable, and then what to do.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ._cells.columns import recorded_groups
from ._checks import counted, listing
from ._messages import Finding, Level
from ._store.fits import Embedded, StoredFit, was_fitted
from ._store.formats import (
    ALIGNED,
    COUNTED,
    MISFIT,
    NAMELESS,
    NOT_ALIGNED,
    Dropped,
    FitRecord,
    Integration,
    Projection,
    Scale,
    Transfer,
)
from ._types import Array
from .integration.batch_effect import LEAST_EVIDENCE
from .integration.counterparts import FEWEST_CELLS

_MOST_GROUPS_NAMED = 6
_N_GENES = 5
# Sound samples keep more of the contrast between cell types, even under another protocol.
FADED = 0.75


def fit_batches(fit: FitRecord, n_cells: Array | None = None) -> pd.DataFrame:
    """Give each batch a row. With `n_cells`, only those that have some of these cells."""
    sizes = fit.n_cells if n_cells is None else n_cells
    table = pd.DataFrame({"n_cells": sizes, "weight": fit.weights}, pd.Index(fit.batches, object))
    if (stored := fit.integration) is None:
        return table[sizes > 0]
    columns = ("counterpart_share", "took_part", "family", "circle")
    table = table.assign(**{name: getattr(stored, name) for name in columns})
    table["n_absent_genes"] = 0 if stored.n_absent_genes is None else stored.n_absent_genes
    table["n_compared"] = stored.compared.sum(axis=1) - stored.compared.diagonal()
    table = table[sizes > 0].copy()
    # A gap lies between families that the conditions alone would not have kept apart.
    families = table["family"].where(table["took_part"])
    table["has_gap"] = table["took_part"] & (
        families.groupby(table["circle"]).transform("nunique") > 1
    )
    table["is_apart"] = table["has_gap"] & (table["n_compared"] == 0)
    return table


def fitted_cells(fit: StoredFit) -> tuple[pd.DataFrame, list[Finding]]:
    """Return the `fit_batches` of the cells that the object has now, and say if it has others."""
    codes = fit.batch_codes()[was_fitted(fit.adata, fit.keys)]
    sizes = np.bincount(codes[codes >= 0], minlength=len(fit.batches))
    if not (n_others := len(codes) - int(np.minimum(sizes, fit.n_cells).sum())):
        return fit_batches(fit, sizes), []
    text = (
        f"The fit has no record of {counted(n_others, 'cell')} of these, so they were added, or "
        "their batches renamed, after it was made. The scores cover all cells, but what is said of "
        "the batches covers only the fitted ones. Unless the others were projected onto this fit, "
        "fit again."
    )
    return fit_batches(fit, sizes if sizes.any() else None), [Finding(text, Level.CAUTION)]


def fit_findings(fit: FitRecord, batches: pd.DataFrame | None = None) -> Iterator[Finding]:
    """Say all that is known of a fit without its cells, for some of its `fit_batches` or all."""
    batches = fit_batches(fit) if batches is None else batches
    yield from of_counts(fit.input)
    yield from _dropped_cells(fit.dropped)
    if len(fit.batches) == 1 and not fit.has_filter:
        result = "is ordinary PCA" if fit.integration is None else "is a PCA that mixes nothing"
        yield Finding(
            f"This result {result}, since there is only one batch, {fit.batches[0]!r}. "
            "Check the batch key if you expected more.",
            Level.WARNING,
        )
    # Crossing the batch columns leaves lone cells, which count with the others of their columns.
    shown = batches.index[~batches["took_part"]] if fit.is_balanced else batches.index
    if left_out := [each for each in fit.left_out or () if each in shown]:
        yield Finding(
            "The result is usable, but merge or remove the batches that have one cell or no "
            f"variance: {listing(left_out)}. They were left out of the worst case, "
            "with weight 0, and their cells are still embedded.",
            Level.WARNING,
        )
    if (choice := fit.auto_shrinkage) is not None and choice.chosen == 1:
        yield Finding(
            "Use this result as you would use `sc.pp.pca`. `shrinkage='auto'` chose ordinary PCA, "
            f"since StablePCA did not do reliably better on held-out {choice.held_out}.",
            Level.NEWS,
        )
    if neglected := [each for each in fit.neglected or () if each in batches.index]:
        yield Finding(
            f"The result blurs the cell types of {listing(neglected)}: it keeps far less of the "
            "variation among those cells than PCA does. A batch that is unlike the others, such as "
            "one of another tissue, looks well served only because it lies far from them. Use "
            "`objective='fair'` with `shrinkage=0.8`, or `integrate=True` with neither.",
            Level.WARNING,
        )
    if len(fit.batches) > 1 and fit.integration is None:
        yield from _learnt_noise(fit)
        yield Finding("To remove a batch effect, fit again with `integrate=True`.")
    elif len(fit.batches) > 1 and fit.integration is not None:
        yield from _conditions(fit.integration)
        yield from _gaps(batches, is_guided=fit.params.guide_key is not None)
        yield from _removal(fit, batches)
    yield from _covariates(fit)
    yield from _missed_tolerance(fit)


def of_counts(scale: Scale | None) -> Iterator[Finding]:
    """Warn of counts that were decomposed as they are, as `sc.pp.pca` would."""
    if scale is not None and scale.kind == COUNTED:
        yield Finding(
            "The most abundant genes dominate this result: the values are raw counts, or have no "
            "logarithm, and were fitted as given. Normalise and log-transform them first, for "
            "example with `stablepca.pp.recipe`, or name another `layer`.",
            Level.WARNING,
        )


def _dropped_cells(dropped: Dropped | None) -> Iterator[Finding]:
    if dropped is None:
        return
    text = (
        f"The recipe dropped {dropped.n_dropped:,} of {dropped.n_cells:,} cells, for having fewer "
        f"genes than `min_genes={dropped.min_genes}`."
    )
    is_gutted = dropped.dropped_by_label > dropped.cells_by_label / 2
    if dropped.look_empty:
        yield Finding(f"{text} They have as few counts as empty droplets do.")
    elif is_gutted.any() or dropped.is_most:
        where = f" That is most of {listing(dropped.labels[is_gutted])}." * bool(is_gutted.any())
        remedy = "For a panel of genes, or a shallow sample, lower it and start again."
        yield Finding(f"{text}{where} The result covers only the rest. {remedy}", Level.CAUTION)
    else:
        yield Finding(text)


def _learnt_noise(fit: FitRecord) -> Iterator[Finding]:
    params, n_fitted = fit.params, len(fit.batches) - len(fit.left_out or ())
    is_pca = params.objective == "pooled" or params.shrinkage == 1 or params.radius == 0
    if is_pca or fit.auto_shrinkage is not None or n_fitted == 1:
        return
    noise = fit.weights**2 / fit.n_cells
    if (effective := 1 / noise.sum()) < len(fit.genes):
        order = np.argsort(-noise, kind="stable")
        culprits = order[: np.searchsorted(noise[order].cumsum(), 0.9 * noise.sum()) + 1]
        yield Finding(
            "The result is usable for these cells, but may suit new ones less well than PCA. For "
            f"those, try `shrinkage='auto'`. The fit rests on about {effective:,.0f} cells' worth "
            f"of data for {len(fit.genes):,} genes, mostly from {listing(fit.batches[culprits])}, "
            "so it may have learnt their noise.",
            Level.WARNING,
        )


def _conditions(stored: Integration) -> Iterator[Finding]:
    """Say which differences between conditions stayed, and which went with the batch effect."""
    if (names := stored.conditions) is None or (groups := stored.condition_groups) is None:
        if len(stored.factors):
            yield Finding(
                "A condition that coincides with the batches is taken for a batch effect. To keep "
                "one, name it with `condition_key`."
            )
        return
    if stored.has_one_sample is not None and stored.has_one_sample.any():
        yield Finding(
            "Nothing can tell a condition from a batch effect where it has only one sample, as "
            f"here: {listing(names[stored.has_one_sample])}. Such a sample was left apart, "
            "so what sets it off may be either. To mix it with the others, leave out "
            "`condition_key`.",
            Level.WARNING,
        )
    mixed = np.flatnonzero(np.bincount(groups) > 1)
    for group in mixed if stored.compared.any() else ():
        yield Finding(
            f"The conditions {listing(names[groups == group])} differ no more than the samples of "
            "one condition do, so they were mixed like batches.",
            Level.NEWS,
        )
    if stored.conditions_kept:
        which = "the other conditions" if len(mixed) else f"the conditions {listing(names)}"
        yield Finding(f"The differences between {which} were kept.")


def _covariates(fit: FitRecord) -> Iterator[Finding]:
    """Name the covariates whose effect was not removed."""
    if (stored := fit.integration) is None or not fit.params.covariate_keys:
        return
    names = np.array(fit.params.covariate_keys, object)
    follows, evidence = stored.covariate_follows_types, stored.covariate_evidence
    if follows is None or evidence is None:  # too few cells to learn from
        follows, evidence = np.zeros(len(names), bool), np.zeros(len(names))
    if follows.any():
        yield Finding(
            f"The result is usable, but some groups or values of {listing(names[follows])} "
            "were left apart. They mark different cells, so removing their difference would merge "
            "cell types. Leave that column out of `covariate_keys` or, if its groups do share "
            "types, name a column of cell types in `guide_key`.",
            Level.WARNING,
        )
    if (is_idle := ~follows & (evidence < LEAST_EVIDENCE)).any():
        yield Finding(
            f"Nothing was removed for {listing(names[is_idle])} in `covariate_keys`, since no "
            "effect was found among similar cells.",
            Level.NEWS,
        )


def _gaps(batches: pd.DataFrame, *, is_guided: bool) -> Iterator[Finding]:
    """Name the batches that were left apart."""
    by_family = batches[batches["has_gap"]].groupby("family").groups
    families = sorted((list(each) for each in by_family.values()), key=len)
    start = "Some batches could not be compared, and were left apart:"
    lacking = batches["n_absent_genes"][batches["has_gap"] & (batches["n_absent_genes"] > 0)]
    if families and not is_guided:
        genes = bool(len(lacking)) * (
            f" But first check {listing(lacking.index)}, in which up to {lacking.max():,} genes "
            "that are common elsewhere are zero in every cell. If they were not measured, and an "
            "outer join filled them in, that is the cause: fit only the genes that all share."
        )
        yield Finding(
            f"{start} {_named(families)}. They share too few cell populations to tell a batch "
            "effect from biology, as with sorted samples or a single cluster. If some of their "
            "cells are of one type, name a column of cell types in `guide_key`; rough or partial "
            f"ones will do.{genes}",
            Level.WARNING,
        )
    elif len(alone := batches.index[batches["is_apart"]]):
        yield Finding(
            f"{start} {_named([[each] for each in alone])}. By `guide_key`, no other batch has "
            "their cell types. If one does, give those cells the same label in both.",
            Level.WARNING,
        )
    elif families:
        yield Finding(
            f"The batches form {len(families):,} groups that were left apart, since by `guide_key` "
            f"they share no cell type: {_named(families)}.",
            Level.CAUTION,
        )


def _named(families: list[list[str]]) -> str:
    names = [
        listing(each, 4) + " (compared with each other)" * (len(each) > 1)
        for each in families[:_MOST_GROUPS_NAMED]
    ]
    n_more = sum(map(len, families[_MOST_GROUPS_NAMED:]))
    return "; ".join(names) + f"; and {n_more:,} more" * (n_more > 0)


def _removal(fit: FitRecord, batches: pd.DataFrame) -> Iterator[Finding]:
    """Say why nothing was removed, or which batches had no part in what was."""
    assert fit.integration is not None
    if fit.integration.took_part.sum() < 2:
        yield Finding(
            "The batches were not mixed, since fewer than two of them have the "
            f"{FEWEST_CELLS} differing cells that it takes to show a batch effect. "
            "Check the batch key, or merge small batches.",
            Level.WARNING,
        )
    elif not fit.integration.compared.any():
        return
    elif cause := why_nothing_was_removed(fit):
        yield Finding(cause, Level.NEWS)
    elif fit.integration.evidence < LEAST_EVIDENCE and fit.params.covariate_keys:
        text = "No batch effect was found, so only the effect of the covariates was removed."
        yield Finding(text, Level.NEWS)
    elif not batches["took_part"].all():
        yield Finding(
            "The batch filter was applied to all cells, but was learnt without these batches, "
            f"which have too few: {listing(batches.index[~batches['took_part']])}.",
            Level.NEWS,
        )


def why_nothing_was_removed(fit: FitRecord) -> str | None:
    """Give the cause in one sentence, if an integrated fit has no filter."""
    if (stored := fit.integration) is None or len(stored.factors):
        return None
    if len(fit.batches) == 1:
        return "There is only one batch, so nothing was removed."
    has_gaps = fit_batches(fit)["has_gap"].any()
    if stored.compared.any() and stored.evidence >= LEAST_EVIDENCE:
        return (
            "A batch effect was found, but at the strength "
            f"{fit.params.integrate:g} too little of it is damped to count, so nothing was removed."
        )
    if stored.compared.any():
        among = " among the batches that could be compared" * bool(has_gaps)
        return f"No batch effect was found{among}, so nothing was removed."
    if stored.took_part.sum() < 2:
        return "The batches were left apart: they are too small to be compared."
    if has_gaps:
        return "The batches were left apart: they have too little in common to be compared."
    return "The batches were left apart: each is the only sample of its condition."


def convergence_remedy(solvers: Collection[str]) -> str:
    """Say what to change when some solvers did not converge."""
    other = "mirror_prox" if set(solvers) == {"newton"} else "newton"
    return f"Raise `max_iter` or `tol`, or try `solver={other!r}`."


def _missed_tolerance(fit: FitRecord) -> Iterator[Finding]:
    if not fit.converged:
        yield Finding(
            "The result is usable, but not the best possible: the solver did not converge. "
            f"{convergence_remedy({fit.params.solver})} After {fit.n_iter} iterations the gap to "
            f"the optimum is {fit.gap:.1e}, above `tol` = {fit.params.tol:g}.",
            Level.WARNING,
        )
    elif fit.gap > fit.params.tol:
        yield Finding(
            f"The result is usable, but is only proven to be within {fit.gap:.1e} of the best "
            f"possible, and not within `tol` = {fit.params.tol:g}. Several directions tie for the "
            "last component. Another `n_comps`, or some `shrinkage`, often closes the gap.",
            Level.WARNING,
        )


def query_batches(projection: Projection | None) -> pd.DataFrame:
    """Give each batch that was projected a row. A concatenated query may have none."""
    if projection is None or projection.batches is None:
        columns = {"n_cells": int, "verdict": object, "fit": float, "shift": float, "moved": float}
        return pd.DataFrame(index=pd.Index([], dtype=str), columns=list(columns)).astype(columns)
    return pd.DataFrame(vars(projection.batches)).set_index("batch")


def projected_rows(query: Embedded) -> Array:
    """Return each cell's row in `query_batches`, or −1 if the record is not about that cell.

    After a concatenation, `uns` holds the record of the first object alone.
    """
    table, n_cells = query_batches(query.projection), query.adata.n_obs
    here = recorded_groups(query.adata, query.projection.batch_key if query.projection else ())
    if not len(table) or (here is None and len(table) > 1):
        return np.full(n_cells, -1)
    rows = np.zeros(n_cells, int) if here is None else here.among(table.index.to_numpy())
    has_grown = np.bincount(rows[rows >= 0], minlength=len(table)) > table["n_cells"].to_numpy()
    return np.where(has_grown[rows], -1, rows)


def query_findings(projection: Projection, batches: pd.DataFrame) -> Iterator[Finding]:
    """Say what became of some `query_batches`."""
    verdicts = batches["verdict"]
    if not projection.is_comparable:  # on another scale no batch would fit
        yield Finding(
            "Do not rely on this embedding: the query's values lie far from the reference's, so "
            "they were not prepared alike. Prepare the query as you did the reference.",
            Level.WARNING,
        )
    elif len(misfits := batches[verdicts == MISFIT]):
        yield Finding(
            f"Query batch {listing(misfits.index)} does not fit the reference: its cells lie too "
            "far off, and have too few cell types in common with it, to tell a batch effect from "
            "a cell type that the reference lacks or has few of. They were not aligned. Check "
            "their marker genes before you trust their labels. If they were sorted, give them one "
            "batch label with other cells of the same run, and project them together.",
            Level.WARNING,
        )
    if n_missing := projection.n_missing_genes:
        examples = projection.missing_examples
        yield Finding(
            f"The embedding is less exact: the query lacks {counted(n_missing, 'fitted gene')}"
            f"{f', such as {listing(examples)}' if examples else ''}, or has only the zeros there "
            "that an outer join or a filter leaves. They were taken to be at their mean. Bring "
            "all genes if you can. For a panel, fit the reference on its genes, with `mask_var`.",
            Level.WARNING,
        )
    if projection.counted_share is not None:
        yield Finding(
            f"The query's genes hold only {projection.counted_share:.0%} of a reference cell's "
            "counts, so each cell's total was estimated from that share, which is less exact. If "
            "the query has more genes, bring them. If it measured only a panel, a reference whose "
            "counts were cut to the panel before the recipe needs no estimate.",
            Level.CAUTION,
        )
    odd = odd_shifts(projection, batches)
    for is_faded, alike in odd.groupby(odd["contrast"] < FADED):
        yield _odd_shift(alike, is_faded=bool(is_faded))
    if n := int((verdicts == ALIGNED).sum()) - len(odd):
        yield Finding(f"The batch effect of {counted(n, 'new batch')} was measured and removed.")
    if n := int((verdicts == NOT_ALIGNED).sum()):
        yield Finding(
            f"{counted(n, 'batch')} {'was' if n == 1 else 'were'} not aligned to the reference, "
            "so a batch effect may remain."
        )


def odd_shifts(projection: Projection, batches: pd.DataFrame) -> pd.DataFrame:
    """Give a row to those of some `query_batches` whose shift was unlike the reference's own."""
    if projection.odd_shifts is None:
        return pd.DataFrame(columns=["contrast", "genes_up", "genes_down"])
    table = pd.DataFrame(vars(projection.odd_shifts)).set_index("batch")
    return table[table.index.isin(batches.index)]


def _odd_shift(batches: pd.DataFrame, *, is_faded: bool) -> Finding:
    text = (
        f"The shift of query batch {listing(batches.index)} is unlike those of the reference's own "
        "batches, and was removed all the same."
    )
    for name, way in {"genes_up": "higher", "genes_down": "lower"}.items():
        genes = Counter(gene for each in batches[name] for gene in each.split(", ") if gene)
        if genes:
            text += f" These genes are {way}: {listing(dict(genes.most_common(_N_GENES)))}."
    if is_faded:
        text += (
            f" Its cell types lay only {batches['contrast'].median():.0%} as far apart as the "
            "reference's, as happens with few counts or much ambient RNA. Expect more wrong "
            "labels, most of all among close relatives. They get no probability."
        )
    else:
        text += (
            " It may come from a treatment or a disease, from another protocol, or from a cell "
            "type that the reference lacks. To keep it, project with `align=False`."
        )
    return Finding(text, Level.CAUTION)


def unknown_group_findings(label_key: str, groups: Any, predicted: Any) -> Iterator[Finding]:
    """Name each group of unknown cells, given the two columns that `tl.transfer_labels` adds."""
    table = pd.crosstab(groups, predicted)
    for name, counts in table.iloc[np.argsort(-table.sum(axis=1), kind="stable")].iterrows():
        if counts.any():
            genes = f" These genes set it apart: {listing(str(name).split(', '))}."
            yield Finding(
                f"A group of {counted(counts.sum(), 'cell')} is unlike the reference, and may be a "
                f"type or state that it lacks. Its nearest label is {str(counts.idxmax())!r}."
                f"{genes * (not str(name).startswith(NAMELESS))} The column "
                f"{f'{label_key}_unknown_group'!r} marks its cells.",
                Level.CAUTION,
            )


def unjudged_cells(rows: Array) -> Iterator[Finding]:
    """Say how many cells have no verdict on their batch, given their `projected_rows`."""
    if n := int((rows < 0).sum()):
        yield Finding(
            f"No verdict on their batch is stored for {n:,} of the {len(rows):,} cells, so it is "
            "not known whether they fit the reference. That happens when objects are concatenated "
            "or batches renamed. Run `stablepca.tl.project` again.",
            Level.CAUTION,
        )


def transfer_findings(name: str, record: Transfer, names: Sequence[str]) -> Iterator[Finding]:
    """Say what is wrong with a column of labels. `names` are some of its `foreign_batches`."""
    if (share := record.undecided_share or 0) > 0.5:
        yield Finding(
            f"Do not rely on the labels from {name!r}. They are too alike to tell apart, so for "
            f"{share:.0%} of the cells none is more likely than not. Transfer coarser labels, or "
            "pass `cluster_key` for one label per cluster. Cut a measurement, such as a time or a "
            "dose, into a few groups with `pandas.cut`.",
            Level.WARNING,
        )
    if len(names):
        yield Finding(
            f"Most cells of query batch {listing(names)} are unlike any in the reference, so do "
            "not trust their labels. They may be of types that it lacks, or have been prepared in "
            "another way. Check their marker genes. If the cause is a strong batch effect, the "
            "reference needs to be fitted with `integrate=True`.",
            Level.WARNING,
        )
