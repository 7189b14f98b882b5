"""The arguments. One that is left out is `None`, so that the library's default applies."""

from __future__ import annotations

from argparse import ArgumentParser, ArgumentTypeError, BooleanOptionalAction, Namespace
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NoReturn, get_args

from .. import __version__
from .._report import printable
from .._types import Centering, Method, MissingGenes, Objective, SolverName

RECIPE_OPTIONS = ("n_top_genes", "min_genes", "min_cells", "target_sum")
_OBJECTIVES, _CENTERS, _SOLVERS = map(get_args, (Objective, Centering, SolverName))


class _Parser(ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"stablepca: error: {printable(message)}. See `{self.prog} --help`.\n")


def given(args: Namespace, names: Iterable[str]) -> dict[str, Any]:
    """Return those of the options that the user set."""
    return {name: value for name in names if (value := getattr(args, name, None)) is not None}


def parse(argv: Sequence[str] | None) -> Namespace:
    """Parse the command line, or exit with one line that says what is wrong with it."""
    parser = _Parser(
        prog="stablepca",
        description="PCA for the worst batch, on h5ad and zarr files.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"stablepca {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, add_arguments, purpose in (
        ("fit", _fit, "Write a copy of the input with the fit added."),
        ("evaluate", _evaluate, "Compare methods on held-out batches, in a table and a boxplot."),
        ("project", _project, "Write a copy of new cells with their embedding under a fit."),
        ("demo", _demo, "Fit 700 blood cells, compare with PCA, and save a UMAP. Works offline."),
    ):
        command = commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
        add_arguments(command)
        _common(command)

    args, unknown = parser.parse_known_args(argv)
    command = commands.choices[args.command]
    if unknown:  # argparse would point to the help that lists no options
        command.error(f"unrecognized arguments: {' '.join(unknown)}")
    if args.command in {"fit", "evaluate"}:
        if not args.recipe and (names := given(args, RECIPE_OPTIONS)):
            command.error(f"--{next(iter(names)).replace('_', '-')} needs --recipe")
        if args.prior is not None:
            args.prior = _prior(args.prior, command)
    return args


def _fit(parser: ArgumentParser) -> None:
    _cells(parser, "the .h5ad or .zarr to write")
    add = parser.add_argument
    add("-k", "--n-comps", type=int, metavar="K", help="components (default: 50)")
    add("--objective", choices=_OBJECTIVES, help="pooled is ordinary PCA (default: stable)")
    add("--key-added", metavar="KEY", help="store the fit under this key of obsm, varm and uns")
    add("--dtype", choices=("float32", "float64"), help="of the embedding (default: float32)")
    _genes(parser)
    _method(parser)


def _evaluate(parser: ArgumentParser) -> None:
    _cells(parser, "the .csv or .tsv table to write")
    add = parser.add_argument
    add("--plot", type=Path, metavar="PATH", help=".png, .pdf or .svg (default: the table's .png)")
    add("-k", "--n-comps", type=int, nargs="+", metavar="K", help="components (default: 50)")
    add(
        "--methods",
        nargs="+",
        choices=get_args(Method),
        help="pooled is PCA, and auto is stable with --shrinkage auto (default: all but auto)",
    )
    add = parser.add_argument_group("splits").add_argument
    add("--n-splits", type=int, metavar="N", help="random splits of the batches (default: 200)")
    add("--n-train", type=int, metavar="N", help="training batches (default: two thirds)")
    add("--test-batches", nargs="+", metavar="LABEL", help="hold these out, in one split")
    add("--holdout", type=float, metavar="SHARE", help="of each batch's cells (default: 0.2)")
    add("--seed", type=_seed, dest="rng", metavar="N", help="of the splits (default: 0)")
    add("--n-jobs", type=int, metavar="N", help="threads (default: all cores)")
    _genes(parser)
    _method(parser)


def _project(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("query", type=Path, help="the new cells, as h5ad or zarr")
    add("reference", type=Path, help="an h5ad or zarr that holds a fit")
    add("-o", "--output", type=Path, required=True, metavar="PATH", help=".h5ad or .zarr to write")
    add("--key", help="the fit's --key-added")
    add(
        "-b",
        "--batch-key",
        action="append",
        metavar="COLUMN",
        help="the query's batches, for a fit with --center batch",
    )
    add("--layer", metavar="NAME", help="read this layer of the query in place of X")
    add(
        "--missing-genes",
        choices=get_args(MissingGenes),
        help="refuse a query that lacks fitted genes (default), or take them at their mean",
    )
    add(
        "--recipe",
        action=BooleanOptionalAction,
        help="the query holds raw counts (default: if the fit was made with --recipe)",
    )


def _demo(parser: ArgumentParser) -> None:
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        metavar="PATH",
        help=".png, .pdf or .svg (default: stablepca_demo.png, or the next free name)",
    )


def _cells(parser: ArgumentParser, output: str) -> None:
    add = parser.add_argument
    add("input", type=Path, help="an h5ad file or a zarr directory")
    add(
        "-b",
        "--batch-key",
        action="append",
        required=True,
        metavar="COLUMN",
        help="the obs column of batch labels; repeat to cross columns",
    )
    add("-o", "--output", type=Path, required=True, metavar="PATH", help=output)
    add("--layer", metavar="NAME", help="read this layer in place of X")


def _genes(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("genes and preprocessing")
    add = group.add_mutually_exclusive_group().add_argument
    add("--mask-var", metavar="COLUMN", help="genes to fit (default: highly_variable, if present)")
    add("--all-genes", action="store_true", help="ignore highly_variable")
    add("--recipe", action="store_true", help="start from raw counts, as the paper does")
    add = group.add_argument
    add("--n-top-genes", type=int, metavar="N", help="variable genes to fit (default: 1000)")
    add("--min-genes", type=int, metavar="N", help="detected in a fitted cell (default: 200)")
    add("--min-cells", type=int, metavar="N", help="in which a gene is detected (default: 3)")
    add("--target-sum", type=float, metavar="N", help="normalised cell total (default: 10000)")


def _method(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("method").add_argument
    add("--center", choices=_CENTERS, help="mean to subtract (default: global)")
    add("--scale", action="store_true", help="give each gene unit variance")
    add("--normalize", action="store_true", help="compare the batches' shares of variance")
    add("--shrinkage", type=_shrinkage, metavar="S", help="0 (default) to 1 (PCA), or auto")
    add("--radius", type=float, metavar="R", help="keep the weights this near the prior")
    add(
        "--prior",
        action="append",
        metavar="LABEL=WEIGHT",
        help="repeat for each batch, or give 'uniform' (default: the shares of the cells)",
    )
    add("--solver", choices=_SOLVERS, help="newton is often faster (default: mirror_prox)")
    add("--tol", type=float, metavar="GAP", help="the duality gap to stop at (default: 1e-4)")
    add("--max-iter", type=int, metavar="N", help="the most solver iterations")


def _common(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("output").add_argument
    add("--overwrite", action="store_true", help="replace an existing output or stored result")
    add("--json", action="store_true", help="put a JSON summary, and nothing else, on stdout")
    add("--traceback", action="store_true", help="show where an error came from")


def _seed(text: str) -> int:
    if not text.isdecimal():
        raise ArgumentTypeError(f"{text!r} is not a whole number of at least 0")
    return int(text)


def _shrinkage(text: str) -> float | str:
    try:
        return text if text == "auto" else float(text)
    except ValueError:
        raise ArgumentTypeError(f"{text!r} is neither a number from 0 to 1 nor 'auto'") from None


def _prior(items: list[str], parser: ArgumentParser) -> dict[str, float] | str:
    if items == ["uniform"]:
        return "uniform"
    prior = {}
    for item in items:
        try:
            label, weight = item.rsplit("=", 1)
            prior[label] = float(weight)
        except ValueError:
            parser.error(f"--prior takes LABEL=WEIGHT, or 'uniform' alone, not {item!r}")
    if len(prior) < len(items):
        parser.error("--prior names a batch twice")
    return prior
