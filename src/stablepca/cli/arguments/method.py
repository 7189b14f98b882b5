"""The options of a fit, which `fit` and `evaluate` share."""

from __future__ import annotations

from argparse import ArgumentParser, ArgumentTypeError
from typing import get_args

from ..._types import Centering, Order, SolverName
from .shared import COLUMNS


def add_method(parser: ArgumentParser) -> None:
    """Add the options as one group."""
    add = parser.add_argument_group("method").add_argument
    add(
        "--integrate",
        nargs="?",
        const=True,
        type=_strength,
        metavar="STRENGTH",
        help="mix the batches, with this strength if one is given (default: 1)",
    )
    add(
        "--condition-key",
        **COLUMNS,
        help="with --integrate: a treatment or disease whose effect stays; repeat to cross columns",
    )
    add(
        "--guide-key",
        metavar="COLUMN",
        help="with --integrate: cell types, even rough or partial, that say which cells are alike",
    )
    add(
        "--order",
        choices=get_args(Order),
        help="worst_case if you keep only the first few components",
    )
    add("--center", choices=get_args(Centering), help="mean to subtract (default: global)")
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
    add(
        "--solver",
        choices=get_args(SolverName),
        help="newton is often faster (default: mirror_prox)",
    )
    add("--tol", type=float, metavar="GAP", help="the duality gap to stop at (default: 1e-4)")
    add("--max-iter", type=int, metavar="N", help="the most solver iterations")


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
