"""The output of `fit` and `project`: the input as it is on disk, with some entries added."""

from __future__ import annotations

import logging
import os
import shutil
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import anndata
import zarr
from anndata.io import write_elem

from ... import _messages
from .. import _signals
from .causes import external_links
from .converting import convert
from .hdf5 import writable_hdf5
from .reading import Input


def check_vacant(
    source: Input, places: Iterable[tuple[str, str]], *, overwrite: bool, remedy: str = ""
) -> None:
    """Refuse, before the work, to write over entries that the input has already."""
    taken = [f"{group}[{key!r}]" for group, key in places if key in source.names_in(group)]
    if taken and not overwrite:
        raise ValueError(
            f"{source.path} already has {', '.join(taken)}. {remedy}To replace what is there in "
            "the output, pass --overwrite."
        )
    if taken:
        _messages.warn(f"The output replaces the input's {', '.join(taken)}.")


def check_links(source: Input, output: Path, places: Iterable[tuple[str, str]]) -> None:
    """Refuse, before the work, links to other files that a copy would write through or break."""
    if output.suffix.lower() == ".zarr" or not source.is_as_stored:
        return  # a conversion follows them
    with source.decoding():
        links, groups = external_links(source.root), {group for group, _ in places}
    for name, file in links.items():
        is_moved = not (Path(file).is_absolute() or output.parent.samefile(source.path.parent))
        if name in groups or is_moved:
            harm = "adding to it would change" if name in groups else "the output would not find"
            raise ValueError(
                f"The {name} of {source.path} is a link to {file}, which {harm}. "
                "Write a .zarr instead, or save the input as one file."
            )


def write_copy(source: Input, path: Path) -> None:
    """Copy the input to `path`, in the format of its suffix."""
    if source.is_as_stored and (path.suffix == ".zarr") == source.path.is_dir():
        (_copy_folder if source.path.is_dir() else shutil.copyfile)(source.path, path)
    else:
        with _writable(path) as (root, between_blocks):
            convert(source, root, between_blocks)


def add_entries(entries: Mapping[tuple[str, str], Any], path: Path) -> None:
    """Write `{(group, key): value}` into a store. A value of `None` removes the entry."""
    with _writable(path) as (root, between_blocks):
        for (group, key), value in entries.items():
            between_blocks()
            _add(root, group, key, value)


def write_anndata(adata: anndata.AnnData, path: Path) -> None:
    """Write an object as anndata does, but so that a full disk is only an error."""
    with _writable(path) as (root, _):
        write_elem(root, "/", adata)


@contextmanager
def _writable(path: Path) -> Iterator[tuple[Any, Callable[[], None]]]:
    """Open or create a store. Signals and failed writes are raised by the check that it yields."""
    opened = _writable_zarr(path) if path.suffix == ".zarr" else writable_hdf5(path)
    with _signals.held(), opened as (root, raise_if_failed):

        def between_blocks() -> None:
            _signals.stop_if_asked()
            raise_if_failed()

        yield root, between_blocks
    _signals.stop_if_asked()


def _add(root: Any, group: str, key: str, value: Any) -> None:
    if value is None and group not in root:
        return
    if group not in root:
        write_elem(root, group, {})
    parent = root[group]
    if isinstance(parent, zarr.Group):
        # A subgroup may have consolidated metadata of its own, with which it cannot be written.
        parent = zarr.open_group(root.store, path=group, mode="r+", use_consolidated=False)
    if value is not None:
        write_elem(parent, key, value)
    elif key in parent:
        del parent[key]
    if group in {"obs", "var"}:
        columns = dict.fromkeys([*parent.attrs["column-order"], key])
        parent.attrs["column-order"] = [
            each for each in columns if each != key or value is not None
        ]


def _copy_folder(source: Path, target: Path) -> None:
    """Copy contents only: the copy of a read-only or linked store must be ours to change."""
    target.mkdir()
    with os.scandir(source) as entries:
        for entry in entries:
            copy = _copy_folder if entry.is_dir() else shutil.copyfile
            copy(source / entry.name, target / entry.name)


@contextmanager
def _writable_zarr(path: Path) -> Iterator[tuple[zarr.Group, Callable[[], None]]]:
    version: Any = None if path.exists() else getattr(anndata.settings, "zarr_write_format", 3)
    with warnings.catch_warnings():
        # Notes on the zarr specification and on coming defaults, which the user cannot act on.
        warnings.simplefilter("ignore")
        try:
            root = zarr.open_group(path, mode="a", zarr_format=version, use_consolidated=False)
            yield root, lambda: None
            zarr.consolidate_metadata(root.store)
        except OSError:
            # Every chunk that is still being written would report the same full disk.
            logging.getLogger("asyncio").setLevel(logging.CRITICAL)
            raise
