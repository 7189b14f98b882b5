"""What each safeguard of the batch filter does, on the designs of `designs.py`.

python gates.py [N_SEEDS [GATE ...] [DESIGN ...]]    by default three seeds and all, in ten minutes

The filter is learnt from the first 200 principal components, and followed by a weighed PCA. A
seed shuffles the cells, which changes every clustering.
"""

import sys
from concurrent.futures import ProcessPoolExecutor
from contextlib import nullcontext
from functools import partial
from multiprocessing import get_context
from unittest.mock import patch

import numpy as np
import pandas as pd
from common import ALL_SETS, print_table
from designs import DESIGNS, K, codes, neighbours_kept, prepared
from sklearn.decomposition import PCA
from threadpoolctl import threadpool_limits

from stablepca._cells.design import design_of
from stablepca.integration import batch_effect, counterparts, matches, offsets, regression
from stablepca.integration.filter import wiener_filter
from stablepca.integration.noise import component_weights

MOST_CELLS = 3000
# The score of a design counts as changed beyond this, and beyond twice its spread over the seeds.
LEAST_CHANGE = 0.005


def trust_all(study, _):
    return study.compared.any(axis=1)[study.batches] * 1.0


def no_offsets(points, *_):
    return points


def no_effect(study, _):
    return 0 * study.within


# What to replace, and by what.
GATES = {
    "Nothing": None,
    "Kinship": (counterparts, "_LEAST_KINSHIP", (0, 0.6)),
    "Kinship about the batches' means": (counterparts, "_LEAST_KINSHIP", (0.8, np.inf)),
    "Pools": (counterparts, "_SMALL_BATCH", 0),
    "No pools of sorted samples": (counterparts, "_LEAST_PATTERN_WITHIN", 0),
    "Overlap": (matches, "_OVERLAP", 0),
    "Three cuts": (counterparts, "_N_CUTS", 1),
    "Trust": (counterparts.Study, "trust", trust_all),
    "Lift": (counterparts, "_LIFT", 0),
    "Distrust of long matches": (matches, "_LONG", np.inf),
    "Belief in a shift that points the usual way": (matches, "_SAME_WAY", np.inf),
    "A first B from the matches": (counterparts.Study, "matched_effect", no_effect),
    "Offsets": (batch_effect, "without_offsets", no_offsets),
    "No offsets along a batch's own variation": (offsets, "_MOST_VARIATION_ALONG", np.inf),
    "The pattern that is kept": (counterparts, "_LEAST_PATTERN_KEPT", 0),
    "Fewer clusters for few cells": (batch_effect, "_FULL_CELLS", 1),
    "Evidence": (batch_effect, "LEAST_EVIDENCE", 0),
    "Leakage": (regression, "_LEAKAGE", 0),
}


def filtered(points, obs, seed):
    order = np.random.default_rng(seed).permutation(len(points))
    obs = obs.iloc[order]
    conditions, covariates = ({n: obs[n]} if n in obs else {} for n in ("group", "covariate"))
    design = design_of(conditions, {}, covariates)
    cells = points[order]
    effect = batch_effect.find_batch_effect(cells, cells, codes(obs["batch"]), design)
    directions, factors = wiener_filter(effect.scatter, points.var(axis=0, dtype=float), 1)
    return weighed_pca(points + (points @ directions * (factors - 1)) @ directions.T)


def weighed_pca(points):
    found = PCA(K, svd_solver="covariance_eigh").fit_transform(points)
    weights = component_weights(found.var(axis=0), points)
    return found if weights is None else found * weights


def scores_of(n_seeds, gates, designs, name):
    rows = []
    for design in designs:
        for study in design(prepared(name, MOST_CELLS), np.random.default_rng(0)):
            values, obs = study.cells.X.toarray(), study.cells.obs
            values /= np.sqrt(values.var(axis=0) + values.var(axis=0).mean())
            points = PCA(min(200, len(values) - 1, values.shape[1]), random_state=0).fit_transform(
                values
            )
            points /= np.sqrt(values.var(axis=0).mean())
            plain = weighed_pca(points)
            score = study.score or (lambda z, _, plain=plain: neighbours_kept(z, plain))
            for gate in ["Nothing", *gates]:
                change = GATES[gate]
                with patch.object(*change) if change else nullcontext(), threadpool_limits(1):
                    found = [score(filtered(points, obs, seed), obs) for seed in range(n_seeds)]
                rows += [
                    (gate, seed, f"{design.__name__}: {each}", own[each])
                    for seed, own in enumerate(found)
                    for each in DESIGNS[design][0]
                ]
    return pd.DataFrame(rows, columns=["gate", "seed", "score", "value"])


def main(n_seeds=3, *chosen):
    gates = [each for each in GATES if each in chosen] or list(GATES)[1:]
    designs = [each for each in DESIGNS if each.__name__ in chosen] or list(DESIGNS)
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        table = pd.concat(pool.map(partial(scores_of, int(n_seeds), gates, designs), ALL_SETS))
    means = table.pivot_table("value", ["gate", "seed"], "score", sort=False)
    usual, rows = means.loc["Nothing"], []
    for gate in gates:
        change = (means.loc[gate] - usual).mean()
        change = change[change.abs() > np.maximum(2 * usual.std(), LEAST_CHANGE)]
        text = "; ".join(f"{score} {each:+.3f}" for score, each in change.items())
        rows.append({"Switched off": gate, "What changes by more than with a seed": text})
    print_table(rows)


if __name__ == "__main__":
    main(*sys.argv[1:])
