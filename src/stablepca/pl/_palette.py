"""Colours and shapes that stay apart for colour-blind readers."""

from __future__ import annotations

from itertools import cycle, islice, product

import numpy as np

from .._types import Array

# From the palette of Okabe and Ito.
BLUE, ORANGE, VERMILION = "#0072b2", "#e69f00", "#d55e00"
_FIRST = [BLUE, ORANGE, "#009e73", "#cc79a7", "#56b4e9", VERMILION, "#f0e442"]
GREY = "#d3d3d3"
MARKERS = "o^sdvPX"
MOST_GROUPS = 120  # past this, neither colours nor a legend can tell groups apart

# Linear RGB as seen normally, with protanopia and with deuteranopia (Viénot et al. 1999).
_VISIONS = np.array(
    [
        np.eye(3),
        [[0.1124, 0.8876, 0], [0.1124, 0.8876, 0], [0.0040, -0.0040, 1]],
        [[0.2928, 0.7072, 0], [0.2928, 0.7072, 0], [-0.0223, 0.0223, 1]],
    ]
)
# Linear RGB to cone responses, and their cube roots to Oklab (Ottosson 2020).
_CONES = np.array([[0.4122, 0.5363, 0.0514], [0.2119, 0.6807, 0.1074], [0.0883, 0.2817, 0.6300]])
_OKLAB = np.array([[0.2105, 0.7936, -0.0041], [1.9780, -2.4286, 0.4506], [0.0259, 0.7828, -0.8087]])
_LIGHTNESS = (0.3, 0.85)  # dots must show on white, and keep a hue
_MOST_CHROMA = 0.2  # vivid blues lie far apart in Oklab, yet look alike as dots
# Most readers have normal vision, so colours must be this much farther apart in it.
_NEEDED_DISTANCE = np.array([[1.6], [1.0], [1.0]])


def distinct_colors(count: int) -> list[str]:
    """Extend the first colours, each time by the one that is farthest in the worst vision."""
    from matplotlib.colors import to_hex, to_rgba_array

    candidates = np.array(list(product(np.linspace(0, 1, 12), repeat=3)))
    lightness, *hue = _appearance(candidates)[0].T
    is_moderate = (_LIGHTNESS[0] < lightness) & (lightness < _LIGHTNESS[1])
    candidates = candidates[is_moderate & (np.hypot(*hue) < _MOST_CHROMA)]
    seen = _appearance(candidates)

    def distance_to(color: str) -> Array:
        other = _appearance(to_rgba_array(color)[:, :3])
        return (np.linalg.norm(seen - other, axis=2) / _NEEDED_DISTANCE).min(axis=0)

    colors = list(_FIRST)
    nearest = np.min([distance_to(color) for color in [*colors, GREY]], axis=0)
    while len(colors) < min(count, MOST_GROUPS):
        colors.append(to_hex(candidates[nearest.argmax()]))
        nearest = np.minimum(nearest, distance_to(colors[-1]))
    return list(islice(cycle(colors), count))


def _appearance(rgb: Array) -> Array:
    """Return visions × colours × 3 coordinates, in which distance is perceived difference."""
    linear = np.where(rgb <= 0.04045, rgb / 12.92, ((rgb + 0.055) / 1.055) ** 2.4)
    return np.cbrt((linear @ _VISIONS.mT).clip(0, 1) @ _CONES.T) @ _OKLAB.T
