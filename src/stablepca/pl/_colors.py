"""The colours of bars and lines, and of groups of cells."""

from __future__ import annotations

from itertools import cycle, islice
from typing import Any

from .._anndata.scanpy_pca import previews_scanpy_2

# From the palette of Okabe and Ito, which suits colour-blind readers.
BLUE, ORANGE, VERMILION = "#0072b2", "#e69f00", "#d55e00"
GREY = "#d3d3d3"


def scanpy_plots() -> Any:
    """Return the module of scanpy's matplotlib plots."""
    import scanpy as sc

    return sc.pl.legacy if previews_scanpy_2() else sc.pl


def default_colors(count: int) -> list[Any]:
    """Return the colours that scanpy gives so many groups, but repeat them where it turns grey."""
    from matplotlib import rcParams

    named = scanpy_plots().palettes
    own = rcParams["axes.prop_cycle"].by_key().get("color", [])
    fitting = (each for each in (own, named.default_20, named.default_28) if len(each) >= count)
    return list(islice(cycle(next(fitting, named.default_102)), count))
