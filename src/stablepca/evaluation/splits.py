"""Which batches and cells are held out."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from .._checks import check_count, check_number, listing
from .._types import Array
from ..fitting.batches import Batches, label_text, shuffled_ranks

HELD_OUT_FOLD = 0


def split_cells(batches: Batches, holdout: float, n_folds: int, rng: np.random.Generator) -> Array:
    """Put a share of each batch in `HELD_OUT_FOLD`, and deal the rest into folds after it."""
    check_number("holdout", holdout, 0, 1)
    if holdout == 1:
        raise ValueError("`holdout=1` would leave no cells to train on. Use a share below 1.")
    sizes = np.bincount(batches.codes)
    # At least one cell to score on, as long as two remain to train on.
    n_held = np.minimum(
        np.maximum(np.round(holdout * sizes), holdout > 0), np.maximum(sizes - 2, 0)
    )
    ranks = shuffled_ranks(batches, rng)
    return np.where(ranks < n_held[batches.codes], HELD_OUT_FOLD, 1 + ranks % n_folds)


def split_batches(
    labels: Array,
    n_splits: int,
    n_train: int | None,
    test_batches: Iterable[Any] | str | None,
    rng: np.random.Generator,
    varies: Array,
) -> Array:
    """Return splits × batches, true where a batch trains.

    Random splits deal out only the batches that `varies` flags. The rest always train, where
    they are left out of the worst case, as in any fit.
    """
    if len(labels) < 2:
        raise ValueError(
            "There is only one batch, so none can be held out. Use a key with two or more."
        )
    dealt = np.flatnonzero(varies)
    if len(dealt) < 2:
        raise ValueError(
            f"{'Only one' if len(dealt) else 'No'} batch has any variance in the fitted genes, and "
            "two are needed. Check the batch key, the layer and the gene mask."
        )
    if test_batches is not None:
        if n_train is not None:
            raise ValueError("`test_batches` fixes the split, so leave `n_train` out.")
        return _named_split(labels, test_batches)[None]
    check_count("n_splits", n_splits)
    if n_train is None and len(dealt) == 2:
        # Trained on one batch, every method is the same PCA. So only cells are held out.
        return np.ones((1, len(labels)), bool)
    n_train = round(2 * len(dealt) / 3) if n_train is None else n_train
    check_count("n_train", n_train)
    if n_train >= len(dealt):
        raise ValueError(
            f"`n_train` is {n_train}, but {len(dealt)} usable batches allow at most "
            f"{len(dealt) - 1}."
        )
    splits = np.ones((n_splits, len(labels)), bool)
    splits[:, dealt] = [rng.permutation(len(dealt)) < n_train for _ in range(n_splits)]
    return splits


def _named_split(labels: Array, test_batches: Any) -> Array:
    is_one = isinstance(test_batches, str) or not isinstance(test_batches, Iterable)
    names = {label_text(name) for name in ([test_batches] if is_one else test_batches)}
    if unknown := sorted(names - set(labels)):
        raise ValueError(
            f"`test_batches` names unknown batches: {listing(unknown)}. "
            f"The batches are: {listing(labels, 30)}."
        )
    if len(names) in {0, len(labels)}:
        raise ValueError("`test_batches` must name at least one batch, and leave one to train on.")
    return np.array([label not in names for label in labels])
