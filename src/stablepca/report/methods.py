"""A paragraph of methods to paste into a paper. It says only what the stored records show."""

from __future__ import annotations

import platform
from collections.abc import Iterable, Iterator, Mapping
from importlib.metadata import version

from anndata import AnnData

from .. import __version__
from .._checks import counted, listing
from .._store.fits import Embedded, StoredFit, transferred_keys
from .._store.formats import Transfer
from ..statistics.conditions import Comparison
from ..statistics.moderated import SIGNIFICANCE
from .clusters import leiden_records
from .page import Code, Fold, Section

_PACKAGES = ("scanpy", "anndata", "igraph", "numpy", "scipy", "pandas", "scikit-learn", "numba")


def methods_section(
    sentences: Iterable[str], comparison: Comparison | None, calls: list[str]
) -> Section:
    """End the `sentences` with the test and the versions, and fold away the `calls`."""
    versions = ", ".join(f"{name} {version(name)}" for name in _PACKAGES)
    software = (
        f"The analysis used stablepca {__version__} in Python {platform.python_version()}, with "
        f"{versions}."
    )
    test = _test(comparison) if comparison and any(comparison.tests) else ()
    paragraph = " ".join([*sentences, *test, software])
    note = "These calls are rebuilt from the stored options. Prepare the cells as before."
    repeat = Fold("To repeat it", [note, Code(["import stablepca as spc", "", *calls])])
    return Section("Methods", [paragraph, repeat])


def of_fit(fit: StoredFit) -> Iterator[str]:
    """Say how the cells were prepared and embedded."""
    params = fit.params
    if fit.dropped:
        yield (
            f"Cells with fewer than {fit.dropped.min_genes:,} detected genes were removed "
            f"({fit.dropped.n_dropped:,} of {fit.dropped.n_cells:,})."
        )
    if fit.recipe:
        yield f"Counts were normalised to {fit.recipe.target_sum:,.0f} per cell and logged."
    kind = "highly variable gene" if params.mask_var == "highly_variable" else fit.noun
    method = "StablePCA (Wang et al. 2025, arXiv:2505.00940)"
    if fit.integration is not None:
        method = f"the integration of stablepca, which builds on {method}"
    elif params.objective != "stable":
        method = f"the objective {params.objective!r} of {method}"
    yield (
        f"{counted(fit.n_cells.sum(), 'cell')} in {counted(len(fit.batches), 'batch')} "
        f"({listing(params.batch_columns)}) were embedded in {params.n_comps} components of "
        f"{counted(len(fit.genes), kind)} with {method}."
    )
    if fit.has_filter:
        aligned = ", and the batches were then aligned type by type" if params.align else ""
        yield (
            "The batch effect was estimated from similar cells of different batches, and damped "
            f"before the components were found{aligned}."
        )
    for role, names in (
        ("Differences were kept between the conditions of", params.condition_columns),
        ("Further effects were removed for", params.covariate_keys),
        ("The integration was guided by the labels in", params.guide_key and [params.guide_key]),
    ):
        if names:
            yield f"{role} {listing(names)}."


def of_clusters(cells: Embedded, cluster_key: str) -> Iterator[str]:
    """Say how `tl.leiden` clustered this embedding, if it did, and how the markers were found."""
    if record := leiden_records(cells).get(cluster_key):
        yield (
            "The cells were clustered on their 15 nearest neighbours with the Leiden algorithm "
            f"(Traag et al. 2019), at resolution {record['params']['resolution']:g}."
        )
    if transferred_keys(cells.adata):
        yield "Labels were transferred from a reference, and each cluster's commonest was noted."
    yield (
        "Marker genes were ranked by the share of a cluster's cells in which they were detected, "
        "less the mean of that share in the other clusters."
    )


def of_query(adata: AnnData, transfers: Mapping[str, Transfer]) -> Iterator[str]:
    """Say how a query was mapped and labelled."""
    yield f"{counted(adata.n_obs, 'cell')} were projected onto a reference with stablepca."
    for name, each in transfers.items():
        if each.min_confidence is not None:
            yield (
                f"The reference's labels in {each.label_key or name!r} were transferred by a "
                f"classifier, and accepted from a confidence of {each.min_confidence:g}."
            )


def _test(comparison: Comparison) -> Iterator[str]:
    plan = comparison.plan
    covariates = list(dict.fromkeys(name for each in plan.contrasts for name in each.covariates))
    is_paired = any((each.per_donor > 1).any() for each in plan.contrasts)
    yield (
        f"Conditions were compared within each group of {comparison.groupby!r} on pseudobulk of "
        f"the uncorrected counts, with {plan.donor_key!r} as the replicates"
        f"{', paired where they had both conditions' * is_paired}"
        f"{f', adjusting for {listing(covariates)}' * bool(covariates)}, by moderated t-tests "
        "after limma-voom (Law et al. 2014). Each group's share of the cells was tested in the "
        "same design, for a change of more than 10% in its odds. False discovery rates "
        f"(Benjamini–Hochberg) below {SIGNIFICANCE} were called significant."
    )
