"""Bringing a stored fit up to today's format. No other file knows of older ones."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from .formats import COUNTED, FORMAT_VERSION, LOGGED, OTHER, fingerprint

# The fewest cells with which a batch took part, in format 2.
_FEWEST_CELLS = 12
# This format lacks only the components' weights, which a fit need not have.
_LAST_UNWEIGHED = 5


def upgraded(uns: Mapping[str, Any], key: str) -> Mapping[str, Any]:
    """Return the fit in `uns[key]` as it would be stored today, without changing `uns`.

    What is missing or damaged stays so, for the record to refuse when it is read.
    """
    fit = uns.get(key)
    if not isinstance(fit, Mapping):
        return {}
    if (version := int(fit.get("format_version", 1))) >= FORMAT_VERSION:
        return fit
    fit = {**fit, "format_version": FORMAT_VERSION}
    if version == _LAST_UNWEIGHED:
        return fit

    # At first a projection named the fit whose embedding it replaced, and did not mark it.
    if fingerprint(fit) in {str(x.get("own")) for x in uns.values() if isinstance(x, Mapping)}:
        fit["embedding_replaced"] = True

    # Format 2 recorded less of how the filter was learnt. At first all batches were compared.
    if isinstance(stored := fit.get("integration"), Mapping):
        n_cells = np.asarray(fit.get("n_cells", ()))
        n_batches = n_cells.size
        compared = np.asarray(stored.get("compared", ~np.eye(n_batches, dtype=bool)))
        family = stored.get("family", np.zeros(n_batches, int))
        was_compared = np.isin(np.arange(n_batches), compared.nonzero()[0])
        fit["integration"] = {
            "compared": compared,
            "family": family,
            "took_part": was_compared | (n_cells >= _FEWEST_CELLS),
            # Whether the conditions explain each gap is not known.
            "circle": family if stored.get("conditions_kept") else np.zeros(n_batches, int),
            "gene_beyond_chance": np.ones(len(fit.get("genes", ())), bool),
            **stored,
        }
        # Formats 2 to 4 stored some cells beside the batches' shifts.
        if {"shifts", "batches"} <= (known := stored.get("known_cells", {})).keys():
            of_cells = np.asarray(known["shifts"]).take(np.asarray(known["batches"]), mode="clip")
            fit["integration"]["batch_shifts"] = {**known, "usual": np.median(of_cells)}

    # They also told nine kinds of values apart, and could leave the total to the recipe's record.
    if isinstance(recipe := fit.get("recipe"), Mapping) and "target_sum" in recipe:
        made = {"kind": LOGGED, "base": math.e, "total": recipe["target_sum"]}
        fit["input"] = {**fit.get("input", {}), **made}
    elif isinstance(scale := fit.get("input"), Mapping) and "kind" in scale:
        known_kinds = {"counts": COUNTED, "normalised": COUNTED}
        known_kinds |= {"logged": LOGGED} if "total" in scale else {}
        fit["input"] = {**scale, "kind": known_kinds.get(str(scale["kind"]), OTHER)}
    return fit
