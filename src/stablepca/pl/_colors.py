"""The colours of bars and lines, and of groups of cells."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import chain, cycle, islice
from typing import Any

from .._anndata.scanpy_pca import previews_scanpy_2
from ..fitting.batches import is_placeholder

# From the palette of Okabe and Ito, which suits colour-blind readers.
BLUE, ORANGE, VERMILION = "#0072b2", "#e69f00", "#d55e00"
# Cells in the background are light, so that "Unknown" cells show on top of them.
GREY, UNKNOWN_GREY = "#d3d3d3", "#8c8c8c"
_IN_PLACE_OF_GREYS = ("#393b79", "#843c39", "#637939")


def scanpy_plots() -> Any:
    """Return the module of scanpy's matplotlib plots."""
    import scanpy as sc

    return sc.pl.legacy if previews_scanpy_2() else sc.pl


def default_colors(count: int) -> list[Any]:
    """Return the colours that scanpy gives so many groups, but no grey, which means "Unknown"."""
    from matplotlib import rcParams
    from matplotlib.colors import to_rgb

    named = scanpy_plots().palettes
    own = rcParams["axes.prop_cycle"].by_key().get("color", [])
    fitting = (each for each in (own, named.default_20, named.default_28) if len(each) >= count)
    spare = iter(_IN_PLACE_OF_GREYS)
    palette = [
        next(spare, color) if len(set(to_rgb(color))) == 1 else color
        for color in next(fitting, named.default_102)
    ]
    return list(islice(cycle(palette), count))


def label_colors(labels: Sequence[str], given: Mapping[str, Any]) -> dict[str, Any]:
    """Colour "Unknown" and its like grey, and other labels as `given` or in colours still free.

    "Unknown" takes no turn in the palette, so adding it changes no other label's colour.
    """
    from matplotlib.colors import to_hex

    is_unknown = dict(zip(labels, is_placeholder(labels), strict=True))
    new = [label for label in labels if not is_unknown[label] and label not in given]
    taken = {to_hex(color) for label, color in given.items() if not is_placeholder([label])[0]}
    palette = default_colors(len(taken) + len(new))
    free = chain((color for color in palette if to_hex(color) not in taken), palette)
    colors = {**given, **dict(zip(new, free, strict=False))}
    return {label: UNKNOWN_GREY if is_unknown[label] else colors[label] for label in labels}
