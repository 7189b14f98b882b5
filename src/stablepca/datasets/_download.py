"""Public data sets: listing them, downloading them and loading them."""

from __future__ import annotations

import gzip
import hashlib
import json
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from uuid import uuid4

import anndata
import pandas as pd

from .._checks import check_choice
from .._messages import info, progress

_ABOUT_THE_CELLS = ["description", "n_cells", "n_genes", "batch_key", "label_key", "counts_layer"]
_ABOUT_THE_SOURCE = ["citation", "license", "url", "filename", "size", "sha256"]
_CHUNK_BYTES = 2**18


def _registry_path() -> Path:
    # A wheel carries the file beside this module; a checkout has it at the top level.
    here = Path(__file__).resolve()
    packaged = here.with_name("data_registry.json")
    return packaged if packaged.is_file() else here.parents[3] / packaged.name


def _entries() -> dict[str, dict[str, Any]]:
    return json.loads(_registry_path().read_text(encoding="utf-8"))["datasets"]


def available() -> pd.DataFrame:
    """List the data sets that :func:`fetch` and :func:`load` know.

    Returns
    -------
    pandas.DataFrame
        One row per name: ``description``; ``n_cells`` and ``n_genes`` as loaded; ``batch_key``,
        ``label_key`` and ``counts_layer``; ``citation`` and ``license``; and the download's
        ``url``, ``filename``, ``size`` in bytes and ``sha256``. What is not known is missing.

    Examples
    --------
    >>> import stablepca as spc
    >>> spc.datasets.available().loc["pancreas", "batch_key"]
    'tech'
    """
    table = pd.DataFrame.from_dict(_entries(), orient="index")[_ABOUT_THE_CELLS + _ABOUT_THE_SOURCE]
    return table.astype({"size": "Int64"}).rename_axis("name")


def load(
    name: str,
    *,
    path: str | os.PathLike[str] | None = None,
    cache_dir: str | os.PathLike[str] | None = None,
) -> anndata.AnnData:
    """Read a data set into memory, downloading it if need be.

    Parameters
    ----------
    name
        A name from :func:`available`, which also gives its batch and label keys.
    path
        A copy that you already have, packed or unpacked.
    cache_dir
        Where files are kept; see :func:`fetch`.

    Returns
    -------
    AnnData
        The data as published, with counts in ``layers["counts"]``. Of ``"bone_marrow"``, only
        the gene expression features are kept.

    Examples
    --------
    >>> import stablepca as spc
    >>> adata = spc.datasets.load("bone_marrow")  # doctest: +SKIP
    >>> spc.pp.recipe(adata, layer="counts")  # doctest: +SKIP
    """
    adata = anndata.read_h5ad(fetch(name, path=path, cache_dir=cache_dir))
    if keep := _entries()[name]["keep_features"]:
        adata = adata[:, (adata.var[keep["column"]] == keep["value"]).to_numpy()].copy()
    return adata


def fetch(
    name: str,
    *,
    path: str | os.PathLike[str] | None = None,
    cache_dir: str | os.PathLike[str] | None = None,
) -> Path:
    """Return the path of a data set's h5ad file, downloading it if need be.

    The file's SHA-256 is checked on every call. Only a download needs the extra
    ``stablepca[download]``.

    Parameters
    ----------
    name
        A name from :func:`available`.
    path
        A copy that you already have, packed or unpacked. It is never changed, and nothing is
        downloaded. A packed copy is unpacked into the cache.
    cache_dir
        Where files are kept. The default is the folder ``stablepca`` in
        ``scanpy.settings.datasetdir`` if you have set that, and otherwise in ``$XDG_CACHE_HOME``
        or ``~/.cache``.

    Returns
    -------
    pathlib.Path
        The unpacked file.

    Raises
    ------
    OSError
        If the download fails or a file is damaged. The message says which file to put where.
    ImportError
        If a download is needed and pooch is not installed.

    Examples
    --------
    >>> import stablepca as spc
    >>> spc.datasets.fetch("pancreas").name  # doctest: +SKIP
    'pancreas.h5ad'
    """
    check_choice("data set", name, entries := _entries())
    entry = entries[name]
    cache = (_default_cache() if cache_dir is None else Path(cache_dir)).expanduser().absolute()
    final = entry["unpacked"] or entry
    source, target = cache / entry["filename"], cache / final["filename"]

    if path is not None:
        source = Path(path).expanduser().absolute()
        if _identify(source, name, entry) == final["sha256"]:
            return source
    if _matches(target, final):
        return target
    earlier = _user_cache() / target.name
    if path is None and cache_dir is None and earlier != target and _matches(earlier, final):
        info(f"copying {earlier} to {target}")  # downloaded before `datasetdir` was set
        with _staged(target, final["sha256"]) as scratch:
            shutil.copyfile(earlier, scratch)
        return target

    download = path is None and (source == target or not _matches(source, entry))
    if download:
        _download(entry, source, damaged=[file for file in {source, target} if file.is_file()])
    if entry["unpacked"]:
        _unpack(source, target, final["sha256"])
        if download:
            source.unlink(missing_ok=True)  # ours, and no longer needed
    return target


def _default_cache() -> Path:
    from scanpy import settings

    # Scanpy's own default, `./data`, would download the file again in every working directory.
    if hasattr(settings, "model_fields_set"):
        is_set = "datasetdir" in settings.model_fields_set
    else:  # older releases make every path absolute but their default
        is_set = settings.datasetdir.is_absolute()
    # A folder of our own, because a file with the wrong hash is replaced, and the user's folder
    # may well hold another `pancreas.h5ad`.
    return settings.datasetdir / "stablepca" if is_set else _user_cache()


def _user_cache() -> Path:
    folder = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache")
    return folder.expanduser().absolute() / "stablepca"


def _sha256(file: Path) -> str:
    with file.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def _matches(file: Path, record: dict[str, Any]) -> bool:
    return file.is_file() and _sha256(file) == record["sha256"]


def _identify(file: Path, name: str, entry: dict[str, Any]) -> str:
    """Return the hash of the user's file, if it is this data set in either form."""
    if not file.is_file():
        raise FileNotFoundError(f"`path` must name a file, and there is none at {file}.")
    known = [record["sha256"] for record in (entry, entry["unpacked"]) if record]
    if (found := _sha256(file)) not in known:
        raise OSError(
            f"{file} is damaged or is not the {name!r} data set: its SHA-256 is {found}, not "
            f"{' or '.join(known)}. Get it again from {entry['url']}."
        )
    return found


@contextmanager
def _staged(target: Path, sha256: str) -> Iterator[Path]:
    """Yield a scratch path, which becomes `target` only once it is whole and verified."""
    target.parent.mkdir(parents=True, exist_ok=True)
    # Beside the target, because a rename is atomic only within one file system. Not through
    # `tempfile`, whose private permissions would outlast the rename and lock out a shared cache.
    scratch = target.with_name(f".partial-{uuid4().hex}")
    try:
        yield scratch
        if (found := _sha256(scratch)) != sha256:
            raise OSError(f"the data is damaged: its SHA-256 is {found}, not {sha256}")
        scratch.replace(target)
    finally:
        scratch.unlink(missing_ok=True)


def _download(entry: dict[str, Any], target: Path, damaged: list[Path]) -> None:
    url = entry["url"]
    by_hand = f"download {url} yourself and save it as {target}, or pass it as `path=`."
    by_hand += "".join(f" The cached {file.name} has the wrong SHA-256." for file in damaged)
    try:
        import pooch
    except ImportError as error:
        raise ImportError(
            f"Downloading needs pooch: `pip install 'stablepca[download]'`. Or {by_hand}"
        ) from error

    info(f"downloading {url} to {target}")
    try:
        # pooch ignores a bar whose total is 0, and sets the true total once the server answers.
        # It also redraws the bar, which a delayed one would then fail to clear.
        with (
            progress(target.name, entry["size"] or 1, "B", at_once=True) as bar,
            _staged(target, entry["sha256"]) as scratch,
        ):
            bar.unit_scale = True
            pooch.HTTPDownloader(progressbar=bar, chunk_size=_CHUNK_BYTES)(url, scratch, None)
    except OSError as error:  # the errors of requests are among these
        raise OSError(f"The download failed ({error}). Try again, or {by_hand}") from error


def _unpack(archive: Path, target: Path, sha256: str) -> None:
    info(f"unpacking {archive} to {target}")
    try:
        with (
            _staged(target, sha256) as scratch,
            gzip.open(archive) as packed,
            scratch.open("wb") as unpacked,
        ):
            shutil.copyfileobj(packed, unpacked, _CHUNK_BYTES)
    except OSError as error:
        raise OSError(
            f"Unpacking {archive} to {target} failed ({error}). Try another `cache_dir`, or "
            "unpack it yourself and pass the result as `path=`."
        ) from error
