"""The lines of Python that repeat a result, rebuilt from the stored options."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from .._store.fits import Embedded, Keys, StoredFit
from .._store.formats import NOT_ALIGNED, Projection, Reading, Transfer
from ..fitting.options import FitOptions

_DEFAULTS = vars(FitOptions()) | {"dtype": "float32"}
_LINE_LENGTH = 96


def _as_given(fit: StoredFit) -> dict[str, Any]:
    """Turn the options as they were used into those that a user would give."""
    params, options = fit.params, dict(vars(fit.params))
    if params.integrate:
        options["integrate"] = True if params.integrate == 1 else params.integrate
        options["align"] = None if params.align else False
    else:  # only an integrated fit has to spell these out
        options["scale"] = params.scale or None
        options["objective"] = None if params.objective == "stable" else params.objective
    options["shrinkage"] = "auto" if fit.auto_shrinkage is not None else params.shrinkage or None
    if isinstance(params.prior, list):
        options["prior"] = dict(zip(map(str, fit.batches), params.prior, strict=True))
    if fit.is_balanced:
        options |= dict.fromkeys(["objective", "shrinkage", "prior"])
    return options


def fit_calls(fit: StoredFit) -> list[str]:
    """Write the calls that make a fit."""
    adata, lines, options = fit.adata, [], _as_given(fit)
    positional = [repr(options.pop(name)) for name in ("batch_key", "n_comps")]
    if fit.keys.fitted in list(adata.obs.columns):
        lines.append(f"adata = adata[adata.obs[{fit.keys.fitted!r}]].copy()")
    words = _keywords(**{k: value for k, value in options.items() if value != _DEFAULTS.get(k)})
    if fit.params.obsm is None and fit.params.mask_var is None:
        if len(fit.genes) < adata.n_vars:
            lines.append(f'genes = adata.var_names.isin(adata.uns[{fit.keys.uns!r}]["genes"])')
            words.append("mask_var=genes")
        elif "highly_variable" in list(adata.var.columns):
            words.append("mask_var=None")
    return [*lines, _call("tl.stable_pca", "adata", *positional, *words)]


def query_calls(query: Embedded, transfers: Mapping[str, Transfer]) -> list[str]:
    """Write the calls that map a query, from its record and that of each transferred column."""
    record, defaults = query.projection or Projection(), vars(Reading())
    key = None if query.keys == Keys() else query.keys.uns
    options = {name: each for name, each in vars(record.reading).items() if each != defaults[name]}
    if record.batches is not None and set(record.batches.verdict) == {NOT_ALIGNED}:
        options["align"] = False
    words = _keywords(key=key, batch_key=record.batch_key or None, **options)
    lines = [_call("tl.project", "query", "reference", *words)]
    for name, each in transfers.items():
        words = _keywords(key=key, min_confidence=each.min_confidence, cluster_key=each.cluster_key)
        source = each.label_key or name
        words += _keywords(key_added=None if source == name else name)
        lines.append(_call("tl.transfer_labels", "query", "reference", repr(source), *words))
    return lines


def report_call(name: str, keys: Keys, **options: object) -> str:
    """Write the call that makes the report."""
    words = _keywords(**options, key=None if keys == Keys() else keys.uns)
    return _call("pl.report", name, "'report.html'", *words)


def _keywords(**options: Any) -> list[str]:
    return [f"{name}={value!r}" for name, value in options.items() if value is not None]


def _call(function: str, *arguments: str) -> str:
    line = f"spc.{function}({', '.join(arguments)})"
    if len(line) <= _LINE_LENGTH:
        return line
    return "\n".join([f"spc.{function}(", *(f"    {each}," for each in arguments), ")"])
