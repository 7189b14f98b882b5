"""Compiled products of CSR matrices with panels: C-contiguous arrays of `PANEL` columns.

The two intrinsics treat a panel's row as one LLVM vector, on any processor. Written as plain
loops, they run half as fast and take three times as long to compile, because numba cannot rule
out that the arrays overlap.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

from .._types import Array

# A row of this many numbers stays in a core's vector registers.
PANEL = 64


def _compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    # Fused multiply-adds only: the other fast-math licences would hide NaN.
    options: dict[str, Any] = {"nogil": True, "fastmath": {"contract"}, "error_model": "numpy"}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # no writable folder for the cache, as in many containers
        return numba.njit(**options)(function)


def _inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """Make an intrinsic, which is called without its first argument."""
    return intrinsic(function)


def _item(context: Any, builder: Any, kind: Any, array: Any, index: Any, width: int = 0) -> Any:
    """Point to a value of a C-contiguous array, or to a row of `width` values as one vector."""
    item = context.get_data_type(kind.dtype)
    item = ir.VectorType(item, width) if width else item
    start = context.make_array(kind)(context, builder, array).data
    return builder.gep(builder.bitcast(start, item.as_pointer()), [index])


def _plus_multiple(builder: Any, total: Any, factor: Any, row: Any) -> Any:
    """Emit total + factor · row, for vectors, in the precision of `total`."""
    row = row if row.type == total.type else builder.fpext(row, total.type)
    repeated = builder.insert_element(total.type(None), factor, ir.IntType(32)(0))
    firsts = ir.VectorType(ir.IntType(32), PANEL)(None)
    repeated = builder.shuffle_vector(repeated, repeated, firsts)
    return builder.fadd(total, builder.fmul(repeated, row, flags=["contract"]), flags=["contract"])


@_inlined
def _add_row(_: Any, out: Any, at: Any, value: Any, panel: Any, row: Any) -> Any:
    """Do `out[at] += value * panel[row]`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        target = _item(context, builder, out, args[0], args[1], PANEL)
        source = builder.load(_item(context, builder, panel, args[3], args[4], PANEL), align=1)
        total = _plus_multiple(builder, builder.load(target, align=1), args[2], source)
        builder.store(total, target, align=1)

    return numba.void(out, numba.intp, out.dtype, panel, numba.intp), generate


@_inlined
def _add_rows(
    _: Any, out: Any, at: Any, values: Any, rows: Any, start: Any, stop: Any, panel: Any
) -> Any:
    """Do `out[at] += sum(values[i] * panel[rows[i]] for i in range(start, stop))` in registers."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        target = _item(context, builder, out, args[0], args[1], PANEL)
        before = builder.load(target, align=1)
        total = cgutils.alloca_once_value(builder, before.type(None))
        with cgutils.for_range(builder, args[5], start=args[4]) as loop:
            value = builder.load(_item(context, builder, values, args[2], loop.index))
            value = context.cast(builder, value, values.dtype, out.dtype)
            row = builder.load(_item(context, builder, rows, args[3], loop.index))
            row = context.cast(builder, row, rows.dtype, numba.intp)
            source = builder.load(_item(context, builder, panel, args[6], row, PANEL), align=1)
            builder.store(_plus_multiple(builder, builder.load(total), value, source), total)
        builder.store(builder.fadd(before, builder.load(total)), target, align=1)

    return numba.void(out, numba.intp, values, rows, numba.intp, numba.intp, panel), generate


@_compiled
def times_panels(
    data: Array, genes: Array, starts: Array, stops: Array, panels: Array, out: Array
) -> None:
    """Add X @ panels, side by side, to `out`. Row i of X is stored from starts[i] to stops[i]."""
    for i in range(len(panels)):
        panel = panels[i]
        for cell in range(len(starts)):
            _add_rows(out, cell * len(panels) + i, data, genes, starts[cell], stops[cell], panel)


@_compiled
def transposed_times_panels(
    data: Array, genes: Array, starts: Array, stops: Array, dense: Array, out: Array
) -> None:
    """Add Xᵀ @ dense, which is a whole number of panels wide, to the panels `out`."""
    for i in range(len(out)):
        panel = out[i]
        for cell in range(len(starts)):
            for j in range(starts[cell], stops[cell]):
                _add_row(panel, genes[j], data[j], dense, cell * len(out) + i)


@_compiled
def first_row(panel: int, n_genes: int) -> int:
    """Say where gene 0 of a panel would be, if each panel starts at its own first gene."""
    return panel * n_genes - PANEL * panel * (panel + 1) // 2


@_compiled
def add_lower_products(
    data: Array,
    weighted: Array,
    cells: Array,
    starts: Array,
    stops: Array,
    scratch: Array,
    out: Array,
) -> None:
    """Add the lower triangle of XᵀWX to the panels `out`, from X by gene and WX's values.

    Each panel of X is densified in turn into `scratch`, which must hold zeros and is left so.
    """
    n_genes = len(starts)
    for left in range(0, n_genes, PANEL):
        right, target = min(left + PANEL, n_genes), out[first_row(left // PANEL, n_genes) :]
        for gene in range(left, right):
            for i in range(starts[gene], stops[gene]):
                scratch[cells[i], gene - left] += data[i]
        for gene in range(left, n_genes):
            _add_rows(target, gene, weighted, cells, starts[gene], stops[gene], scratch)
        for gene in range(left, right):
            for i in range(starts[gene], stops[gene]):
                scratch[cells[i], gene - left] = 0


@_compiled
def centre_and_pack(
    panels: Array, order: Array, rank: Array, root: Array, starts: Array, rows: Array, out: Array
) -> None:
    """Fill a `Triangle` with XᵀWX − root rootᵀ, from a lower triangle with genes in `order`."""
    n_genes = len(order)
    for left in range(0, n_genes, PANEL):
        # The rows of one panel's genes are made whole first, so that memory is read in its order.
        width = min(PANEL, n_genes - left)
        for other in range(0, left, PANEL):
            source = panels[first_row(other // PANEL, n_genes) + left :]
            for own in range(width):
                target = rows[own, other:]
                for i in range(PANEL):
                    target[i] = source[own, i]
        source, mirrored = panels[first_row(left // PANEL, n_genes) + left :], rows[:, left:]
        for other in range(n_genes - left):
            for own in range(width):
                mirrored[own, other] = source[other, own]
        for own in range(width):
            gene, row = order[left + own], rows[own]
            packed, own_root = out[starts[gene] : starts[gene + 1]], root[gene]
            for j in range(len(packed)):
                packed[j] = row[rank[j]] - own_root * root[j]
