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
import h5py
import zarr
from anndata.io import write_elem

from ... import _report
from .. import _signals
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
        _report.warn(f"The output replaces the input's {', '.join(taken)}.")


def write_copy(source: Input, entries: Mapping[tuple[str, str], Any], path: Path) -> None:
    """Copy the input to `path`, in the format of its suffix, and add `{(group, key): value}`."""
    to_zarr = path.suffix == ".zarr"
    is_same_format = to_zarr == source.path.is_dir()
    if is_same_format:
        if not to_zarr:
            _refuse_external_links(source, {group for group, _ in entries})
        (_copy_folder if to_zarr else shutil.copyfile)(source.path, path)
    opened = _writable_zarr(path) if to_zarr else writable_hdf5(path)
    with _signals.held(), opened as (root, raise_if_failed):

        def between_blocks() -> None:
            _signals.stop_if_asked()
            raise_if_failed()

        if not is_same_format:
            convert(source, root, between_blocks)
        for (group, key), value in entries.items():
            between_blocks()
            _add(root, group, key, value)


def _refuse_external_links(source: Input, groups: Iterable[str]) -> None:
    for group in groups:
        if isinstance(link := source.root.get(group, getlink=True), h5py.ExternalLink):
            raise ValueError(
                f"The {group} of {source.path} is a link to {link.filename}, which adding to it "
                "would change. Write a .zarr instead, or save the input as one file."
            )


def _add(root: Any, group: str, key: str, value: Any) -> None:
    if group not in root:
        write_elem(root, group, {})
    parent = root[group]
    if isinstance(parent, zarr.Group):
        # A subgroup may have consolidated metadata of its own, with which it cannot be written.
        parent = zarr.open_group(root.store, path=group, mode="r+", use_consolidated=False)
    write_elem(parent, key, value)
    if group in {"obs", "var"} and key not in (columns := list(parent.attrs["column-order"])):
        parent.attrs["column-order"] = [*columns, key]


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
