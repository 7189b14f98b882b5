"""The method's formulas in dense NumPy, and small data to try them on. Uses no package code."""

import sys
import warnings
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import dataclass
from traceback import walk_stack

import anndata as ad
import numpy as np
import pandas as pd
from scipy import sparse


def make_adata(sizes=(90, 120, 150), n_genes=12, seed=0):
    """Shuffled cells of batches "b0", "b1", ..., that differ in mean and in covariance.

    The values are non-negative, about 40% zero and not whole, as log-normalised counts are.
    """
    rng = np.random.default_rng(seed)
    shared = rng.normal(size=(3, n_genes)) * np.array([[1.2], [1.0], [0.8]])
    blocks = []
    for size in sizes:
        factors = np.vstack([shared, 0.4 * rng.normal(size=(2, n_genes))])
        cells = rng.normal(size=(size, 5)) @ factors + 0.4 * rng.normal(size=(size, n_genes))
        blocks.append(np.maximum(cells + rng.normal(0.5, 0.3, n_genes), 0))
    order = rng.permutation(sum(sizes))
    labels = np.repeat([f"b{number}" for number in range(len(sizes))], sizes)
    return ad.AnnData(
        np.vstack(blocks)[order],
        obs=pd.DataFrame(
            {"batch": pd.Categorical(labels[order])}, index=[f"c{i}" for i in range(len(order))]
        ),
        var=pd.DataFrame(index=[f"g{j}" for j in range(n_genes)]),
    )


def dense(matrix):
    return np.array(matrix.toarray() if sparse.issparse(matrix) else matrix, dtype=float)


def standardised(x, labels, center="global", scale=False, training=None):
    """Centre and scale all cells by the training cells. A batch with none uses its own mean."""
    training = np.ones(len(x), bool) if training is None else training
    z = x.copy()
    if center == "global":
        z -= x[training].mean(axis=0)
    if center == "batch":
        for label in set(labels):
            own = labels == label
            z[own] -= x[own & training if (own & training).any() else own].mean(axis=0)
    if scale:
        z /= np.where(np.ptp(x[training], axis=0) > 0, x[training].std(axis=0), 1)
    return z


def second_moments(z, labels, batches, normalize=False):
    moments = np.stack([z[labels == b].T @ z[labels == b] / (labels == b).sum() for b in batches])
    return moments / moments.trace(0, 1, 2)[:, None, None] if normalize else moments


def top_sum(matrix, k):
    return np.linalg.eigvalsh(matrix)[..., -k:].sum(axis=-1)


def top_vectors(matrix, k):
    return np.linalg.eigh(matrix)[1][:, ::-1][:, :k]


def explained(moments, components):
    return ((moments @ components) * components).sum(axis=(1, 2))


def onto_simplex(point):
    descending = np.sort(point)[::-1]
    return np.maximum(point - ((descending.cumsum() - 1) / np.arange(1, len(point) + 1)).max(), 0)


def lowest_in_ball(scores, prior, radius):
    """The least of ω·scores on the simplex within `radius` of the prior, by bisection."""
    direction = (scores - scores.min()) / (np.ptp(scores) or 1)
    low, high = 0.0, 1e12
    for _ in range(200):
        step = (low + high) / 2
        inside = np.linalg.norm(onto_simplex(prior - step * direction) - prior) <= radius
        low, high = (step, high) if inside else (low, step)
    return onto_simplex(prior - low * direction) @ scores


@dataclass
class Problem:
    """The worst-case problem that some fit options pose."""

    z: np.ndarray
    moments: np.ndarray
    offsets: np.ndarray
    prior: np.ndarray
    shrinkage: float
    radius: float | None
    k: int

    @classmethod
    def of(
        cls,
        x,
        labels,
        batches,
        k,
        *,
        objective="stable",
        center="global",
        scale=False,
        normalize=False,
        prior=None,
        shrinkage=0.0,
        radius=None,
    ):
        labels = np.asarray(labels, dtype=str)
        z = standardised(dense(x), labels, center, scale)
        moments = second_moments(z, labels, batches, normalize)
        offsets = np.zeros(len(batches))
        if objective in {"squared", "fair"}:
            offsets = top_sum(moments, k) if objective == "fair" else moments.trace(0, 1, 2)
        if prior is None:
            weights = np.array([(labels == batch).sum() for batch in batches])
        else:
            weights = np.array([1 if prior == "uniform" else prior.get(b, 0) for b in batches])
        if objective == "pooled":
            shrinkage, radius = 1.0, None
        return cls(z, moments, offsets, weights / weights.sum(), shrinkage, radius, k)

    @classmethod
    def stored(cls, z, labels, uns):
        """Pose the problem that a fit's `params` describe, for cells that are centred already."""
        params, batches = uns["params"], uns["batches"]
        posed = {name: params[name] for name in ("objective", "normalize", "radius", "shrinkage")}
        prior = (
            None if params["prior"] is None else dict(zip(batches, params["prior"], strict=True))
        )
        return cls.of(z, labels, batches, params["n_comps"], center="none", prior=prior, **posed)

    def mixture(self, weights):
        return np.tensordot(weights, self.moments, 1)

    def allows(self, weights):
        return (
            abs(weights.sum() - 1) < 1e-9
            and (weights >= self.shrinkage * self.prior - 1e-9).all()
            and (self.radius is None or np.linalg.norm(weights - self.prior) <= self.radius + 1e-9)
        )

    def value(self, components):
        scores = explained(self.moments, components) - self.offsets
        if self.radius is not None:
            return lowest_in_ball(scores, self.prior, self.radius)
        return (1 - self.shrinkage) * scores.min() + self.shrinkage * self.prior @ scores

    def upper_bound(self, weights):
        return top_sum(self.mixture(weights), self.k) - self.offsets @ weights

    def gap(self, components, weights):
        distance = self.upper_bound(weights) - self.value(components)
        return distance / top_sum(self.mixture(weights), self.k)

    @property
    def pca(self):
        return top_vectors(self.mixture(self.prior), self.k)


@contextmanager
def own_warnings():
    """Collect the warnings that stablepca raises, or that its arithmetic makes NumPy raise.

    Other libraries add and drop warnings of their own with each release.
    """

    def keep(message, category, filename, lineno, *_):
        packages = (
            frame.f_globals.get("__name__", "").split(".")[0]
            for frame, _ in walk_stack(sys._getframe())
        )
        raisers = (
            each for each in packages if each not in (__name__, "warnings", "_py_warnings", "numpy")
        )
        if next(raisers) == "stablepca":
            caught.append(warnings.WarningMessage(message, category, filename, lineno))

    caught = []
    with warnings.catch_warnings(action="always"):
        warnings.showwarning = keep
        yield caught


@contextmanager
def in_silence():
    with own_warnings() as caught:
        yield
    assert [str(each.message) for each in caught] == []


def recorded_warnings(function, *args, **kwargs):
    """Call a function, and return its `own_warnings`."""
    with own_warnings() as caught:
        function(*args, **kwargs)
    return caught


def _raw_state(matrix):
    if sparse.issparse(matrix):
        arrays = map(_raw_state, (matrix.data, matrix.indices, matrix.indptr))
        return [matrix.format, isinstance(matrix, sparse.sparray), *arrays]
    return None if matrix is None else [matrix.dtype.str, matrix.shape, matrix.tobytes()]


def _table_state(table):
    return [
        list(table.index),
        {name: [repr(column.dtype), list(map(repr, column))] for name, column in table.items()},
    ]


def input_state(adata):
    """What no call may change, down to the bytes of a sparse matrix's own arrays."""
    matrices = {name: _raw_state(each) for name, each in {None: adata.X, **adata.layers}.items()}
    return {"matrices": matrices, "obs": _table_state(adata.obs), "var": _table_state(adata.var)}


def whole_state(adata):
    """What a failed call may not change. Compare with `np.testing.assert_equal`."""
    uns = {
        name: _table_state(each) if isinstance(each, pd.DataFrame) else deepcopy(each)
        for name, each in adata.uns.items()
    }
    arrays = {
        slot: {name: _raw_state(each) for name, each in getattr(adata, slot).items()}
        for slot in ("obsm", "varm")
    }
    return {**input_state(adata), **arrays, "uns": uns, "is_view": adata.is_view}
