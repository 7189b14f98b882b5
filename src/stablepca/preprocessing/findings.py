"""What is wrong with the values that are fitted or tested."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from .._messages import Finding, Level
from .._store.formats import Scale
from .._types import Array
from .inspection import Preparation
from .units import UNLOGGED, described

_UNFIT_VALUES = {
    "counts": (
        "The most abundant genes dominate this result: the values look like raw counts, and were "
        "fitted as given. Normalise and log-transform them first, for example with "
        "`stablepca.pp.recipe`, or name another `layer`."
    ),
    "normalised": (
        "The most abundant genes dominate this result: the values look normalised but not "
        "log-transformed, and were fitted as given. Apply `sc.pp.log1p` first, or name another "
        "`layer`."
    ),
    "partly logged": (
        "This result is not usable: some cells look like raw counts and others log-transformed, "
        "and they were fitted as given. Prepare all cells alike, and fit again."
    ),
}


def value_findings(preparation: Preparation | None, all_whole: bool) -> Iterator[Finding]:
    """Warn of expression that is not ready to be fitted: by a few cells, or by every value."""
    if preparation is not None and preparation.mixed_totals:
        *others, last = (f"{total:,.0f}" for total in preparation.mixed_totals)
        yield Finding(
            "Do not rely on this result: the cells were normalised to different totals, "
            f"{', '.join(others)} and {last}, which can split cells of one type. This happens "
            "when files are normalised before they are joined. Normalise all the counts "
            "together, for example with `stablepca.pp.recipe`, and fit again.",
            Level.WARNING,
        )
    kind = preparation.scale.kind if preparation and preparation.scale else "unknown"
    if text := _UNFIT_VALUES.get("counts" if all_whole else kind):
        yield Finding(text, Level.WARNING)


def not_log_normalised(preparation: Preparation, are_whole: Array | bool) -> str | None:
    """Say what the values look like instead, given which groups of cells hold whole numbers."""
    if np.any(are_whole):
        return described(Scale(kind="counts" if np.all(are_whole) else "partly logged"))
    scale = preparation.scale
    is_unfit = scale is not None and scale.kind in (*UNLOGGED, "logged counts", "partly logged")
    return described(scale) if scale is not None and is_unfit else None
