"""Arguments that several commands take."""

from __future__ import annotations

from argparse import ArgumentParser
from collections.abc import Callable
from pathlib import Path
from typing import Any

PATH: dict[str, Any] = {"type": Path, "metavar": "PATH"}
COLUMNS: dict[str, Any] = {"action": "append", "metavar": "COLUMN"}


def add_matrix(parser: ArgumentParser) -> Callable[..., object]:
    """Add the choice of a matrix, and return the function that adds a further one."""
    add = parser.add_mutually_exclusive_group().add_argument
    add("--layer", metavar="NAME", help="read this layer in place of X")
    add("--use-raw", action="store_true", help="read .raw in place of X")
    return add
