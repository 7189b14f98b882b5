"""Saving a plot without a screen."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import matplotlib

from .replacing import Output


def draw_without_a_screen() -> None:
    """Keep matplotlib from looking for a display."""
    matplotlib.use("agg")


def save_plot(output: Output, plot: Callable[..., Any], *arguments: Any, **options: Any) -> None:
    """Call one of the `pl` functions, and write its figure."""
    draw_without_a_screen()
    from matplotlib import pyplot

    figure = plot(*arguments, **options, return_fig=True)
    try:
        output.write(lambda path: figure.savefig(path, dpi=200, bbox_inches="tight"))
    finally:
        pyplot.close(figure)
