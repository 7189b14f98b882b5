"""Copying a whole store between h5ad and zarr, also the parts that anndata does not know."""

from __future__ import annotations

import json
import math
from collections.abc import Callable, Mapping
from typing import Any

import h5py
import numpy as np
from anndata.io import read_elem, write_elem

from .reading import Input, is_group

_BLOCK_BYTES, _CHUNK_BYTES = 2**25, 2**21


def convert(source: Input, target: Any, between_blocks: Callable[[], None]) -> None:
    """Copy every group, array and attribute, holding one block of numbers at a time."""

    def copy_group(group: Any, copy: Any, replaced: Mapping[str, Any]) -> None:
        with source.streaming():
            members = {name: group[name] for name in group} | dict(replaced)
        _copy_attributes(group, copy)
        # zarr lists in no fixed order, which would change the bytes of the copy.
        for name in sorted(name for name in members if members[name] is not None):
            between_blocks()
            if is_group(member := members[name]) and not _is_old_table(member):
                copy_group(member, copy.create_group(name), {})
            elif is_group(member) or not _is_numbers(member):
                with source.streaming():
                    value = _read_whole(member)
                _write_whole(copy, name, value, member)
            else:
                copy_numbers(member, _empty_like(member, copy, name))

    def copy_numbers(array: Any, copy: Any) -> None:
        _copy_attributes(array, copy)
        step = _rows_in(_CHUNK_BYTES, array) * (_BLOCK_BYTES // _CHUNK_BYTES)
        for start in range(0, array.shape[0], step):
            with source.streaming():
                block = array[start : start + step]
            copy[start : start + step] = block
            between_blocks()

    copy_group(source.root, target, source.replaced)


def _is_old_table(group: Any) -> bool:
    """Recognise the tables of anndata 0.7, whose categories hang on HDF5 references."""
    encoding = (group.attrs.get("encoding-type"), group.attrs.get("encoding-version"))
    return encoding == ("dataframe", "0.1.0")


def _is_numbers(array: Any) -> bool:
    return bool(array.shape) and 0 not in array.shape and array.dtype.kind in "biufc"


def _rows_in(n_bytes: int, array: Any) -> int:
    return max(1, n_bytes // (math.prod(array.shape[1:]) * array.dtype.itemsize))


def _empty_like(array: Any, parent: Any, name: str) -> Any:
    if isinstance(parent, h5py.Group):
        return parent.create_dataset(name, shape=array.shape, dtype=array.dtype)
    chunks = (min(_rows_in(_CHUNK_BYTES, array), array.shape[0]), *array.shape[1:])
    return parent.create_array(name, shape=array.shape, dtype=array.dtype, chunks=chunks)


def _read_whole(element: Any) -> Any:
    if isinstance(element, h5py.Dataset) and "encoding-type" not in element.attrs:
        if element.shape is None:
            return None
        if h5py.check_string_dtype(element.dtype):  # anndata would leave some as bytes
            return element.asstr("utf-8")[()]
        names = list(element.dtype.names or ())
        if len(names) == 1 and element.dtype[0].kind in "OS":
            text = np.char.decode(element[names[0]].astype("S"))  # likewise
            return np.rec.fromarrays([text.astype(object)], names=names)
    return read_elem(element)


def _write_whole(parent: Any, name: str, value: Any, original: Any) -> None:
    is_text = isinstance(value, np.ndarray) and value.dtype.kind == "T"
    write_elem(parent, name, value.astype(object) if is_text else value)
    _copy_attributes(original, parent[name])


def _copy_attributes(element: Any, copy: Any) -> None:
    """Copy those attributes that the copy does not have yet."""
    translate = _for_hdf5 if isinstance(copy, h5py.HLObject) else _for_zarr
    names = [name for name in element.attrs if name not in copy.attrs]
    try:
        attributes = {name: translate(element.attrs[name]) for name in names}
    except (TypeError, UnicodeDecodeError) as error:
        raise ValueError(
            f"An attribute of {element.name} has no counterpart in zarr. Write an h5ad instead."
        ) from error
    if attributes:
        copy.attrs.update(attributes)


def _for_zarr(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [_for_zarr(each) for each in value]
    if isinstance(value, str | int | float | bytes):
        return value.decode() if isinstance(value, bytes) else value
    if isinstance(value, h5py.Empty):
        return None
    raise TypeError(type(value))


def _for_hdf5(value: Any) -> Any:
    """Keep scalars and flat lists. HDF5 has no nested attributes, so those become JSON text."""
    kinds = {type(each) for each in (value if isinstance(value, list) else [value])}
    is_flat = kinds <= {int, float} or kinds in ({str}, {bool})
    return json.dumps(value) if isinstance(value, list | dict | None) and not is_flat else value
