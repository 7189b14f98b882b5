"""The closing sections of a report: the stored warnings, and how to get the result again."""

from __future__ import annotations

import platform
from collections.abc import Mapping, Sequence
from dataclasses import replace
from importlib.metadata import version
from typing import Any

import numpy as np

from .. import __version__
from .._checks import counted
from .._store.fits import Keys, StoredFit
from ..fitting.options import FitOptions
from ..mapping.alignment import NOT_ALIGNED
from ..mapping.query import Reading
from .page import Block, Code, Finding, Items, Page, Prose, Section, Verdict
from .verdicts import stored_texts

_PACKAGES = ("anndata", "scanpy", "numpy", "scipy", "pandas", "scikit-learn", "numba")
_DEFAULTS = vars(FitOptions()) | {"dtype": "float32"}
_KEYS = ("condition_key", "guide_key", "layer", "obsm", "mask_var", "key_added")
_LINE_LENGTH = 96


def with_provenance(page: Page, warnings: Sequence[str] | None, calls: Sequence[str]) -> Page:
    """Add the last two sections. `warnings` is `None` if the result's release did not keep them."""
    verdict, listed = page.verdict, Items(list(dict.fromkeys(warnings or [])))
    block: Block = listed
    if listed.texts:
        these = "it" if len(listed.texts) == 1 else "them"
        text = f"This result came with {counted(len(listed.texts), 'warning')}. Read {these} below."
        verdict = Verdict(verdict.headline, [Finding(text, True), *verdict.findings])
    elif warnings is None:
        block = Prose("The release that made this result did not store its warnings.")
    else:
        block = Prose("There were none.")
    versions = [f"stablepca {__version__}", f"Python {platform.python_version()}"]
    versions += [f"{name} {version(name)}" for name in _PACKAGES]
    repeating: list[Block] = [
        Prose("These calls are rebuilt from the stored options. Prepare the cells as before."),
        Code("\n".join(["import stablepca as spc", "", *calls])),
        Prose(f"This report was written with {', '.join(versions)}."),
    ]
    sections = [*page.sections, Section("Warnings", [block]), Section("To repeat it", repeating)]
    return replace(page, verdict=verdict, sections=sections)


def fit_calls(fit: StoredFit, label_key: str | None) -> list[str]:
    """Write the calls that make a fit and its report."""
    params, adata, lines = fit.uns["params"], fit.adata, []
    options = {name: _plain(params[name]) for name in [*_DEFAULTS, *_KEYS] if name in params}
    if options.get("integrate") == 1:
        options["integrate"] = True
    if "auto_shrinkage" in fit.uns:
        options["shrinkage"] = "auto"
    if isinstance(options.get("prior"), list):
        options["prior"] = dict(
            zip(stored_texts(fit.uns, "batches"), options["prior"], strict=True)
        )
    if (fitted := f"{fit.keys.uns}_fitted") in list(adata.obs.columns):  # by `fit --recipe`
        lines.append(f"adata = adata[adata.obs[{fitted!r}]].copy()")
    words = _keywords({k: value for k, value in options.items() if value != _DEFAULTS.get(k)})
    if fit.obsm is None and options.get("mask_var") is None:
        if len(fit.genes) < adata.n_vars:
            lines.append(f'genes = adata.var_names.isin(adata.uns[{fit.keys.uns!r}]["genes"])')
            words.append("mask_var=genes")
        elif "highly_variable" in list(adata.var.columns):
            words.append("mask_var=None")
    positional = [repr(_plain(params[name])) for name in ("batch_key", "n_comps")]
    lines.append(_call("tl.stable_pca", ["adata", *positional, *words]))
    return [*lines, _report_call("adata", fit.keys, label_key)]


def query_calls(
    keys: Keys,
    record: Mapping[str, Any],
    transfers: Mapping[str, Mapping[str, Any]],
    label_key: str | None,
) -> list[str]:
    """Write the calls that map a query, from its record and that of each transferred column."""
    key = _keywords({"key": None if keys == Keys() else keys.uns})
    options = {"batch_key": stored_texts(record, "batch_key") or None}
    for name, default in vars(Reading()).items():
        if (value := _plain(record.get(name, default))) != default:
            options[name] = value
    words = _keywords(options)
    if set(stored_texts(record.get("batches", {}), "verdict")) == {NOT_ALIGNED}:
        words.append("align=False")
    lines = [_call("tl.project", ["query", "reference", *key, *words])]
    for name, transfer in transfers.items():
        words = _keywords({k: _plain(transfer.get(k)) for k in ("min_confidence", "cluster_key")})
        lines.append(_call("tl.transfer_labels", ["query", "reference", repr(name), *key, *words]))
    return [*lines, _report_call("query", keys, label_key)]


def _report_call(name: str, keys: Keys, label_key: str | None) -> str:
    words = _keywords({"label_key": label_key, "key": None if keys == Keys() else keys.uns})
    return _call("pl.report", [name, "'report.html'", *words])


def _plain(value: Any) -> Any:
    """Turn what a file gives back, lazy or not, into what the user typed."""
    return np.asarray(value).tolist()


def _keywords(options: Mapping[str, Any]) -> list[str]:
    return [f"{name}={value!r}" for name, value in options.items() if value is not None]


def _call(function: str, arguments: Sequence[str]) -> str:
    line = f"spc.{function}({', '.join(arguments)})"
    if len(line) <= _LINE_LENGTH:
        return line
    return "\n".join([f"spc.{function}(", *(f"    {each}," for each in arguments), ")"])
