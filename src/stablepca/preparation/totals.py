"""Noticing cells that were normalised to different totals, as when files are joined afterwards."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from .units import Units, units_of, unlogged_totals

# Totals that differ by less shift a logged value by under 0.2, which splits no population.
_DISTINCT = 1.2


def distinct_totals(cells: sparse.csr_array, units: Units) -> tuple[float, ...]:
    """Return the totals of some logged cells, if they have several; otherwise nothing.

    The cells are split wherever their sums leave a gap. A gap may also lie between cell types, so
    a group counts only if its values prove a total of their own.
    """
    if units.kind != "logged":
        return ()
    sums = unlogged_totals(cells, units.base)
    order = np.argsort(sums, kind="stable")
    groups = np.split(order, np.flatnonzero(sums[order[1:]] > _DISTINCT * sums[order[:-1]]) + 1)
    if len(groups := [rows for rows in groups if len(rows) > 2]) < 2:
        return ()
    totals = sorted({total for rows in groups if (total := units_of(cells[rows]).total)})
    return tuple(totals) if totals and totals[-1] > _DISTINCT * totals[0] else ()
