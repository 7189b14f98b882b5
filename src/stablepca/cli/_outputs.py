"""A command's outputs: what they may be called and may replace, and writing their drafts."""

from __future__ import annotations

import os
from argparse import Namespace
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import permutations
from pathlib import Path
from typing import Any

from .._files.drafts import drafts, writing
from .._files.opening import is_zarr_group
from ..reading.listing import list_samples
from ._arguments import given
from ._signals import stop_if_asked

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


@dataclass(frozen=True)
class Output:
    """A file or a zarr directory, and the draft that takes its place when all is done."""

    path: Path
    draft: Path

    def write(self, writer: Callable[..., object], *content: Any) -> None:
        """Call `writer(*content, draft)`."""
        with writing(self.path):
            writer(*content, self.draft)


@contextmanager
def staged(args: Namespace) -> Iterator[dict[str, Output]]:
    """Check the outputs' names before the work, and put them all in place once it is done."""
    paths, inputs = given(args, suffixes := _OUTPUTS[args.command]), _inputs(args)
    for name, path in paths.items():
        if path.suffix.lower() not in suffixes[name]:
            raise ValueError(f"The output {path} must end in {' or '.join(suffixes[name])}.")
        if not _real(path).parent.is_dir():
            raise FileNotFoundError(f"There is no folder {path.parent} for the output. Create it.")
        holds_the_cells = (name, suffixes[name]) == ("output", _ANNDATA)
        for role, source in inputs.items():
            _check_apart(path, role, source, holds_the_cells and role in ("input", "query"))
        _check_vacancy(path, args.overwrite)
    for first, second in permutations(paths.values(), 2):
        if _real(first).is_relative_to(_real(second)):
            raise ValueError(f"The outputs {first} and {second} overlap. Change one.")

    with drafts(list(paths.values()), list(inputs.values())) as found:
        yield {name: Output(paths[name], draft) for name, draft in zip(paths, found, strict=True)}
        stop_if_asked()
        for path in paths.values():  # something may have appeared during the work
            _check_vacancy(path, args.overwrite)


@contextmanager
def staged_folder(
    args: Namespace, files: Mapping[str, str], optional: Mapping[str, str], may_replace: bool
) -> Iterator[dict[str, Output]]:
    """Do so for the `files` of a folder. Others in it stay, but no earlier `optional` one."""
    folder, inputs = args.output, _inputs(args)
    if not _real(folder).parent.is_dir():
        raise FileNotFoundError(f"There is no folder {folder.parent} for the output. Create it.")
    if folder.exists() and not folder.is_dir():
        raise FileExistsError(
            f"{folder} is a file, but the output is a folder. Choose another name."
        )
    paths = {name: folder / file for name, file in files.items()}
    outdated = [folder / file for name, file in optional.items() if name not in files]
    for path in (*paths.values(), *outdated):
        for role, source in inputs.items():
            _check_apart(path, role, source, may_replace=False)
        _check_vacancy(path, may_replace)

    # A new folder appears whole, by one rename.
    is_new = not folder.exists()
    with drafts([folder] if is_new else list(paths.values()), list(inputs.values())) as found:
        if is_new:
            found[0].mkdir()
            found = [found[0] / file for file in files.values()]
        yield {name: Output(paths[name], draft) for name, draft in zip(paths, found, strict=True)}
        stop_if_asked()
        if is_new and folder.exists():
            raise FileExistsError(f"{folder} has appeared meanwhile. Choose another name.")
    for path in outdated:
        path.unlink(missing_ok=True)


def _inputs(args: Namespace) -> dict[str, Path]:
    """Name what a command reads, with each sample of a sheet."""
    inputs = given(args, ["input", "query", *["reference"] * (args.command != "fit")])
    samples = list_samples(next(iter(inputs.values()))) if inputs else None
    return inputs | {f"sample {each.name!r}": each.file for each in (samples[0] if samples else ())}


def _real(path: Path) -> Path:
    return Path(os.path.realpath(path))


def _check_apart(path: Path, role: str, source: Path, may_replace: bool) -> None:
    target, real = _real(path), _real(source)
    if real in target.parents or target in real.parents:
        raise ValueError(
            f"One of the output {path} and the {role} {source} lies inside the other. "
            "Write somewhere else."
        )
    if not may_replace and path.exists() and source.exists() and path.samefile(source):
        raise ValueError(f"The output {path} is the {role}. Choose another name.")


def _check_vacancy(path: Path, overwrite: bool) -> None:
    if not path.exists():
        return
    kind, is_same_kind = "a file", path.is_file()
    if path.suffix.lower() == ".zarr":
        is_store = is_zarr_group(path) and all((path / name).exists() for name in ("obs", "var"))
        kind = "an AnnData zarr store"
        is_same_kind = is_store or (path.is_dir() and not any(path.iterdir()))
    if not is_same_kind:
        raise FileExistsError(
            f"{path} exists and is not {kind}, so it is never replaced. Choose another name."
        )
    if not overwrite:
        raise FileExistsError(f"{path} exists. Choose another name, or pass --overwrite.")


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
