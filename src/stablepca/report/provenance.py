"""The closing sections of a report: the stored warnings, and how to get the result again."""

from __future__ import annotations

import platform
from collections.abc import Mapping, Sequence
from dataclasses import replace
from importlib.metadata import version
from typing import Any

from .. import __version__
from .._store.fits import Embedded, Keys, StoredFit
from .._store.formats import NOT_ALIGNED, Projection, Reading, Transfer
from ..fitting.options import FitOptions
from .page import Block, Code, Items, Page, Prose, Section

_PACKAGES = ("anndata", "scanpy", "numpy", "scipy", "pandas", "scikit-learn", "numba")
_DEFAULTS = vars(FitOptions()) | {"dtype": "float32"}
_LINE_LENGTH = 96


def with_provenance(page: Page, warnings: Sequence[str] | None, calls: Sequence[str]) -> Page:
    """Add the last two sections. `warnings` is `None` if the result's release did not keep them."""
    block: Block = Items(list(dict.fromkeys(warnings or [])))
    if warnings is None:
        block = Prose("The release that made this result did not store its warnings.")
    elif not warnings:
        block = Prose("There were none.")
    versions = [f"stablepca {__version__}", f"Python {platform.python_version()}"]
    versions += [f"{name} {version(name)}" for name in _PACKAGES]
    repeating: list[Block] = [
        Prose("These calls are rebuilt from the stored options. Prepare the cells as before."),
        Code("\n".join(["import stablepca as spc", "", *calls])),
        Prose(f"This report was written with {', '.join(versions)}."),
    ]
    sections = [*page.sections, Section("Warnings", [block]), Section("To repeat it", repeating)]
    return replace(page, sections=sections)


def fit_calls(fit: StoredFit, label_key: str | None) -> list[str]:
    """Write the calls that make a fit and its report."""
    adata, lines, options = fit.adata, [], dict(vars(fit.params))
    positional = [repr(options.pop(name)) for name in ("batch_key", "n_comps")]
    if fit.params.integrate == 1:
        options["integrate"] = True
    if fit.auto_shrinkage is not None:
        options["shrinkage"] = "auto"
    if isinstance(fit.params.prior, list):
        options["prior"] = dict(zip(map(str, fit.batches), fit.params.prior, strict=True))
    if fit.keys.fitted in list(adata.obs.columns):
        lines.append(f"adata = adata[adata.obs[{fit.keys.fitted!r}]].copy()")
    words = _keywords({k: value for k, value in options.items() if value != _DEFAULTS.get(k)})
    if fit.params.obsm is None and fit.params.mask_var is None:
        if len(fit.genes) < adata.n_vars:
            lines.append(f'genes = adata.var_names.isin(adata.uns[{fit.keys.uns!r}]["genes"])')
            words.append("mask_var=genes")
        elif "highly_variable" in list(adata.var.columns):
            words.append("mask_var=None")
    lines.append(_call("tl.stable_pca", ["adata", *positional, *words]))
    return [*lines, _report_call("adata", fit.keys, label_key)]


def query_calls(
    query: Embedded, transfers: Mapping[str, Transfer], label_key: str | None
) -> list[str]:
    """Write the calls that map a query, from its record and that of each transferred column."""
    keys, record = query.keys, query.projection or Projection()
    key, defaults = _keywords({"key": None if keys == Keys() else keys.uns}), vars(Reading())
    options = {name: each for name, each in vars(record.reading).items() if each != defaults[name]}
    words = _keywords({"batch_key": record.batch_key or None} | options)
    if record.batches is not None and set(record.batches.verdict) == {NOT_ALIGNED}:
        words.append("align=False")
    lines = [_call("tl.project", ["query", "reference", *key, *words])]
    for name, each in transfers.items():
        words = _keywords({"min_confidence": each.min_confidence, "cluster_key": each.cluster_key})
        lines.append(_call("tl.transfer_labels", ["query", "reference", repr(name), *key, *words]))
    return [*lines, _report_call("query", keys, label_key)]


def _report_call(name: str, keys: Keys, label_key: str | None) -> str:
    words = _keywords({"label_key": label_key, "key": None if keys == Keys() else keys.uns})
    return _call("pl.report", [name, "'report.html'", *words])


def _keywords(options: Mapping[str, Any]) -> list[str]:
    return [f"{name}={value!r}" for name, value in options.items() if value is not None]


def _call(function: str, arguments: Sequence[str]) -> str:
    line = f"spc.{function}({', '.join(arguments)})"
    if len(line) <= _LINE_LENGTH:
        return line
    return "\n".join([f"spc.{function}(", *(f"    {each}," for each in arguments), ")"])
