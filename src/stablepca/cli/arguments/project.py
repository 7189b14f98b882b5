"""The arguments of `stablepca project`."""

from __future__ import annotations

from argparse import ArgumentParser, BooleanOptionalAction
from pathlib import Path
from typing import get_args

from ..._types import MissingGenes
from .shared import COLUMNS, PATH, add_matrix


def add_project(parser: ArgumentParser) -> None:
    """Add the command's own arguments."""
    add = parser.add_argument
    add("query", type=Path, help="the new cells, as h5ad or zarr")
    add("reference", type=Path, help="an h5ad or zarr that holds a fit")
    add("-o", "--output", **PATH, required=True, help="the .h5ad or .zarr to write")
    add("--key", help="the fit's --key-added")
    add("--label-key", **COLUMNS, help="the reference's labels to transfer; can be repeated")
    add(
        "--min-confidence",
        type=float,
        metavar="NUMBER",
        help='call a cell "Unknown" below this confidence, from 0 to 1 (default: 0.5)',
    )
    add("--cluster-key", metavar="COLUMN", help="the query's clusters, to give each one label")
    add("--probabilities", action="store_true", help="also store every label's probability")
    add("--csv", **PATH, help="also write each cell's labels to this .csv or .tsv")
    add("--umap", action="store_true", help="draw the cells on the reference's UMAP, as a .png")
    add("--plot", **PATH, help="do so, and name the .png, .pdf or .svg")
    add("-b", "--batch-key", **COLUMNS, help="the query's batches (default: as in the fit)")
    add(
        "--align",
        action=BooleanOptionalAction,
        help="remove each new batch's own shift (default: for an integrated fit)",
    )
    add_matrix(parser)
    add(
        "--recipe",
        action=BooleanOptionalAction,
        help="normalise the query's counts as the reference's were (default: if it holds counts, "
        "and the recipe made the reference)",
    )
    add("--gene-symbols", metavar="COLUMN", help="the var column of names to match genes by")
    add(
        "--missing-genes",
        choices=get_args(MissingGenes),
        help="refuse a query that lacks fitted genes (default), or take them at their mean",
    )
