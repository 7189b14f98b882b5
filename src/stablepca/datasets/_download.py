"""Public data sets: listing them, downloading them and loading them."""

from __future__ import annotations

import gzip
import hashlib
import json
import os
import shutil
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
    name, path, cache_dir
        As for :func:`fetch`. :func:`available` gives the set's batch and label keys.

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
    if path is not None or (source != target and _matches(source, entry)):
        _unpack(source, target)
    else:
        _download(entry, source, target)
    return target


def _default_cache() -> Path:
    from scanpy import settings

    # Scanpy's own default, `./data`, would download the file again in every working directory.
    if hasattr(settings, "model_fields_set"):
        is_set = "datasetdir" in settings.model_fields_set
    else:  # scanpy 1.11 makes every path absolute but its default
        is_set = settings.datasetdir.is_absolute()
    base = settings.datasetdir if is_set else Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache")
    # A folder of our own, because a file with the wrong hash is replaced, and the user's folder
    # may well hold another `pancreas.h5ad`.
    return base / "stablepca"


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


def _download(entry: dict[str, Any], source: Path, target: Path) -> None:
    """Let pooch fetch and verify `source`. If that is an archive, keep only `target`."""
    by_hand = f"download {entry['url']} yourself and save it as {source}, or pass it as `path=`."
    for file in filter(Path.is_file, {source, target}):
        by_hand += f" The cached {file.name} has the wrong SHA-256."
    try:
        import pooch
    except ImportError as error:
        raise ImportError(
            f"Downloading needs pooch: `pip install 'stablepca[download]'`. Or {by_hand}"
        ) from error

    def download(url: str, draft: str, _: object) -> None:
        Path(draft).unlink()  # which only its owner may read, and would lock out a shared cache
        # pooch ignores a bar whose total is 0, and redraws it, which a delayed one fails to clear.
        with progress(source.name, entry["size"] or 1, "B", at_once=True) as bar:
            bar.unit_scale = True
            pooch.HTTPDownloader(progressbar=bar, chunk_size=_CHUNK_BYTES)(url, draft, None)

    try:
        pooch.retrieve(
            entry["url"], entry["sha256"], source.name, source.parent, downloader=download
        )
    except (OSError, ValueError) as error:  # those of requests, and a wrong hash
        raise OSError(f"The download failed ({error}). Try again, or {by_hand}") from error
    if source != target:
        _unpack(source, target)
        source.unlink(missing_ok=True)


def _unpack(archive: Path, target: Path) -> None:
    """Unpack a verified archive. `pooch.Decompress` would leave half a file if it failed."""
    info(f"unpacking {archive} to {target}")
    target.parent.mkdir(parents=True, exist_ok=True)
    draft = target.with_name(f".partial-{uuid4().hex}")
    try:
        with gzip.open(archive) as packed, draft.open("wb") as unpacked:
            shutil.copyfileobj(packed, unpacked, _CHUNK_BYTES)
        draft.replace(target)
    except OSError as error:
        raise OSError(
            f"Unpacking {archive} to {target} failed ({error}). Try another `cache_dir`, or "
            "unpack it yourself and pass the result as `path=`."
        ) from error
    finally:
        draft.unlink(missing_ok=True)
