"""The arguments. One that is left out is `None`, so that the library's default applies."""

from __future__ import annotations

import math
from argparse import ArgumentParser, ArgumentTypeError, BooleanOptionalAction, Namespace
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NoReturn, get_args

from .. import __version__
from .._messages import printable
from .._types import Centering, Method, MissingGenes, Objective, Order, SolverName

RECIPE_OPTIONS = ("n_top_genes", "min_genes", "min_cells", "target_sum", "genes_by_batch")
DESIGN_OPTIONS = ("sample_key", "condition_key", "covariate_keys", "control")
_SAMPLES = (
    "an h5ad or zarr, a 10x folder or .h5, or a .csv or .tsv sheet of such samples with the "
    "columns sample and path"
)
_PATH: dict[str, Any] = {"type": Path, "metavar": "PATH"}
_SWITCH: dict[str, Any] = {"action": BooleanOptionalAction}
_COLUMNS: dict[str, Any] = {"action": "append", "metavar": "COLUMN"}
_MISSING_GENES: dict[str, Any] = {
    "choices": get_args(MissingGenes),
    "help": "refuse cells that lack genes of the reference (default), or take those at their mean",
}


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
        description="Integrate, label and compare single-cell samples. Start with `study`.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"stablepca {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, add_arguments, purpose in (
        ("study", _study, "Go from a sample sheet to a report, with clusters and what changed."),
        ("fit", _fit, "Write a copy of the input with the fit added."),
        ("compare", _compare, "Score how well each embedding mixes batches and keeps labels."),
        ("report", _report, "Write one HTML file on the output of fit or project."),
        ("evaluate", _evaluate, "Compare methods on held-out batches, in a table and a boxplot."),
        ("conditions", _conditions, "Test which cell types respond to a condition."),
        ("programs", _programs, "Find gene programs, and the batches that have each."),
        ("project", _project, "Map new cells onto a reference, and transfer its labels."),
        ("demo", _demo, "Remove a simulated batch effect from 700 blood cells. Works offline."),
    ):
        command = commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
        add_arguments(command)
        _common(command)
        _shorten_usage(command)

    args, unknown = parser.parse_known_args(argv)
    command = commands.choices[args.command]
    args.flags = set(command._option_string_actions)  # argparse has no public list
    if unknown:  # argparse would point to the help that lists no options
        command.error(f"unrecognized arguments: {' '.join(unknown)}")
    if columns := getattr(args, "batch_key", None):
        args.batch_key = columns[0] if len(columns) == 1 else columns
    if (names := given(args, RECIPE_OPTIONS)) and args.recipe is False:
        command.error(f"--{next(iter(names)).replace('_', '-')} has no use with --no-recipe")
    if args.command in {"fit", "evaluate"}:
        if args.obsm and (args.recipe or args.mask_var or names):
            command.error("--obsm is fitted whole, so it takes neither --recipe nor --mask-var")
        if args.prior is not None:
            args.prior = _prior(args.prior, command)
    if args.command == "study":
        _check_study(args, command)
    _settle_outputs(args, command)
    return args


def _shorten_usage(parser: ArgumentParser) -> None:
    """Show only what must be given. The options follow in groups, the usual ones first."""
    words = [
        f"{each.option_strings[0]} {each.metavar}" if each.option_strings else each.dest
        for each in parser._actions
        if each.required
    ]
    parser.usage = " ".join(["%(prog)s", *words, "[options]"])


def _check_study(args: Namespace, parser: ArgumentParser) -> None:
    if len(given(args, ["reference", "label_key"])) == 1:
        parser.error("--reference and --label-key go together: the second names the first's labels")
    if given(args, DESIGN_OPTIONS) and not (args.condition_key or args.names):
        parser.error("--sample-key, --covariate-key and --control need --condition-key")


def _settle_outputs(args: Namespace, parser: ArgumentParser) -> None:
    """Name the plot after the output, and refuse the options of an output that is not made."""
    if args.command == "evaluate" or getattr(args, "umap", False):
        args.plot = args.plot or args.output.parent / f"{args.output.stem}.png"
    if args.command == "programs" and not args.plot:
        for name in given(args, ["label_key", "condition_key"]):
            parser.error(f"--{name.replace('_', '-')} needs --plot; it guides no program")
    if args.command != "fit":
        return
    if args.label_key and not (args.integrate or args.reference or args.plot):
        parser.error("--label-key needs --integrate, --reference or --umap; it guides no fit")
    if given(args, ["cell_names", "batch_names"]) and not args.reference:
        parser.error("--cell-names and --batch-names need --reference")


def _study(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("input", type=Path, help=f"the counts: {_SAMPLES}")
    add("-o", "--output", **_PATH, required=True, help="the folder to write")
    _design(parser.add_argument_group("what to compare").add_argument)
    add = parser.add_argument_group("naming the clusters").add_argument
    add("--names", **_PATH, help="an earlier run's clusters.csv, with its names filled in")
    add("--reference", **_PATH, help="fill in the names from this reference")
    add("--label-key", metavar="COLUMN", help="the reference's cell types")
    add = (group := parser.add_argument_group("less usual options")).add_argument
    add("--resolution", type=_resolution, metavar="R", help="raise for more clusters (default: 1)")
    add("--min-genes", type=int, metavar="N", help="drop cells with fewer genes (default: 200)")
    add("-b", "--batch-key", **_COLUMNS, help="the samples to integrate (default: sample)")
    add("-k", "--n-comps", type=int, metavar="K", help="components (default: 50)")
    add("--n-top-genes", type=int, metavar="N", help="variable genes (default: 2000)")
    _matrix(group)
    add("--gene-symbols", metavar="COLUMN", help="the var column by which to name the genes")
    add("--missing-genes", **_MISSING_GENES)
    add("--title", metavar="TEXT", help="the report's heading (default: the input's name)")
    parser.set_defaults(recipe=True)


def _design(add: Callable[..., object], *, required: bool = False) -> None:
    """Add the options of a test of conditions."""
    columns = {**_COLUMNS, "required": required}
    add("-c", "--condition-key", **columns, help="conditions, or a dose; repeat to cross columns")
    presumed = " (default: a column with a name like donor, or else the batches)" * (not required)
    add("-s", "--sample-key", **columns, help=f"the replicates: donors, and not lanes{presumed}")
    add("--control", metavar="LABEL", help="the control (default: a condition named like one)")
    add(
        "--covariate-key",
        **_COLUMNS,
        dest="covariate_keys",
        help="the donor of paired samples, a run or an age, to allow for; may be repeated",
    )


def _fit(parser: ArgumentParser) -> None:
    add = _cells(parser, "the .h5ad or .zarr to write")
    add("-k", "--n-comps", type=int, metavar="K", help="components (default: 50)")
    add("--label-key", **_COLUMNS, help="cell types to score, draw and keep in the reference")
    add = parser.add_argument_group("more outputs").add_argument
    add("--umap", action="store_true", help="add the UMAP, and draw it as the output's .png")
    add("--plot", **_PATH, help="do so, and name the .png, .pdf or .svg")
    add(
        "--leiden",
        nargs="?",
        const=1.0,
        type=_resolution,
        metavar="RESOLUTION",
        help="add Leiden clusters to obs; a higher resolution gives more (resolution: 1)",
    )
    add("--csv", **_PATH, help="a .csv or .tsv with a row for each cell: obs, clusters and UMAP")
    add("--reference", **_PATH, help="a small .h5ad or .zarr to map samples onto")
    add("--cell-names", **_SWITCH, help="name the reference's cells (default: number them)")
    add("--batch-names", **_SWITCH, help="name the reference's batches (default: number them)")
    _genes(parser, with_obsm=True)
    add = _method(parser)
    add(
        "--objective",
        choices=get_args(Objective),
        help="pooled is ordinary PCA (default: stable, but --integrate chooses its own weights)",
    )
    add("--key-added", metavar="KEY", help="store the fit under this key of obsm, varm and uns")
    add("--dtype", choices=("float32", "float64"), help="of the embedding (default: float32)")


def _evaluate(parser: ArgumentParser) -> None:
    add = _cells(parser, "the .csv or .tsv table to write")
    add("--plot", **_PATH, help=".png, .pdf or .svg (default: the table's .png)")
    add("-k", "--n-comps", type=int, nargs="+", metavar="K", help="components (default: 50)")
    add(
        "--methods",
        nargs="+",
        choices=get_args(Method),
        help="pooled is PCA, stable is StablePCA, auto adds --shrinkage auto, and integrated adds "
        "--integrate (default: stable pooled squared fair)",
    )
    add("--label-key", metavar="COLUMN", help="cell types, with which to score mixing and transfer")
    add = parser.add_argument_group("splits").add_argument
    add("--n-splits", type=int, metavar="N", help="random splits of the batches (default: 200)")
    add("--n-train", type=int, metavar="N", help="training batches (default: two thirds)")
    add("--test-batches", nargs="+", metavar="LABEL", help="hold these out, in one split")
    add("--holdout", type=float, metavar="SHARE", help="of each batch's cells (default: 0.2)")
    add("--seed", type=_seed, dest="rng", metavar="N", help="of the splits (default: 0)")
    add("--n-jobs", type=int, metavar="N", help="threads (default: all cores)")
    _genes(parser, with_obsm=True)
    _method(parser)


def _compare(parser: ArgumentParser) -> None:
    add = _batched_input(parser, "an h5ad file or a zarr directory")
    add("--label-key", metavar="COLUMN", help="cell types, to see whether they stay apart")
    add("--embeddings", nargs="+", metavar="KEY", help="of obsm (default: all fits and the like)")
    add("-o", "--output", **_PATH, help="save the scores as .csv or .tsv")
    add("--plot", **_PATH, help="draw the UMAPs side by side, as .png, .pdf or .svg")


def _report(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("input", type=Path, help="the output of fit or project, or such a file saved from Python")
    add("-o", "--output", **_PATH, required=True, help="the .html to write")
    add("--label-key", metavar="COLUMN", help="the cell types")
    add("--cluster-key", metavar="COLUMN", help="the clusters (default: those that are stored)")
    _design(add)
    add("--key", help="the fit's --key-added")
    add("--title", metavar="TEXT", help="the page's heading (default: the input's name)")


def _conditions(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("input", type=Path, help="an h5ad or zarr, such as the output of fit or project")
    add("-g", "--groupby", metavar="COLUMN", required=True, help="the cell types or clusters")
    _design(add, required=True)
    add("-o", "--output", **_PATH, required=True, help="the .csv or .tsv table to write")
    add("--genes", **_PATH, help="a .csv or .tsv with each gene's fold change, p-value and FDR")
    add("--plot", **_PATH, help="draw each sample, as .png, .pdf or .svg")
    _matrix(group := parser.add_argument_group("genes and preprocessing"))
    add = group.add_argument
    add("--recipe", action="store_const", const=True, help="filter the cells of counts as fit does")
    add("--min-genes", type=int, metavar="N", help="do so, with this limit in place of 200")
    add("--mask-var", metavar="COLUMN", help="the genes to test (default: all)")
    add("--gene-symbols", metavar="COLUMN", help="the var column by which to name the genes")


def _programs(parser: ArgumentParser) -> None:
    add = _batched_input(parser)
    add("-o", "--output", **_PATH, required=True, help="the .csv or .tsv table to write")
    add("-k", "--n-programs", type=int, metavar="K", help="(default: as many as replicate)")
    add("--n-genes", type=int, metavar="N", help="the most in one program (default: 50)")
    add("--shrinkage", type=_shrinkage, metavar="S", help="0 (worst batch) to 1, or auto (default)")
    add("--plot", **_PATH, help="draw the programs, as .png, .pdf or .svg")
    add("--label-key", metavar="COLUMN", help="with --plot: cell types to draw beside the batches")
    add("--condition-key", **_COLUMNS, help="with --plot: conditions by which to group the batches")
    add("--gene-symbols", metavar="COLUMN", help="the var column by which to name the genes")
    _genes(parser, with_obsm=False)
    parser.set_defaults(obsm=None)


def _project(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("query", type=Path, help=f"the new cells: {_SAMPLES}")
    add("reference", type=Path, help="an h5ad or zarr that holds a fit")
    add("-o", "--output", **_PATH, required=True, help="the .h5ad or .zarr to write")
    add("--label-key", **_COLUMNS, help="the reference's labels to transfer; can be repeated")
    add("--csv", **_PATH, help="also write each cell's labels to this .csv or .tsv")
    add("--umap", action="store_true", help="draw the cells on the reference's UMAP, as a .png")
    add("--plot", **_PATH, help="do so, and name the .png, .pdf or .svg")
    add = (group := parser.add_argument_group("less usual options")).add_argument
    add(
        "--min-confidence",
        type=float,
        metavar="NUMBER",
        help='call a cell "Unknown" below this confidence, from 0 to 1 (default: 0.5)',
    )
    add("--cluster-key", metavar="COLUMN", help="the query's clusters, to give each one label")
    add("--key", help="the fit's --key-added")
    add("--key-added", metavar="NAME", help="start the labels' columns with this name")
    add("--probabilities", action="store_true", help="also store every label's probability")
    add("-b", "--batch-key", **_COLUMNS, help="the query's batches (default: as in the fit)")
    add("--align", **_SWITCH, help="remove each new batch's own shift (default: if integrated)")
    _matrix(group)
    add(
        "--recipe",
        **_SWITCH,
        help="accept only counts; or with --no-recipe, vouch that the query was prepared as the "
        "reference was (default: convert it to the reference's scale)",
    )
    add("--gene-symbols", metavar="COLUMN", help="the var column of names to match genes by")
    add("--missing-genes", **_MISSING_GENES)


def _demo(parser: ArgumentParser) -> None:
    add = parser.add_argument
    what = "the UMAPs, as .png, .pdf or .svg (default: stablepca_demo.png, or the next free name)"
    add("-o", "--output", **_PATH, help=what)
    add("--report", **_PATH, help="the .html to write (default: named as the UMAPs are)")


def _batched_input(parser: ArgumentParser, kinds: str = _SAMPLES) -> Callable[..., object]:
    add = parser.add_argument
    add("input", type=Path, help=kinds)
    add("-b", "--batch-key", **_COLUMNS, required=True, help="the batches; repeat to cross columns")
    return add


def _cells(parser: ArgumentParser, output: str) -> Callable[..., object]:
    """Add what `fit` and `evaluate` begin with, and return the function that adds more."""
    add = _batched_input(parser)
    add("-o", "--output", **_PATH, required=True, help=output)
    add(
        "--integrate",
        nargs="?",
        const=True,
        type=_strength,
        metavar="STRENGTH",
        help="mix the batches, with this strength if one is given (default: 1)",
    )
    return add


def _matrix(group: Any) -> Callable[..., object]:
    """Add the choice of a matrix, and return the function that adds a further one."""
    add = group.add_mutually_exclusive_group().add_argument
    add("--layer", metavar="NAME", help="read this layer in place of X")
    add("--use-raw", action="store_true", help="read .raw in place of X")
    return add


def _genes(parser: ArgumentParser, *, with_obsm: bool) -> None:
    add = _matrix(group := parser.add_argument_group("genes and preprocessing"))
    if with_obsm:
        add("--obsm", metavar="KEY", help="fit this matrix, such as LSI, in place of X")
    add = group.add_mutually_exclusive_group().add_argument
    add("--mask-var", metavar="COLUMN", help="genes to fit (default: the variable ones)")
    add("--all-genes", action="store_true", help="fit every gene")
    add = group.add_argument
    add("--recipe", **_SWITCH, help="normalise and log first (default: if the values are counts)")
    add("--n-top-genes", type=int, metavar="N", help="to fit (default: 1000; to integrate, 2000)")
    add("--min-genes", type=int, metavar="N", help="detected in a fitted cell (default: 200)")
    add("--min-cells", type=int, metavar="N", help="in which a gene is detected (default: 3)")
    add("--target-sum", type=float, metavar="N", help="normalised cell total (default: 10000)")
    add(
        "--genes-by-batch",
        **_SWITCH,
        help="rank genes within each batch (default; not the paper's)",
    )


def _method(parser: ArgumentParser) -> Callable[..., object]:
    """Add the options that `fit` and `evaluate` share, and return the function that adds more."""
    add = parser.add_argument_group("method").add_argument
    add(
        "--align",
        **_SWITCH,
        help="end by moving each batch onto the others, type by type (default: with --integrate)",
    )
    add(
        "--condition-key",
        **_COLUMNS,
        help="with --integrate: a treatment or disease whose effect stays; repeat to cross columns",
    )
    add(
        "--guide-key",
        metavar="COLUMN",
        help="with --integrate: cell types, even rough or partial, that say which cells are alike",
    )
    add(
        "--covariate-key",
        **_COLUMNS,
        dest="covariate_keys",
        help="with --integrate: a library or a measurement whose effect goes; may be repeated",
    )
    add(
        "--order",
        choices=get_args(Order),
        help="worst_case if you keep only the first few components",
    )
    add("--center", choices=get_args(Centering), help="mean to subtract (default: global)")
    add("--scale", **_SWITCH, help="give each gene unit variance (default: in part, if integrated)")
    add("--normalize", action="store_true", help="compare the batches' shares of variance")
    add("--shrinkage", type=_shrinkage, metavar="S", help="0 (default) to 1 (PCA), or auto")
    add("--radius", type=float, metavar="R", help="keep the weights this near the prior")
    add(
        "--prior",
        action="append",
        metavar="LABEL=WEIGHT",
        help="repeat for each batch, or give 'uniform' (default: the shares of the cells)",
    )
    add(
        "--solver",
        choices=get_args(SolverName),
        help="newton is often faster (default: mirror_prox)",
    )
    add("--tol", type=float, metavar="GAP", help="the duality gap to stop at (default: 1e-4)")
    add("--max-iter", type=int, metavar="N", help="the most solver iterations")
    return add


def _common(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("output").add_argument
    add("--overwrite", action="store_true", help="replace an existing output")
    add("--json", action="store_true", help="put a JSON summary, and nothing else, on stdout")
    add("--traceback", action="store_true", help="show where an error came from")


def _seed(text: str) -> int:
    if not text.isdecimal():
        raise ArgumentTypeError(f"{text!r} is not a whole number of at least 0")
    return int(text)


def _resolution(text: str) -> float:
    with suppress(ValueError):
        if 0 < float(text) < math.inf:
            return float(text)
    raise ArgumentTypeError(f"{text!r} is no number above 0; name the input before this flag")


def _strength(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise ArgumentTypeError(f"{text!r} is no number; name the input before this flag") from None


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
