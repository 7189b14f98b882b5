"""`tl.transfer_labels`."""

from __future__ import annotations

import warnings

import numpy as np
import pandas as pd
from anndata import AnnData, ImplicitModificationWarning

from .. import _messages
from .._anndata.reading import column
from .._anndata.stored import read_embedded
from .._anndata.writing import check_can_store
from ..labels.voting import vote
from ..mapping.references import MOST_CELLS, check_same_fit, reference_embedding, thinned

# Beyond this many values, a column of fractions is taken for a measurement.
_MOST_FRACTIONAL_LABELS = 50


def transfer_labels(
    query: AnnData, reference: AnnData, label_key: str, *, key: str | None = None
) -> None:
    """Give each query cell the label of the reference cells nearest to it.

    Run :func:`project` first. Every cell gets a label, so read it with its confidence, which is
    low where the neighbours disagree, where the cell is far from all of them, and where it and
    similar query cells lie off the reference together, as a new cell type does.
    See :doc:`/mapping`.

    Parameters
    ----------
    query
        Cells that were projected onto `reference`. They may be backed or lazy; X is not read.
    reference
        The result of :func:`reference`, or the object that :func:`stable_pca` was run on.
    label_key
        The reference's `obs` column to transfer. Cells without a label do not vote.
    key
        The `key_added` of the fit.

    Returns
    -------
    None
        Sets these fields of the query:

        `obs[f"{label_key}_predicted"]`
            The label, with the reference's categories.
        `obs[f"{label_key}_confidence"]`
            From 0 to 1. It ranks cells, and is not a probability.
        `uns[f"{label_key}_predicted_colors"]`
            The reference's colours, if it has any.

    Examples
    --------
    >>> import stablepca as spc
    >>> cells = spc.datasets.pbmc68k_channels()
    >>> is_new = cells.obs["batch"] == "8"
    >>> reference, query = cells[~is_new].copy(), cells[is_new].copy()
    >>> spc.tl.stable_pca(reference, "batch", 10, shrinkage=1)
    >>> spc.tl.project(query, reference)
    >>> spc.tl.transfer_labels(query, reference, "cell_type")
    >>> list(query.obs)[-2:]
    ['cell_type_predicted', 'cell_type_confidence']
    """
    check_can_store(query)
    fit = read_embedded(reference, key)
    labels = _read_labels(reference, label_key)
    rows = np.flatnonzero(labels.codes >= 0)
    rows = rows[thinned(labels.codes[rows], MOST_CELLS)]
    voters = reference_embedding(fit, rows)
    check_same_fit(query, fit)
    codes, confidence = vote(query.obsm[fit.keys.obsm], voters, labels.codes[rows])

    predicted_key, confidence_key = f"{label_key}_predicted", f"{label_key}_confidence"
    colors = np.asarray(reference.uns.get(f"{label_key}_colors", []))
    _stop_being_a_view(query)
    query.obs[predicted_key] = pd.Categorical.from_codes(codes, dtype=labels.dtype)
    query.obs[confidence_key] = confidence
    query.uns.pop(f"{predicted_key}_colors", None)
    if len(colors) == len(labels.categories):
        query.uns[f"{predicted_key}_colors"] = colors.astype(object)
    _messages.hint(f"added obs[{predicted_key!r}], obs[{confidence_key!r}]")


def _read_labels(reference: AnnData, label_key: str) -> pd.Categorical:
    if not isinstance(label_key, str):
        raise TypeError(
            f"`label_key` must be the name of one `obs` column, not {label_key!r:.80}. "
            "Transfer several columns one at a time."
        )
    values = column(reference.obs, label_key, "label")
    labels = pd.Categorical(values)
    if not (labels.codes >= 0).any():
        raise ValueError(
            f"No cell of the reference has a label in {label_key!r}. "
            f"Use a reference with labelled cells: `stablepca.tl.reference(adata, {label_key!r})`."
        )
    if (
        pd.api.types.is_float_dtype(values.dtype)
        and len(labels.categories) > _MOST_FRACTIONAL_LABELS
        and (labels.categories.to_numpy(float) % 1).any()
    ):
        raise ValueError(
            f"{label_key!r} has {len(labels.categories):,} distinct values, so it looks like a "
            "measurement and not like labels. Cut it into classes with `pandas.cut`, or, if these "
            "are labels, convert them to categories."
        )
    return labels


def _stop_being_a_view(adata: AnnData) -> None:
    """Let anndata copy a view. It would not notice a column that is added to a lazy `obs`."""
    if adata.is_view:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ImplicitModificationWarning)
            warnings.filterwarnings("ignore", ".* names are not unique")
            adata.obs = adata.obs.copy()
