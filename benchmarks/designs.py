"""Study designs that are cut from the real sets, under PCA, Harmony and integrated fits.

python designs.py [DESIGN ...]    by default all; README.md, beside this file, describes them
"""

import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, wraps

import anndata as ad
import numpy as np
import pandas as pd
import scanpy as sc
from common import ALL_SETS, harmonypy_on, labelled_rows, print_table, read_counts, scaled_pca
from scipy import sparse

import stablepca as spc
from stablepca._cells.neighbors import nearest_neighbors
from stablepca.scoring import scores
from stablepca.scoring.splits import least_joined

K, MOST_CELLS = 50, 4000
BLOOD_SETS = ("covid_liu", "kang_ctrl_8donors", "pbmc_10studies")
THREE = ("mixing", "purity", "transfer")


@cache
def prepared(name, most_cells=MOST_CELLS):
    """Choose 2,000 genes by batch, as the command does, unless the set is logged already."""
    adata = read_counts(name)
    if adata.uns.get("values") != "lognorm":
        # Some sets were cut to few genes, and would lose most cells to the usual `min_genes`.
        spc.pp.recipe(adata, min(2000, adata.n_vars), min_genes=1, batch_key="batch", subset=True)
    adata = adata[labelled_rows(adata, most_cells)]
    counts = {"counts": adata.layers["counts"].copy()} if "counts" in adata.layers else {}
    return ad.AnnData(adata.X.copy(), adata.obs.astype(str), uns={"name": name}, layers=counts)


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


def few_cells(adata, rng):
    """Keep sixty cells of each of the two largest batches."""
    largest = adata.obs[adata.obs["batch"].isin(adata.obs["batch"].value_counts().index[:2])]
    kept = largest.groupby("batch").sample(60, random_state=rng).index
    yield Study.of(adata, adata.obs_names.isin(kept))


def screen(adata, rng, within=("batch",)):
    """Deal each batch into samples of twenty cells. The scores are those of the whole batches."""
    groups = adata.obs.iloc[rng.permutation(adata.n_obs)].groupby(list(within))
    samples = groups.ngroup().astype(str) + "/" + (groups.cumcount() // 20).astype(str)
    yield Study.of(adata, score=lambda z, _: usual_scores(z, adata.obs), batch=samples)


def sorted_screen(adata, rng):
    yield from screen(adata, rng, ("batch", "cell_type"))


def close_types(adata, rng):
    """Simulate, once, large batches that differ only in their shares of four overlapping types."""
    if adata.uns["name"] == ALL_SETS[0]:
        batch = np.repeat(range(3), 4000)
        kind = np.where(rng.random(len(batch)) < 0.5, batch, rng.integers(4, size=len(batch)))
        values = rng.normal(0, 0.3, (4, 80))[kind] + rng.normal(size=(len(batch), 80))
        obs = pd.DataFrame({"batch": batch.astype(str)}).rename(index=str)
        yield Study(ad.AnnData(sparse.csr_matrix(values), obs), None)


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


def joined(points, obs):
    """Score each type of 100 cells or more by its worst group of batches, among 15 neighbours."""
    types = codes(obs["cell_type"])
    found = least_joined(nearest_neighbors(points, 15), codes(obs["batch"]), types)
    return {"least joined": np.nanmin(found[np.bincount(types) >= 100])}


def strong_response(adata, rng):
    """Mix the blood of one, two or all donors with and without interferon."""
    if adata.uns["name"] == "kang_stim_4donors":
        donors = np.unique(adata.obs["donor"])
        for kept in donors[:1], donors[1:3], donors:
            yield Study.of(adata, adata.obs["donor"].isin(kept), joined)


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


def recounted(adata, efficiency, rng):
    """Thin the counts by each cell's chance to capture each gene, and normalise them again."""
    kept = rng.binomial(adata.layers["counts"].toarray().round().astype(int), efficiency.clip(0, 1))
    values = np.log1p(1e4 * kept / np.maximum(kept.sum(axis=1, keepdims=True), 1))
    return ad.AnnData(sparse.csr_matrix(values, dtype=np.float32), adata.obs)


def efficiencies(groups, n_genes, spread, rng):
    return rng.lognormal(-spread, spread, (groups.max() + 1, n_genes))[groups]


def droplet_counts(design):
    """Apply a design only to the blood samples whose counts are there to be thinned."""

    @wraps(design)
    def on_some(adata, rng):
        if adata.uns["name"] in BLOOD_SETS:
            yield design(adata, rng)

    return on_some


@droplet_counts
def tumours(adata, rng):
    """Give the second commonest type a profile of its own in each of the five largest batches."""
    adata = adata[adata.obs["batch"].isin(adata.obs["batch"].value_counts().index[:5])]
    is_own = (adata.obs["cell_type"] == adata.obs["cell_type"].value_counts().index[1]).to_numpy()
    batches = codes(adata.obs["batch"])

    def own_patient(points, obs):
        neighbors = nearest_neighbors(points, 15, cells=is_own)[is_own]
        return {"own patient": np.mean(batches[neighbors] == batches[is_own, None])}

    own = np.where(is_own[:, None], efficiencies(batches, adata.n_vars, 0.8, rng), np.exp(-0.8))
    return Study(recounted(adata, own, rng), own_patient)


@droplet_counts
def large_shift(adata, rng):
    """Let the four largest batches capture each gene very differently."""
    adata = adata[adata.obs["batch"].isin(adata.obs["batch"].value_counts().index[:4])]
    capture = efficiencies(codes(adata.obs["batch"]), adata.n_vars, 1.2, rng)
    return Study(recounted(adata, capture, rng))


@droplet_counts
def many_batches(adata, rng):
    """Deal the cells into batches of about twenty, each with a batch effect."""
    batches = rng.integers(adata.n_obs // 20, size=adata.n_obs)
    cells = recounted(adata, efficiencies(batches, adata.n_vars, 0.5, rng), rng)
    return Study.of(cells, batch=batches.astype(str))


@droplet_counts
def time_course(adata, rng):
    """Let the commonest type change its profile over five days, with a weak batch effect."""
    days = np.repeat(range(5), 400)
    age = rng.normal(days, 0.5).clip(0, 4)
    one = adata[adata.obs["cell_type"] == adata.obs["cell_type"].mode()[0]]
    states = rng.normal(0, 0.5, (5, adata.n_vars)).cumsum(axis=0)
    path = np.exp(np.maximum(1 - abs(age[:, None] - range(5)), 0) @ states)
    rates = one.layers["counts"].mean(axis=0).A1 * path * efficiencies(days, adata.n_vars, 0.1, rng)
    obs = pd.DataFrame({"batch": days.astype(str)}).rename(index=str)
    cells = ad.AnnData(obs=obs, layers={"counts": sparse.csr_matrix(rng.poisson(rates))})

    def order(points, obs):
        errors = age[nearest_neighbors(points, 15)].mean(axis=1) - age
        return {"order": 1 - np.mean(errors**2) / age.var()}

    return Study(recounted(cells, np.ones(1), rng), order)


@droplet_counts
def libraries(adata, rng):
    """Pool the batches, and deal the cells into eight libraries with effects of their own."""
    library = rng.integers(8, size=adata.n_obs)

    def both(points, obs):
        of_libraries = usual_scores(points, obs.assign(batch=library))["mixing"]
        return usual_scores(points, obs) | {"mixing of libraries": of_libraries}

    cells = recounted(adata, efficiencies(library, adata.n_vars, 0.6, rng), rng)
    return Study.of(cells, score=both, covariate=library.astype(str))


@droplet_counts
def damage(adata, rng):
    """Let a measured degree of damage, which is higher in some types, change each gene's counts."""
    own, kinds = rng.normal(size=adata.n_obs), codes(adata.obs["cell_type"])
    degree = own + rng.normal(size=kinds.max() + 1)[kinds]

    def left(points, obs):
        nearby = own[nearest_neighbors(points, 15)].mean(axis=1)
        return usual_scores(points, obs) | {"damage left": np.corrcoef(nearby, own)[0, 1] ** 2}

    capture = np.exp(np.outer(degree, rng.normal(0, 0.5, adata.n_vars)) - 0.5)
    return Study.of(recounted(adata, capture, rng), score=left, covariate=degree)


# Each design's scores, and whether it is also fitted with a guide.
DESIGNS = {
    as_given: (THREE, True),
    no_effect: (("neighbours kept",), False),
    uneven: (THREE, True),
    sorted_types: (("purity",), True),
    replicates: (THREE, True),
    one_type: (("mixing",), True),
    tiny_batches: (("mixing",), False),
    few_cells: (("mixing",), False),
    screen: (THREE, False),
    sorted_screen: (THREE, False),
    close_types: (("neighbours kept",), False),
    private_type: (("own type",), False),
    strong_response: (("least joined",), False),
    real_condition: (("mixing", "purity", "condition"), False),
    idle_condition: (("condition",), False),
    tumours: (("own patient",), False),
    large_shift: (("mixing", "purity"), False),
    many_batches: (("mixing", "purity"), False),
    time_course: (("order",), False),
    libraries: (("mixing", "mixing of libraries", "purity"), False),
    damage: (("mixing", "damage left", "purity"), False),
}


def fitted(adata, **options):
    if "group" in adata.obs and options.get("integrate"):
        options["condition_key"] = "group"
    if "covariate" in adata.obs and options.get("integrate"):
        options["covariate_keys"] = "covariate"
    return spc.tl.stable_pca(adata, "batch", K, copy=True, **options).obsm["X_stablepca"]


def with_rough_guide(adata, rng):
    """Give one cell in twenty another's label, and take the label from a third."""
    labels = adata.obs["cell_type"].to_numpy(object)
    labels = np.where(rng.random(len(labels)) < 1 / 20, rng.permutation(labels), labels)
    return Study.of(adata, guide=np.where(rng.random(len(labels)) < 1 / 3, None, labels)).cells


def neighbours_kept(points, before):
    first, second = (nearest_neighbors(each, 30) for each in (points, before))
    return {"neighbours kept": np.mean(list(map(np.isin, first, second)))}


def embeddings(adata):
    pca = sc.pp.pca(adata.X, K)
    return {
        "PCA": pca,
        "Harmony": harmonypy_on(pca, adata.obs),
        "Harmony, scaled": harmonypy_on(scaled_pca(adata, K), adata.obs),
        "Linear map": fitted(adata, integrate=True, align=False),
        "Integrated fit": fitted(adata, integrate=True),
    }


def measured(study, is_guided, rng):
    adata, found = study.cells, embeddings(study.cells)
    if is_guided:
        guided = with_rough_guide(adata, rng)
        found["With a guide"] = fitted(guided, integrate=True, guide_key="guide")
    if study.score is None:
        as_one = fitted(Study.of(adata, batch="all").cells, integrate=True)
        before = [found["PCA"], found["PCA"], scaled_pca(adata, K), as_one, as_one]
        return dict(zip(found, map(neighbours_kept, found.values(), before), strict=True))
    return {name: study.score(each, adata.obs) for name, each in found.items()}


def in_cells(table, names):
    means = table.groupby("method", sort=False)[list(names)].mean()
    return {method: " / ".join(f"{x:.3f}" for x in row) for method, row in means.iterrows()}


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
        rows.append(
            {"Design": design.__name__, "Scores": " / ".join(names)} | in_cells(table, names)
        )
    print_table(rows)


if __name__ == "__main__":
    main(sys.argv[1:])
