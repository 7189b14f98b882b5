"""UMAP (McInnes, Healy and Melville, arXiv:1802.03426) for a few thousand points, in NumPy.

umap-learn compiles for over a minute on its first use, and so in every fresh container. That is
far longer than it takes to lay out the sample that a comparison or a report draws. This version
compiles nothing. It moves all points at once in each epoch, where umap-learn moves them in turn.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from .._types import Array
from .layouts import neighbor_graph
from .neighbors import k_means, place, within_unit_box
from .sampling import sample

# Points at distance d have the similarity 1 / (1 + a d^2b). This is scanpy's `min_dist`.
_CURVE_A = 0.583
_CURVE_B = 1.334
# Between umap-learn's 200 for large data and its 500 for small.
_N_EPOCHS = 300
# The length of the first steps. Shorter ones leave clusters tangled; longer ones overshoot.
_FIRST_RATE = 2.0
# The random points that push a point away, for each neighbour that pulls it, as in UMAP.
_N_REPELLED = 5
# UMAP's bound on one force, without which close points would throw each other out.
_LONGEST_STEP = 4.0
# The first layout's width over √n. It leaves the clusters room to swell without touching.
_START_WIDTH = 0.55
# Rounds of averaging over neighbours, so that each cluster starts in one piece.
_N_SMOOTHINGS = 30
# Of more points, so many are laid out, from regions that give a rare type its part.
_MOST_POINTS, _N_REGIONS = 10_000, 40


def quick_umap(points: Array) -> Array:
    """Lay finite points out in a plane. The same points always give the same layout."""
    if len(points) <= _MOST_POINTS:
        return _of_all(points)
    order = np.random.default_rng(0).permutation(len(points))
    of_regions = sample(order, k_means(points, _N_REGIONS, n_steps=0), _MOST_POINTS // 5)
    rows = np.union1d(order[: _MOST_POINTS - len(of_regions)], of_regions)
    return place(points, points[rows], _of_all(points[rows]))


def _of_all(points: Array) -> Array:
    centred = within_unit_box(points)
    axes, lengths, _ = np.linalg.svd(centred, full_matrices=False)
    plane = np.pad(axes * lengths, [(0, 0), (0, 1)])[:, :2]
    if len(points) <= 3 or not lengths.any():  # they lie in a plane as they are
        return plane.astype(np.float32)
    graph, rng = neighbor_graph(centred), np.random.default_rng(0)
    return _optimized(_start(plane, graph, rng), graph, rng)


def _start(plane: Array, graph: sparse.csr_array, rng: np.random.Generator) -> Array:
    """Start from the first two principal components, which also place unconnected clusters."""
    width, degrees = np.ptp(plane), graph.sum(axis=1)[:, None]
    for _ in range(_N_SMOOTHINGS):
        plane = (plane + graph @ plane / degrees) / 2
    return plane * (_START_WIDTH * len(plane) ** 0.5 / width) + rng.normal(0, 0.01, plane.shape)


def _optimized(start: Array, graph: sparse.csr_array, rng: np.random.Generator) -> Array:
    """Pull neighbours together and push random pairs apart, in steps that shrink to nothing."""
    edges, n, a, b = graph.tocoo(), len(start), _CURVE_A, _CURVE_B
    # Added up at once, a point's pulls would carry it past its neighbours. So they are averaged.
    degrees = graph.sum(axis=1)
    places = (start @ [1, 1j]).astype(np.complex64)  # one number for each point is quick to index

    def total(cells: Array, offsets: Array, strengths: Array) -> Array:
        forces = (offsets * strengths).view(np.float32)
        forces = forces.clip(-_LONGEST_STEP, _LONGEST_STEP)
        return np.bincount(cells, forces[::2], n) + 1j * np.bincount(cells, forces[1::2], n)

    for left in np.linspace(1, 0, _N_EPOCHS, endpoint=False):
        drawn = np.flatnonzero(rng.random(edges.nnz) < edges.data)
        cells = edges.row[drawn].astype(np.intp)
        offsets = places[cells] - places[edges.col[drawn]]
        squares = offsets.real**2 + offsets.imag**2
        pull = total(cells, offsets, -2 * a * b * squares ** (b - 1) / (1 + a * squares**b))

        cells = np.repeat(cells, _N_REPELLED)
        offsets = places[cells] - places[rng.integers(n, size=len(cells))]
        squares = offsets.real**2 + offsets.imag**2
        push = total(cells, offsets, 2 * b / ((0.001 + squares) * (1 + a * squares**b)))
        # Each edge stands twice in the graph, and in UMAP both copies pull at both of its ends.
        # The push grows from nothing, so that clusters can pass each other without being torn.
        places += _FIRST_RATE * left * (2 * pull + (1 - left**4) * push) / degrees
    return np.column_stack([places.real, places.imag])
