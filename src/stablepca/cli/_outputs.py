"""Outputs that appear together and whole, or not at all, and the tables and figures in them."""

from __future__ import annotations

import atexit
import codecs
import csv
import os
import re
import secrets
import shutil
from argparse import Namespace
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from itertools import permutations
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ._inputs import is_zarr_group
from ._main import hold_signals_to_the_end, signals_held, stop_if_asked

_ANNDATA, _TABLE, _FIGURE = (".h5ad", ".zarr"), (".csv", ".tsv"), (".png", ".pdf", ".svg")
_PAGE = (".html", ".htm")
# The arguments that name each command's outputs, and the suffixes that they may have.
_OUTPUTS: dict[str, dict[str, Collection[str]]] = {
    "fit": {"output": _ANNDATA, "reference": _ANNDATA, "plot": _FIGURE, "csv": _TABLE},
    "project": {"output": _ANNDATA, "plot": _FIGURE, "csv": _TABLE},
    "report": {"output": _PAGE},
    "compare": {"output": _TABLE, "plot": _FIGURE},
    "evaluate": {"output": _TABLE, "plot": _FIGURE},
    "conditions": {"output": _TABLE, "genes": _TABLE, "plot": _FIGURE},
    "programs": {"output": _TABLE, "plot": _FIGURE},
    "demo": {"output": _FIGURE, "report": _PAGE},
}
# Text that a spreadsheet would run as a formula gets an apostrophe. So does text that starts with
# one, so that removing a single apostrophe always restores the label.
_NEEDS_MARK = r"^(?=\s*[=+\-@＝＋－＠]|['\t\r\n])"


def _planned(args: Namespace) -> dict[str, Output]:
    """Check each output that has a path against the suffixes it may have, and the inputs."""
    roles = ("query", "reference") if args.command == "project" else ("input",)
    inputs = {role: getattr(args, role) for role in roles if hasattr(args, role)}
    outputs = {}
    for name, suffixes in _OUTPUTS[args.command].items():
        if (path := getattr(args, name)) is not None:
            holds = inputs[roles[0]] if (name, suffixes) == ("output", _ANNDATA) else None
            outputs[name] = Output(path, suffixes, inputs, holds, overwrite=args.overwrite)
    for first, second in permutations(outputs.values(), 2):
        if first._target.is_relative_to(second._target):
            raise ValueError(f"The outputs {first.path} and {second.path} overlap. Change one.")
    return outputs


def _is_same(first: Path, second: Path) -> bool:
    return first.exists() and second.exists() and first.samefile(second)


class Output:
    """A file or zarr directory to write. Making one checks that it may be written.

    Of the `inputs`, it can take the place only of `may_replace`, whose content it holds.
    """

    def __init__(
        self,
        path: Path,
        suffixes: Collection[str],
        inputs: Mapping[str, Path],
        may_replace: Path | None,
        *,
        overwrite: bool,
    ) -> None:
        self.path, self.suffix, self._overwrite = path, path.suffix.lower(), overwrite
        self._target = Path(os.path.realpath(path))  # so that a link stays a link
        if self.suffix not in suffixes:
            raise ValueError(f"The output {path} must end in {' or '.join(suffixes)}.")
        if not self._target.parent.is_dir():
            raise FileNotFoundError(f"There is no folder {path.parent} for the output. Create it.")
        for role, source in inputs.items():
            self.check_apart(role, source, may_replace)
        self._check_vacancy()

    def check_apart(self, role: str, source: Path, may_replace: Path | None = None) -> None:
        """Refuse to write into an input, or over it."""
        path, real = self.path, Path(os.path.realpath(source))
        if real in self._target.parents or self._target in real.parents:
            raise ValueError(
                f"One of the output {path} and the {role} {source} lies inside the other. "
                "Write somewhere else."
            )
        if _is_same(path, source) and not (may_replace and _is_same(path, may_replace)):
            raise ValueError(f"The output {path} is the {role}. Choose another name.")

    def write(self, writer: Callable[..., object], *content: Any) -> None:
        """Call `writer(*content, draft)`. The draft takes the output's place when `staged` ends."""
        try:
            writer(*content, self._draft)
            if self._draft.is_file():
                with self._draft.open("r+b") as stream:
                    os.fsync(stream)  # a network drive may report a full disk only now
        except OSError as error:
            raise self._failure(error) from error

    def write_aside(self, name: str, writer: Callable[..., object], *content: Any) -> Path:
        """Write a file on the output's drive, which is gone when `staged` ends, and return it."""
        try:
            writer(*content, path := self._folder / name)
        except OSError as error:
            raise self._failure(error) from error
        return path

    def _check_vacancy(self) -> None:
        target = self._target
        if not target.exists():
            return
        if self.suffix == ".zarr":
            is_store = is_zarr_group(target) and all((target / p).exists() for p in ("obs", "var"))
            is_same_kind = is_store or (target.is_dir() and not any(target.iterdir()))
        else:
            is_same_kind = target.is_file()
        if not is_same_kind:
            kind = "an AnnData zarr store" if self.suffix == ".zarr" else "a file"
            raise FileExistsError(
                f"{self.path} exists and is not {kind}, so it is never replaced. "
                "Choose another name."
            )
        if not self._overwrite:
            raise FileExistsError(f"{self.path} exists. Choose another name, or pass --overwrite.")

    def _failure(self, error: OSError) -> OSError:
        cause = error.strerror or error
        return OSError(f"Cannot write {self.path}: {cause}. Nothing was written or replaced.")

    def _open(self) -> None:
        # Beside the target, because a rename is atomic only within one file system. Not from
        # `tempfile`, whose folders on Windows give their files a private ACL that they keep.
        self._folder = self._target.with_name(f".stablepca-partial-{secrets.token_hex(6)}")
        try:
            self._folder.mkdir()
        except OSError as error:
            raise self._failure(error) from error
        if self._target.exists():  # which may be private; on Windows this sets no ACL
            with suppress(OSError):
                self._folder.chmod(self._folder.stat().st_mode & ~0o077)
        self._draft, self._replaced = self._folder / f"new{self.suffix}", self._folder / "replaced"

    def _publish(self, *, keep_replaced: bool) -> None:
        self._check_vacancy()  # something may have appeared during the work
        if self._target.exists():  # what was private stays private, where the drive has modes
            with suppress(OSError):
                shutil.copymode(self._target, self._draft)
        try:
            if self._target.is_dir() or (keep_replaced and self._target.exists()):
                self._target.rename(self._replaced)
            self._draft.replace(self._target)
        except OSError as error:
            raise self._failure(error) from error

    def _retract(self) -> None:
        if not self._draft.exists():
            self._target.rename(self._draft)
        if self._replaced.exists():
            self._replaced.rename(self._target)

    def _close(self) -> None:
        shutil.rmtree(self._folder, ignore_errors=True)
        if self.suffix == ".zarr":
            # After one chunk fails, zarr's threads go on writing the others.
            atexit.register(shutil.rmtree, self._folder, ignore_errors=True)


@contextmanager
def staged(args: Namespace) -> Iterator[dict[str, Output]]:
    """Give each output a draft before the work starts, and put all in place once it is done."""
    outputs = _planned(args)
    opened: list[Output] = []
    try:
        with signals_held():
            for output in outputs.values():
                output._open()
                opened.append(output)
        stop_if_asked()
        yield outputs
        stop_if_asked()
        hold_signals_to_the_end()
        try:
            for output in outputs.values():
                output._publish(keep_replaced=len(outputs) > 1)
        except BaseException:
            # If even this fails, the folders must stay: they hold what was replaced.
            retracting, opened = opened, []
            for output in retracting:
                output._retract()
            opened = retracting
            raise
    finally:
        with signals_held():
            for output in opened:
                output._close()


def write_table(table: pd.DataFrame, path: Path) -> None:
    """Write CSV or TSV, with an apostrophe before any text that would be run as a formula.

    A missing value is left empty.
    """
    columns = [_marked(values) for _, values in table.items()]
    marked = pd.DataFrame(dict(enumerate(columns)), index=range(len(table)))
    text = marked.to_csv(
        sep="\t" if path.suffix.lower() == ".tsv" else ",",
        header=[_as_text(name) for name in table.columns],
        index=False,
        quoting=csv.QUOTE_NONNUMERIC,
        lineterminator="\n",
    )
    # Excel takes a file for UTF-8 only by its byte-order mark, which other tools can do without.
    path.write_bytes((b"" if text.isascii() else codecs.BOM_UTF8) + text.encode())


def _marked(values: pd.Series) -> Any:
    if values.dtype == np.float32:  # or 0.1 would be written as 0.10000000149011612
        return values.to_numpy().astype(str).astype(float)
    if pd.api.types.is_numeric_dtype(values.dtype):
        return values.array
    codes, distinct = pd.factorize(values)
    # A category may be a number, and a negative number is no formula.
    cells = [each if isinstance(each, Real) else _as_text(each) for each in distinct]
    return np.array([*cells, None], dtype=object)[codes]


def _as_text(value: object) -> str:
    return re.sub(_NEEDS_MARK, "'", str(value))


def draw_without_a_screen() -> None:
    """Keep matplotlib from looking for a display."""
    import matplotlib

    matplotlib.use("agg")


def save_plot(output: Output, plot: Callable[..., Any], *arguments: Any, **options: Any) -> None:
    """Call one of the `pl` functions, and write its figure."""
    draw_without_a_screen()
    from matplotlib import pyplot

    figure = plot(*arguments, **options, return_fig=True)
    try:
        output.write(lambda path: figure.savefig(path, dpi=200, bbox_inches="tight"))
    finally:
        pyplot.close(figure)
