"""`tl.evaluate`, and its table in plain words."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, get_args

import numpy as np
import pandas as pd
from anndata import AnnData

from .. import _messages
from .._cells.columns import read_batches, read_types
from .._checks import check_choice, check_limit, checked_rng, listing
from .._diagnosis import convergence_remedy, of_counts
from .._parallel import as_worker, ordered_map, single_threaded_blas
from .._store.fits import EVALUATION, checked_key, is_fit
from .._store.ownership import check_vacant
from .._store.reading import Default, Features
from .._store.writing import check_can_store, store
from .._types import Array, Method, Objective
from ..fitting.options import FitOptions, read_design, resolve_n_comps
from ..fitting.route import read_statistics
from ..fitting.training import n_cell_folds
from ..preprocessing.inspection import Inspection
from ..scoring.held_out import (
    HELD_OUT_FOLD,
    CellScorer,
    Protocol,
    SplitScores,
    split_batches,
    split_cells,
)

_SETTINGS = {
    "in_dist": "on held-out cells of the training batches",
    "out_dist": "on held-out batches",
}


def evaluate(
    adata: AnnData,
    batch_key: str | Sequence[str],
    n_comps: int | Sequence[int] | None = None,
    *,
    methods: Sequence[str] | Mapping[str, Mapping[str, Any]] = (
        "stable",
        "pooled",
        "squared",
        "fair",
    ),
    label_key: str | None = None,
    condition_key: str | Sequence[str] | None = None,
    guide_key: str | None = None,
    covariate_keys: str | Sequence[str] | None = None,
    align: bool | None = None,
    n_splits: int = 200,
    n_train: int | None = None,
    test_batches: Iterable[Any] | None = None,
    holdout: float = 0.2,
    rng: int | np.random.Generator | None = 0,
    n_jobs: int | None = None,
    key_added: str | None = None,
    **fit_options: Any,
) -> pd.DataFrame:
    """Compare methods by their worst batch on held-out cells and held-out batches.

    This is the protocol of §8 in Wang et al. Each split fits on some batches, and scores the
    held-out cells of those batches (`"in_dist"`) and the other batches (`"out_dist"`). With only
    two batches, none can be held out, so there is one split and only `"in_dist"`.

    The mean, the scale, the batch filter and `shrinkage="auto"` come from the training cells
    alone. The genes do not: they were selected before the split, on all batches.

    Each method's median and worst split against PCA are logged, unless
    `scanpy.settings.verbosity` is 0. A batch with one cell or no variance is never held out at
    random, and does not count towards `n_train`.

    Parameters
    ----------
    adata
        Cells × genes, as for :func:`stable_pca`.
    batch_key
        The `obs` column of batch labels, or several columns to cross.
    n_comps
        The number of components, or a list of them.
    methods
        Objectives, of which `"pooled"` is PCA, `"auto"` for `shrinkage="auto"`, and
        `"integrated"` for `integrate=True`. Or names mapped to fit options:
        `{"half": {"shrinkage": 0.5}, "pca": {"objective": "pooled"}}`.
    label_key
        An `obs` column of cell types, with which `mixing` and `transfer` are scored. No fit
        sees them. Cells without one, or with one such as `"Unknown"`, are not scored.
    condition_key, guide_key, covariate_keys, align
        As for :func:`stable_pca`, for the methods that integrate. Only the training cells' values
        reach a fit, so held-out cells are scored fairly also if `guide_key` is `label_key`.
    n_splits
        How many random splits of the batches to draw. One drawn twice is solved once.
    n_train
        How many batches each split trains on. Two thirds by default.
    test_batches
        The labels to hold out, which fixes one split.
    holdout
        The share of each batch's cells kept for `"in_dist"`, the same cells in every split.
        With 0, `"in_dist"` is scored on the training cells.
    rng
        The seed of the splits.
    n_jobs
        Threads to share the splits between; all cores by default. It does not change the table.
    key_added
        Store the table under this key of `uns`.
    **fit_options
        Options of :func:`stable_pca` for every method, including `layer`, `obsm` and `mask_var`.
        `integrate` never reaches `"pooled"`, which is the yardstick, and if `methods` lists
        `"integrated"`, it sets the strength of that method alone.

    Returns
    -------
    pandas.DataFrame
        One row per `split`, `method`, `n_comps` and `setting`, also stored in
        `uns["stablepca_eval"]`. Its other columns are:

        `worst_batch`, `explained_variance`
            The setting's batch with the least explained variance, and that variance.
        `scaled`
            The same over the largest operator norm of any batch, as the paper plots it.
        `explained_variance_ratio`
            The lowest share that is explained of any batch's own total variance.
        `mixing`, `transfer`
            With `label_key`: how well the held-out batches, mapped as by :func:`project`, mix
            with the training cells and take their labels. With two batches, the held-out cells
            are scored. Without labels, `mixing` is given if a method integrates.
        `integrated`
            Present if a method integrates. Such a row's variances are those of the filtered
            cells, and cannot be compared with PCA's.

    Examples
    --------
    >>> import stablepca as spc
    >>> adata = spc.datasets.simulate_shared_subspace(9)
    >>> table = spc.tl.evaluate(adata, "batch", 3, methods=["stable", "pooled"], n_splits=5)
    >>> held_out = table[table["setting"] == "out_dist"]
    >>> held_out.groupby("method")["explained_variance"].median().idxmax()
    'stable'
    """
    check_can_store(adata)
    if "random_state" in fit_options or "seed" in fit_options:
        raise ValueError("The seed of the splits is called `rng`. Pass it under that name.")
    key = EVALUATION if key_added is None else checked_key(key_added)
    check_vacant(adata, [("uns", key)])
    if is_fit(adata.uns.get(key)):
        raise ValueError(f"The key {key!r} holds a fit. Pass another `key_added`.")
    layer, obsm = fit_options.pop("layer", None), fit_options.pop("obsm", None)
    mask_var = fit_options.pop("mask_var", Default.HIGHLY_VARIABLE)
    features = Features.find(adata, layer, obsm, mask_var)
    labels = None if label_key is None else read_types(adata, label_key).codes.astype(int)
    check_limit("n_jobs", threads := None if n_jobs == -1 else n_jobs)
    steering = {"condition_key": condition_key, "guide_key": guide_key, "align": align}
    options = _method_options(methods, fit_options, steering | {"covariate_keys": covariate_keys})
    batches = read_batches(adata, batch_key)
    designs = {name: read_design(adata, batch_key, each) for name, each in options.items()}
    for each in options.values():
        each.prior_weights(batches.labels)

    batch_rng, cell_rng = checked_rng(rng).spawn(2)
    if isinstance(test_batches, Iterator):
        test_batches = list(test_batches)
    draw_splits = partial(split_batches, batches.labels, n_splits, n_train, test_batches, batch_rng)
    may_vary = np.bincount(batches.codes) > 1
    splits = draw_splits(may_vary)
    n_folds = max(n_cell_folds(each, (splits[0] & may_vary).sum()) for each in options.values())
    folds = split_cells(batches, holdout, n_folds, cell_rng)
    fewest_cells = int((splits @ np.bincount(batches.codes, folds != HELD_OUT_FOLD)).min())
    sizes = _component_counts(n_comps, fewest_cells, len(features.names))

    _messages.info(f"evaluating {len(options)} methods on {len(splits)} splits")
    source, inspection = features.open(), Inspection.of(features, batches.codes)
    if integrates := any(each.strength for each in options.values()):
        inspection.refuse_counts("a batch effect")
    with single_threaded_blas():
        repeats = len(np.unique(splits, axis=0)) * len(sizes)
        statistics = read_statistics(
            source,
            batches,
            folds,
            features.names,
            max(sizes),
            options.values(),
            repeats,
            draws_sample=integrates or labels is not None,
        )
        inspection.check_groups(statistics.has_counts)
        protocol = Protocol(statistics, batches.labels, options, sizes, designs)
        if (sample := statistics.sample) is not None:
            protocol = replace(
                protocol,
                cells=CellScorer(sample, None if labels is None else labels[sample.rows]),
                sample_groups=statistics.group_of(sample.batches, folds[sample.rows]),
            )
        if (protocol.batch_varies != may_vary).any():  # identical cells show only once X is read
            splits = draw_splits(protocol.batch_varies)
        scores = _score_splits(protocol, splits, threads)
    _messages.tell(of_counts(inspection.scale))
    _warn(protocol, scores, splits)

    table = pd.DataFrame(
        [{"split": split, **row} for split, each in enumerate(scores) for row in each.rows]
    )
    # pandas 3 would infer a string dtype that anndata 0.12 reads, but refuses to write back.
    table = table.astype(dict.fromkeys(["method", "setting", "worst_batch"], object))
    if integrates:
        table["integrated"] = [options[name].strength > 0 for name in table["method"]]
    store(adata, {("uns", key): table.copy()})
    _messages.finding(summarise(table, _baselines(options), len(np.unique(splits, axis=0))))
    return table


def _baselines(options: Mapping[str, FitOptions]) -> dict[str, str]:
    """Pair each method with an ordinary PCA whose variances are in the same units."""
    pca = {
        each.units: name
        for name, each in reversed([*options.items()])
        if each.objective == "pooled" and not each.strength
    }
    return {name: pca[each.units] for name, each in options.items() if each.units in pca}


def _method_options(
    methods: Any, shared: Mapping[str, Any], steering: Mapping[str, Any]
) -> dict[str, FitOptions]:
    """Combine each method's own options with the `shared` ones."""
    if not (methods := methods if isinstance(methods, Mapping) else _spelt_out(methods, shared)):
        raise ValueError("`methods` is empty. Name at least one, such as 'stable'.")
    options = {str(name): _combined(name, own, shared, steering) for name, own in methods.items()}
    given = [name for name, key in steering.items() if key is not None and key is not False]
    if given and not any(each.strength for each in options.values()):
        raise ValueError(
            f"`{given[0]}` steers how batches are mixed, and no method mixes them. "
            "Add 'integrated' to `methods`, or pass `integrate=True`."
        )
    return options


def _spelt_out(methods: Any, shared: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    """Turn a list of methods into the options that their names stand for."""
    if "objective" in shared:
        raise ValueError("`methods` sets each fit's objective, so leave `objective` out.")
    owns: dict[str, dict[str, Any]] = {}
    for name in [methods] if isinstance(methods, str) else methods:
        check_choice("method", name, get_args(Method))
        owns[name] = {"shrinkage": "auto"} if name == "auto" else {}
    if "integrated" in owns:
        owns = {name: own | {"integrate": False} for name, own in owns.items()}
        owns["integrated"] = {"integrate": shared.get("integrate") or True}
    return owns


def _combined(
    name: str, own: Any, shared: Mapping[str, Any], steering: Mapping[str, Any]
) -> FitOptions:
    """Let `steering` reach a method only if it integrates, and has no such option of its own."""
    if not isinstance(own, Mapping):
        raise TypeError(
            f"`methods[{name!r}]` must hold fit options, such as {{'objective': 'fair'}}, "
            f"not {own!r}."
        )
    if fixed := [option for option in ("layer", "obsm", "mask_var", "n_comps") if option in own]:
        raise ValueError(
            f"{listing(fixed)} cannot differ between methods. Pass it to `evaluate` itself."
        )
    # This lets `{"pooled": {}}` mean what it says.
    implied = {"objective": name} if name in get_args(Objective) else {}
    keywords = {**shared, **implied, **own}
    if keywords.get("objective") == "pooled":
        keywords["integrate"] = own.get("integrate", False)
    if not (options := FitOptions.from_keywords(keywords)).strength:
        return options
    return replace(options, **{x: key for x, key in steering.items() if own.get(x) is None})


def _component_counts(n_comps: Any, n_cells: int, n_genes: int) -> list[int]:
    asked = list(n_comps) if np.ndim(n_comps) else [n_comps]
    if not asked:
        raise ValueError("`n_comps` is an empty list. Give at least one number.")
    return list(dict.fromkeys(resolve_n_comps(k, n_cells, n_genes) for k in asked))


def _score_splits(protocol: Protocol, splits: Array, threads: int | None) -> list[SplitScores]:
    distinct, repeats = np.unique(splits, axis=0, return_inverse=True)
    score = partial(protocol.score, protocol.operator_norms(splits))
    if protocol.statistics.allows_parallel_fits:
        results = ordered_map(partial(as_worker, score), distinct, threads)
    else:  # each pass over X uses the cores already, and memory is scarce
        results = map(score, distinct)
    scores = []
    with _messages.progress("Evaluating", len(distinct), "splits") as bar:
        for result in results:
            scores.append(result)
            bar.update()
    return [scores[index] for index in repeats.ravel()]


def _warn(protocol: Protocol, scores: list[SplitScores], splits: Array) -> None:
    if splits.all():
        _messages.finding(
            "With only two batches, the methods cannot be compared on held-out batches: trained "
            "on one batch, they are all the same PCA. They were trained on both, and compared on "
            "held-out cells. That does not show how they would do on a new batch."
        )
    elif (splits & protocol.batch_varies).sum(axis=1).max() == 1 and len(protocol.methods) > 1:
        _messages.warn(
            "This table cannot tell the methods apart: trained on one batch, they are all the "
            "same PCA. Train on two or more, or leave out `n_train` and `test_batches`."
        )
    if not protocol.batch_varies.all():
        _messages.warn(
            "The table is usable, but merge or remove the batches that have one cell or no "
            f"variance: {listing(protocol.labels[~protocol.batch_varies])}. They were left out of "
            "the worst case."
        )
    if n_unconverged := sum(each.n_unconverged for each in scores):
        _messages.warn(
            f"The table may understate some methods: {n_unconverged:,} fits did not converge. "
            + convergence_remedy({each.solver for each in protocol.methods.values()})
        )


def summarise(table: pd.DataFrame, baselines: Mapping[str, str], n_distinct: int) -> str:
    """Give each method's figures, against the PCA that `baselines` names for it."""
    is_integrated = table.get("integrated", pd.Series(False, table.index))
    plain, width = table[~is_integrated], max(map(len, table["method"]))
    notes = {method: " (PCA)" for method, baseline in baselines.items() if method == baseline}
    # Beside integrated fits, PCA's variance alone would be compared with nothing.
    has_variances = not is_integrated.any() or not plain["method"].isin(notes).all()
    notes |= {
        name: " (integrated)" for name in table["method"][is_integrated] if name != "integrated"
    }
    lines = [*_variance_lines(plain, baselines, notes, width)] if has_variances else []
    lines += _score_lines(table, notes, width)
    if n_distinct < (n_splits := table["split"].nunique()):
        lines.append(f"The {n_splits:,} random splits include repeats: {n_distinct:,} distinct.")
    if is_integrated.any():
        lines.append(
            "An integrated fit removes variance on purpose, so it is judged by mixing and label "
            "transfer alone."
            + (
                ""
                if "transfer" in table
                else " Pass `label_key` to see whether cell types are kept."
            )
        )
    if alone := [method for method in plain["method"].unique() if method not in baselines]:
        lines.append(
            f"To compare {listing(alone)} with PCA, add a 'pooled' method with the same "
            "`center`, `scale` and `normalize`."
        )
    return "\n".join(lines)


def _sections(table: pd.DataFrame) -> Iterator[tuple[str, pd.DataFrame]]:
    for setting, words in _SETTINGS.items():
        for k, rows in table[table["setting"] == setting].groupby("n_comps"):
            yield f"{words}, {k} components:", rows


def _line(method: str, cells: list[str], notes: Mapping[str, str], width: int) -> str:
    return f"    {method:<{width}}  {', '.join(cells)}{notes.get(method, '')}"


def _variance_lines(
    table: pd.DataFrame, baselines: Mapping[str, str], notes: Mapping[str, str], width: int
) -> Iterator[str]:
    for words, rows in _sections(table):
        yield f"Explained variance in the worst batch, {words}"
        variance = rows.groupby("method", sort=False)["explained_variance"]
        figures = pd.DataFrame({"median": variance.median(), "worst split": variance.min()})
        for method, own in figures.iterrows():
            cells = [f"{name} {value:.4g}" for name, value in own.items()]
            if (baseline := baselines.get(method, method)) != method:
                changes = own / figures.loc[baseline] - 1
                cells = [
                    f"{cell} ({change:+z.1%} against PCA)"
                    for cell, change in zip(cells, changes, strict=True)
                ]
            yield _line(method, cells, notes, width)


def _score_lines(table: pd.DataFrame, notes: Mapping[str, str], width: int) -> Iterator[str]:
    names = [name for name in ("mixing", "transfer") if name in table]
    what = "Mixing and label transfer" if len(names) == 2 else "Mixing"
    for words, rows in _sections(table[table[names].notna().any(axis=1)]):
        yield f"{what} (medians; 1 is best), {words}"
        for method, own in rows.groupby("method", sort=False)[names].median().iterrows():
            cells = [f"{name} {value:.2f}" for name, value in own.items()]
            yield _line(method, cells, notes, width)
