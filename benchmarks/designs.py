"""Study designs that are cut from the real sets, under PCA, Harmony and an integrated fit.

python designs.py [DESIGN ...]    by default all; docs/benchmarks.md describes them
"""

import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import anndata as ad
import numpy as np
import pandas as pd
import scanpy as sc
from common import ALL_SETS, harmonypy_on, labelled_rows, print_table, read_counts

import stablepca as spc
from stablepca._cells.neighbors import nearest_neighbors
from stablepca.scoring import scores

K, MOST_CELLS = 50, 4000
THREE = ("mixing", "purity", "transfer")


@cache
def prepared(name, most_cells=MOST_CELLS):
    """Follow the README: the recipe with 2,000 genes, unless the set is logged already."""
    adata = read_counts(name)
    if adata.uns.get("values") != "lognorm":
        # Some sets were cut to few genes, and would lose most cells to the usual `min_genes`.
        spc.pp.recipe(adata, min(2000, adata.n_vars), min_genes=1, batch_key="batch", subset=True)
    adata = adata[labelled_rows(adata, most_cells)]
    return ad.AnnData(adata.X.copy(), adata.obs.astype(str))


def codes(column):
    return pd.factorize(column)[0]


def usual_scores(points, obs):
    return scores.with_labels(
        points, codes(obs["batch"]), codes(obs["cell_type"]), np.zeros(len(obs), int)
    )


@dataclass
class Study:
    """Some cells of a set, perhaps with other batches, and how an embedding of them is scored."""

    cells: ad.AnnData
    score: Callable = usual_scores

    @classmethod
    def of(cls, adata, kept=None, score=usual_scores, **columns):
        whole = ad.AnnData(adata.X, adata.obs.assign(**columns))
        return cls(whole if kept is None else whole[np.asarray(kept)].copy(), score)


def counts(adata):
    return adata.obs.groupby(["batch", "cell_type"]).size().sort_values(ascending=False)


def among(adata, pairs):
    return pd.MultiIndex.from_frame(adata.obs[["batch", "cell_type"]]).isin(pairs)


def as_given(adata, rng):
    yield Study(adata)


def no_effect(adata, rng):
    """Deal the largest batch into three, each of which prefers other cell types."""
    one = adata[adata.obs["batch"] == adata.obs["batch"].mode()[0]]
    if one.n_obs >= 300:
        favourite = codes(one.obs["cell_type"]) % 3
        batch = np.where(rng.random(one.n_obs) < 0.4, favourite, rng.integers(3, size=one.n_obs))
        yield Study.of(one, score=None, batch=batch.astype(str))


def uneven(adata, rng):
    """Let each batch keep a random half of the cell types."""
    kinds = np.unique(adata.obs["cell_type"])
    pairs = [
        (batch, kind)
        for batch in np.unique(adata.obs["batch"])
        for kind in rng.choice(kinds, -(-len(kinds) // 2), replace=False)
    ]
    yield Study.of(adata, among(adata, pairs))


def sorted_types(adata, rng):
    """Make each batch a sorted sample, of a type that no other has."""
    pairs = []
    for batch, kind in counts(adata).loc[lambda n: n >= 40].index:
        if all(batch != other and kind != its_kind for other, its_kind in pairs):
            pairs.append((batch, kind))
    if len(pairs) > 1:
        yield Study.of(adata, among(adata, pairs))


def replicates(adata, rng):
    """Sort the three commonest types from up to three batches each. Each tube is a batch."""
    tubes = counts(adata).loc[lambda n: n >= 30].groupby("cell_type").head(3)
    kinds = tubes.groupby("cell_type").agg(["size", "sum"]).query("size > 1").nlargest(3, "sum")
    pairs = [pair for pair in tubes.index if pair[1] in kinds.index]
    if len(kinds) > 1:
        tube = adata.obs["batch"] + "/" + adata.obs["cell_type"]
        yield Study.of(adata, among(adata, pairs), batch=tube)


def one_type(adata, rng):
    """Keep the type with the largest second batch, as when a cluster is analysed again."""
    sizes = counts(adata).loc[lambda n: n >= 20]
    kind = sizes.groupby("cell_type").nth(1).idxmax()[1]
    yield Study.of(adata, among(adata, [pair for pair in sizes.index if pair[1] == kind]))


def tiny_batches(adata, rng):
    """Split off samples of 2, 3, 5 and 10 cells, and score the other cells."""
    batch = adata.obs["batch"].to_numpy(object).copy()
    for size in (2, 3, 5, 10):
        donor = np.flatnonzero(batch == rng.choice(adata.obs["batch"].to_numpy()))
        batch[rng.permutation(donor)[:size]] = f"{size} cells"
    large = batch == adata.obs["batch"].to_numpy(object)
    yield Study.of(adata, score=lambda z, obs: usual_scores(z[large], obs[large]), batch=batch)


def private_type(adata, rng):
    """Leave the second, and then the third commonest type in one batch only."""
    for kind in adata.obs["cell_type"].value_counts().index[1:3]:

        def own_type(points, obs, kind=kind):
            is_own = (obs["cell_type"] == kind).to_numpy(bool)
            neighbors = nearest_neighbors(points, 15, cells=is_own)[is_own]
            return {"own type": is_own[neighbors].mean()}

        elsewhere = [pair for pair in counts(adata).index if pair[1] == kind][1:]
        yield Study.of(adata, ~among(adata, elsewhere), own_type)


def condition_scores(points, obs):
    group = codes(obs["group"])
    within = usual_scores(points, obs.assign(cell_type=obs["cell_type"] + obs["group"]))
    is_same = group == group[nearest_neighbors(points, 15, apart=codes(obs["donor"]))].T
    condition = pd.Series(is_same.mean(axis=0)).groupby(group).mean().mean()
    return usual_scores(points, obs) | {"mixing": within["mixing"], "condition": condition}


def real_condition(adata, rng):
    if "condition" in adata.obs:
        yield Study.of(adata, score=condition_scores, group=adata.obs["condition"])


def idle_condition(adata, rng):
    """Put the donors of one condition into two groups at random."""
    for condition in np.unique(adata.obs.get("condition", [])):
        kept = adata.obs["condition"] == condition
        donors = rng.permutation(np.unique(adata.obs["donor"][kept]))
        group = adata.obs["donor"].isin(donors[: len(donors) // 2]).astype(str)
        yield Study.of(adata, kept, condition_scores, group=group)


# Each design's scores, and whether it is also fitted with a guide.
DESIGNS = {
    as_given: (THREE, True),
    no_effect: (("neighbours kept",), False),
    uneven: (THREE, True),
    sorted_types: (("purity",), True),
    replicates: (THREE, True),
    one_type: (("mixing",), True),
    tiny_batches: (("mixing",), False),
    private_type: (("own type",), False),
    real_condition: (("mixing", "purity", "condition"), False),
    idle_condition: (("condition",), False),
}


def fitted(adata, **options):
    if "group" in adata.obs and options.get("integrate"):
        options["condition_key"] = "group"
    return spc.tl.stable_pca(adata, "batch", K, copy=True, **options).obsm["X_stablepca"]


def with_rough_guide(adata, rng):
    """Give one cell in twenty another's label, and take the label from a third."""
    labels = adata.obs["cell_type"].to_numpy(object)
    labels = np.where(rng.random(len(labels)) < 1 / 20, rng.permutation(labels), labels)
    return Study.of(adata, guide=np.where(rng.random(len(labels)) < 1 / 3, None, labels)).cells


def neighbours_kept(points, before):
    first, second = (nearest_neighbors(each, 30) for each in (points, before))
    return {"neighbours kept": np.mean(list(map(np.isin, first, second)))}


def measured(study, is_guided, rng):
    adata = study.cells
    pca = sc.pp.pca(adata.X, K)
    found = {
        "PCA": pca,
        "Harmony": harmonypy_on(pca, adata.obs),
        "Integrated fit": fitted(adata, integrate=True),
    }
    if is_guided:
        guided = with_rough_guide(adata, rng)
        found["With a guide"] = fitted(guided, integrate=True, guide_key="guide")
    if study.score is None:
        before = {"Integrated fit": fitted(adata)}
        return {name: neighbours_kept(each, before.get(name, pca)) for name, each in found.items()}
    return {name: study.score(each, adata.obs) for name, each in found.items()}


def in_cells(table, names):
    means = table.groupby("method", sort=False)[list(names)].mean()
    return {method: " / ".join(f"{x:.2f}" for x in row) for method, row in means.iterrows()}


def main(chosen):
    rows = []
    for design, (names, is_guided) in DESIGNS.items():
        if chosen and design.__name__ not in chosen:
            continue
        rng = np.random.default_rng(0)
        table = pd.DataFrame(
            {"set": name, "method": method, **found}
            for name in ALL_SETS
            for study in design(prepared(name), rng)
            for method, found in measured(study, is_guided, rng).items()
        )
        if design is as_given:
            print_table(
                [{"Set": name, **in_cells(own, names)} for name, own in table.groupby("set")]
            )
        rows.append(
            {"Design": design.__name__, "Scores": " / ".join(names)} | in_cells(table, names)
        )
    print_table(rows)


if __name__ == "__main__":
    main(sys.argv[1:])
