"""`order="worst_case"`: what the first k of 50 components reach of the optimum, and its cost."""

from functools import partial

from common import ALL_SETS, log_normalised, median_seconds, print_sets, with_variable_genes

import stablepca as spc

LEADING = (5, 10, 20, 30)


def measure(name):
    adata = with_variable_genes(log_normalised(name))

    def fit(k, order="variance"):
        spc.tl.stable_pca(adata, "batch", k, order=order)
        return adata.uns["stablepca"]

    optima, row = [fit(k)["upper_bound"] for k in LEADING], {}
    for order in ("variance", "worst_case"):
        worst = fit(50, order)["batch_variance"].cumsum(axis=1).min(axis=0)
        row[order] = [worst[k - 1] / optimum for k, optimum in zip(LEADING, optima, strict=True)]
    took = median_seconds({order: partial(fit, 50, order) for order in row})
    return row | {"Seconds more": [took["worst_case"] - took["variance"]]}


if __name__ == "__main__":
    print_sets(measure, ALL_SETS)
