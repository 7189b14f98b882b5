"""The output of `fit` and `project`: the input as it is on disk, with some entries added.

anndata writes each table or mapping that changes, whole. The rest is copied as it is, and anndata
reads the draft back before it takes the output's name.
"""

from __future__ import annotations

import io
import warnings
from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack, nullcontext
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any, TypeAlias

import anndata
import h5py
import numpy as np
import pandas as pd
import zarr
from anndata.io import read_elem, write_elem

from .. import _messages
from .._store.writing import Entries
from ._inputs import (
    TABLES,
    Input,
    entries_of,
    in_memory_store,
    is_group,
    is_table,
    read_but_matrices,
)
from ._stores import copy_array, copy_attributes, copy_bytes, put_in_place_of, writable

Place: TypeAlias = tuple[str, str]
"""A group, such as "obs" or "uns", and a key in it."""
_Writer: TypeAlias = Callable[[Any, str, Any], None]

_GROUPS = (*TABLES, "obsm", "varm", "obsp", "varp", "layers", "uns")
# Where a mapping is put together, while the one that it replaces still holds the entries.
_NEW_GROUP = "stablepca-new-group"


def check_vacant(
    source: Input, places: Iterable[Place], *, overwrite: bool, remedy: str = ""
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


def to_copy(source: Input, output: Path, places: list[Place]) -> Input:
    """Return the input as `write_copy` should take it. Refuse now what the output cannot hold."""
    is_zarr, groups = output.suffix.lower() == ".zarr", {group for group, _ in places}
    for group in sorted(groups):
        added, stored = {key: 0 for each, key in places if each == group}, source.group(group)
        new = _with(stored.iloc[:1].copy(), added) if group in TABLES else stored | added
        _writer_for(new, group, is_zarr, source.root.get(group))
    if is_zarr or not source.is_as_stored:
        return source  # a conversion takes in what other files hold
    for name, file in source.elsewhere:
        is_moved = not (Path(file).is_absolute() or output.parent.samefile(source.path.parent))
        is_replaced = (source.path.parent / file).resolve() == output.resolve()
        if name in groups or is_moved or is_replaced:
            harm = "the output would replace" if is_replaced else "the output would not find"
            raise ValueError(
                f"The {name} of {source.path} is a link to {file}, which "
                f"{'adding to it would change' if name in groups else harm}. "
                "Write a .zarr instead, or save the input as one file."
            )
    # A draft cannot follow links, as anndata would have to in a group that changes.
    is_in_the_way = any(name.split("/")[0] in groups for name, _ in source.elsewhere)
    return replace(source, is_as_stored=False) if is_in_the_way else source


def check_columns(source: Input, output: Path, obs_columns: list[str]) -> None:
    """Refuse, before the work, a new file that could not hold these columns, or those of `var`."""
    tables = {"obs": source.group("obs")[obs_columns], "var": source.group("var")}
    for name, table in tables.items():
        _writer_for(table, name, output.suffix.lower() == ".zarr", None)


def write_copy(source: Input, path: Path) -> None:
    """Copy the input to `path`, in the format of its suffix."""
    if source.is_as_stored and (path.suffix == ".zarr") == source.path.is_dir():
        copy_bytes(source.path, path)
        return
    with writable(path) as (root, between_blocks):
        _copy_group(source.root, root, source.streaming, between_blocks, source.replaced)
    _read_back(path, {group: source.names_in(group) for group in _GROUPS}, {})


def add_entries(entries: Entries, path: Path) -> None:
    """Write `{(group, key): value}` into a store. A value of `None` removes the entry."""
    names = {}
    with writable(path) as (root, between_blocks):
        for group in dict.fromkeys(group for group, _ in entries):
            between_blocks()
            changes = {key: value for (each, key), value in entries.items() if each == group}
            names[group] = _rewrite(root, group, changes)
    _read_back(path, names, entries)


def write_anndata(adata: anndata.AnnData, path: Path) -> None:
    """Write an object without X as anndata does, but so that a full disk is only an error."""
    parts = {group: getattr(adata, group) for group in _GROUPS}
    parts |= {group: dict(part) for group, part in parts.items() if group not in TABLES}
    # The colours of a column such as "CD4/CD8" are not worth a layout that few can read.
    parts["uns"] = {key: value for key, value in parts["uns"].items() if not _is_path(key)}
    with writable(path) as (root, _):
        write_elem(root, "/", anndata.AnnData())
        for group, part in parts.items():
            _write(root, group, part)
    entries = {(group, key): part[key] for group, part in parts.items() for key in part}
    _read_back(path, {group: list(part) for group, part in parts.items()}, entries)


def _rewrite(root: Any, group: str, changes: Mapping[str, Any]) -> list[str]:
    """Have anndata write a table or a mapping anew, with these changes, and return its keys."""
    old = root.get(group)
    if group in TABLES:
        new = _with(_read_table(old), changes)
        _write(root, _NEW_GROUP, new, old, group)
    else:
        # anndata writes a zero for each entry that stays, and the stored entry takes its place.
        stored = entries_of(old)
        new = _with(dict.fromkeys(stored, 0), changes)
        _write(root, _NEW_GROUP, new, old, group)
        for key, zero in entries_of(root[_NEW_GROUP]).items():
            if key not in changes:
                put_in_place_of(root, stored[key], zero.name)
    put_in_place_of(root, root[_NEW_GROUP], group)
    if _NEW_GROUP in root:
        del root[_NEW_GROUP]
    return list(new)


def _with(group: Any, changes: Mapping[str, Any]) -> Any:
    for key, value in changes.items():
        if value is not None:
            group[key] = value
        elif key in group:
            del group[key]
    return group


def _read_table(element: Any) -> pd.DataFrame:
    # pandas 3 would make all text nullable, which fewer programs can read from a file.
    with pd.option_context("future.infer_string", False):
        return read_elem(element)


def _copy_group(
    group: Any,
    copy: Any,
    reading: Callable[[], Any] = nullcontext,
    between_blocks: Callable[[], None] = lambda: None,
    replaced: Mapping[str, Any] | None = None,
) -> None:
    """Copy every group, array and attribute into either format, known to anndata or not."""

    def read(function: Callable[..., Any], *arguments: Any) -> Any:
        with reading():
            return function(*arguments)

    members = read(lambda: {name: group[name] for name in group}) | dict(replaced or {})
    copy_attributes(group, copy)
    # zarr lists in no fixed order, which would change the bytes of the copy.
    for name in sorted(name for name in members if members[name] is not None):
        between_blocks()
        if isinstance(copy, zarr.Group) and "\\" in name:
            raise ValueError(
                f"zarr would take the backslash in '{name}' of {group.name} for a folder. Rename "
                "it, or write an h5ad instead."
            )
        if isinstance(member := members[name], pd.DataFrame):
            _write(copy, name, member)
        elif is_table(member):  # whose columns the two formats file under different names
            _write(copy, name, read(_read_table, member), member)
        elif is_group(member):
            _copy_group(member, copy.create_group(name), reading, between_blocks)
        else:
            copy_array(member, copy, name, read, between_blocks)


def _write(parent: Any, name: str, value: Any, old: Any = None, shown: str = "") -> None:
    """Write a table or a mapping, with the layout and the foreign attributes of the `old` one."""
    _writer_for(value, shown or name, isinstance(parent, zarr.Group), old)(parent, name, value)
    if old is not None:
        copy_attributes(old, parent[name], but=_attributes_of_anndata())


def _through_hdf5(parent: Any, name: str, value: Any) -> None:
    """Give zarr a column such as "CD4/CD8", which anndata reads there but writes only to HDF5."""
    encoded = in_memory_store({"value": value})["value"]
    _copy_group(encoded, parent.create_group(name, overwrite=True))


def _write_in_newest_layout(parent: Any, name: str, value: Any) -> None:
    """Write in the layout that takes any text as a name, as anndata can from 0.14 on."""
    write: Any = write_elem
    write(parent, name, value, compat="0.14")


def _writers(is_zarr: bool) -> list[_Writer]:
    """List the ways in which this anndata can write, the most widely readable first."""
    writers: list[_Writer] = [write_elem, _through_hdf5] if is_zarr else [write_elem]
    return [*writers, _write_in_newest_layout] if hasattr(anndata, "WriteCompat") else writers


def _writer_for(value: Any, name: str, is_zarr: bool, old: Any) -> _Writer:
    """Find by trial in memory how anndata gets every name in `value` back, best as in `old`."""
    sample, working, errors = _sample(value), [], []
    layout = None if old is None else old.attrs.get("encoding-version")
    for write in _writers(is_zarr):
        store: Any = zarr.group() if is_zarr else h5py.File(io.BytesIO(), "w")
        try:
            with warnings.catch_warnings(action="ignore"):
                write(store, "trial", sample)
                store = zarr.consolidate_metadata(store.store) if is_zarr else store
                if _outline(read_elem(store["trial"])) != _outline(sample):
                    raise ValueError("it would read back under other names")
        except Exception as error:  # each format refuses in its own way
            errors.append(error)
            continue
        if store["trial"].attrs["encoding-version"] == layout:
            return write
        working.append(write)
        if layout is None:
            break
    if working and working[0] is not _write_in_newest_layout:
        return working[0]
    odd = ", ".join(f"'{key}'" for key in value if _is_path(key))
    what = f"{odd} in `{name}`" if odd else f"`{name}`"
    if not working:
        raise ValueError(
            f"This anndata cannot save {what}: {errors[0]}. Use names without a slash or a "
            "backslash, or anndata 0.14 or later."
        )
    _messages.warn(f"The output needs anndata 0.14 or later to be read, because of {what}.")
    return working[0]


@cache
def _attributes_of_anndata() -> set[str]:
    """Learn which attributes belong to a layout, and so must not be carried over to another."""
    store = zarr.group()
    for write in _writers(is_zarr=False):  # the detour for zarr adds no layout
        for value in (dict[str, Any](), pd.DataFrame(index=["cell"])):
            with warnings.catch_warnings(action="ignore"):
                write(store, str(len(store)), value)
    return {name for key in store for name in store[key].attrs}


def _is_path(name: str) -> bool:
    return "/" in name or "\\" in name


def _sample(value: Any) -> Any:
    """Keep all the names in a value, and next to nothing of its data."""
    if isinstance(value, dict):
        return {key: _sample(each) for key, each in value.items()}
    return value.iloc[:1] if isinstance(value, pd.DataFrame) else 0


def _outline(value: Any) -> Any:
    """Reduce a value to its names and shapes."""
    if isinstance(value, dict):
        return {key: _outline(each) for key, each in value.items()}
    return (list(value), len(value)) if isinstance(value, pd.DataFrame) else tuple(np.shape(value))


def _read_back(path: Path, names: Mapping[str, list[str]], entries: Entries) -> None:
    """Check that anndata finds these keys in each group, and the new entries in their shapes."""
    with ExitStack() as stack:
        stack.enter_context(warnings.catch_warnings(action="ignore"))
        is_zarr = path.suffix == ".zarr"  # opened as anndata does, with its consolidated metadata
        root: Any = (
            zarr.open_group(path, mode="r") if is_zarr else stack.enter_context(h5py.File(path))
        )
        for group, keys in names.items():
            try:
                found: Any = (read_elem if group in TABLES else entries_of)(root.get(group))
                wrong = set(found) ^ set(keys)
                for key in set(keys) - wrong:
                    if (value := entries.get((group, key))) is not None:
                        back = found[key] if group in TABLES else read_but_matrices(found[key])
                        wrong |= {key} if _outline(back) != _outline(value) else set()
            except MemoryError:
                raise
            except Exception as error:
                raise OSError(f"anndata cannot read its `{group}` back ({error!r})") from error
            if wrong:
                raise OSError(f"anndata does not find {sorted(wrong)} in `{group}` as written")
