"""A stored fit as a summary, and that summary in words."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from .._report import printable

_CERTIFICATE = ("value", "upper_bound", "gap", "tau", "eigengap", "converged", "n_iter")


def fit_summary(uns: Mapping[str, Any]) -> dict[str, Any]:
    """Pick what `--json` tells of a fit."""
    params, explained = uns["params"], uns["batch_variance"].sum(axis=1)
    rows = zip(uns["batches"], uns["n_cells"], uns["weights"], explained, strict=True)
    return {
        "n_cells": uns["n_cells"].sum(),
        "n_genes": len(uns["genes"]),
        **{name: params[name] for name in ("n_comps", "objective", "solver", "shrinkage")},
        **{name: uns[name] for name in _CERTIFICATE},
        "batches": [
            dict(zip(("batch", "n_cells", "weight", "explained_variance"), row, strict=True))
            for row in rows
        ],
    }


def batch_table(batches: list[dict[str, Any]], formats: Mapping[str, str]) -> str:
    """Lay out each batch's label, size and the fields in `formats`."""
    formats = {"n_cells": ",", **formats}
    header = [name.removeprefix("n_").replace("_", " ").replace("pca", "PCA") for name in formats]
    rows = [["batch", *header]] + [
        [printable(each["batch"]), *(format(each[name], spec) for name, spec in formats.items())]
        for each in batches
    ]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join([label.ljust(widths[0]), *map(str.rjust, cells, widths[1:])])
        for label, *cells in rows
    )


def certificate(summary: Mapping[str, Any]) -> str:
    """Say how near to optimal the fit is."""
    return (
        "{n_comps} components of {n_genes:,} genes, shrinkage {shrinkage:g}, "
        "{n_iter} iterations of {solver}\n"
        "The fit scores {value:.6g}, and none can score above {upper_bound:.6g} "
        "(gap {gap:.1e}, tau {tau:.1e})"
    ).format_map(summary)
