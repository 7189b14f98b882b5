"""`tl.transfer_labels`."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData, ImplicitModificationWarning

from .. import _messages
from .._anndata.reading import column
from .._anndata.stored import read_embedded
from .._anndata.writing import check_can_store, discard, repeated_names_allowed, store
from .._checks import check_flag, check_number
from ..labels.acceptance import UNKNOWN, UNKNOWN_COLOR
from ..labels.reading import read_labels
from ..labels.transfer import earlier_results, transfer


def transfer_labels(
    query: AnnData,
    reference: AnnData,
    label_key: str,
    *,
    key: str | None = None,
    min_confidence: float = 0.5,
    cluster_key: str | None = None,
    probabilities: bool = False,
) -> None:
    """Give each query cell one of the reference's labels, or `"Unknown"`.

    Run :func:`project` first. A classifier of the embedding and the genes names the likeliest
    label. It is accepted unless the cell lies between two types, or is unlike the reference, as a
    new cell type is. See :doc:`/mapping`.

    Parameters
    ----------
    query
        Cells that were projected onto `reference`. They may be backed or lazy. The values that
        were projected are read once more; if they are gone, the embedding alone is used.
    reference
        The result of :func:`reference`, which carries its classifier, or the object that
        :func:`stable_pca` was run on, from which one is trained in each call.
    label_key
        The reference's `obs` column to transfer. Cells without a label, or with a placeholder
        such as `"Unknown"` or `"nan"`, are left out.
    key
        The `key_added` of the fit.
    min_confidence
        Accept a label from this confidence on. Raise it to be stricter; 0 accepts every label.
    cluster_key
        An `obs` column of the query's own clusters, to give each of them one label.
    probabilities
        Also store every label's probability.

    Returns
    -------
    None
        Sets these fields of the query:

        `obs[f"{label_key}_accepted"]`
            The label as text, or `"Unknown"`. Use this one.
        `obs[f"{label_key}_reason"]`
            `"accepted"`, `"between types"`, `"unlike the reference"` or `"batch does not fit"`.
        `obs[f"{label_key}_predicted"]`
            The likeliest label, always filled, with the reference's categories.
        `obs[f"{label_key}_probability"]`
            The chance that it is right, if the reference has the cell's type.
        `obs[f"{label_key}_confidence"]`
            The probability, lowered where the cell or its population lies off the reference. It
            is not a probability, and depends on the other query cells.
        `obs[f"{label_key}_majority"]`
            With `cluster_key`, the commonest label of the cell's cluster. Cells that are unlike
            the reference count as `"Unknown"`.
        `obsm[f"{label_key}_probabilities"]`
            With `probabilities`, a column for each category of the predicted label.
        `uns[f"{label_key}_transfer"]`
            The options and the warnings. The reference's colours are copied too.

    Examples
    --------
    >>> import stablepca as spc
    >>> cells = spc.datasets.pbmc68k_channels()
    >>> is_new = cells.obs["batch"] == "8"
    >>> reference, query = cells[~is_new].copy(), cells[is_new].copy()
    >>> spc.tl.stable_pca(reference, "batch", 10, shrinkage=1)
    >>> spc.tl.project(query, reference)
    >>> spc.tl.transfer_labels(query, reference, "cell_type")
    >>> query.obs["cell_type_accepted"].cat.categories[-1]
    'Unknown'
    """
    check_can_store(query)
    check_number("min_confidence", min_confidence, 0, 1)
    check_flag("probabilities", probabilities)
    fit = read_embedded(reference, key)
    labels, told = read_labels(reference, label_key)
    clusters = None
    if cluster_key is not None:
        clusters = pd.factorize(column(query.obs, cluster_key, "cluster key"))[0]
    done = transfer(
        query, fit, labels, min_confidence=min_confidence, all_probabilities=probabilities
    )
    for message in (told := told + done.warnings):
        _messages.warn(message)

    columns = done.columns(clusters)
    entries: dict[tuple[str, str], Any] = {("obs", name): each for name, each in columns.items()}
    if probabilities:
        entries["obsm", "probabilities"] = done.prediction.probabilities
    entries["uns", "transfer"] = {
        "embedding": fit.keys.obsm,
        "min_confidence": float(min_confidence),
        "uses_genes": done.prediction.uses_genes,
        "warnings": np.array(told, dtype=object),
        **({} if cluster_key is None else {"cluster_key": cluster_key}),
    }
    entries |= _colors(np.asarray(reference.uns.get(f"{label_key}_colors", [])), columns)
    entries = {(slot, f"{label_key}_{name}"): each for (slot, name), each in entries.items()}
    stale = earlier_results(query.uns, label_key) - entries.keys()
    _stop_being_a_view(query)
    store(query, entries)
    for slot, name in stale:
        discard(query, slot, name)
    _messages.hint("added " + ", ".join(f"obs['{label_key}_{name}']" for name in columns))


def _colors(colors: Any, columns: dict[str, Any]) -> dict[tuple[str, str], Any]:
    """Give each column of labels the reference's colours, if it has one for each label."""
    if len(colors) != len(categories := columns["predicted"].categories):
        return {}
    color_of = dict(zip(map(str, categories), colors.tolist(), strict=True))
    color_of[UNKNOWN] = UNKNOWN_COLOR
    return {
        ("uns", f"{name}_colors"): np.array([color_of[str(x)] for x in each.categories], object)
        for name, each in columns.items()
        if name in ("predicted", "accepted", "majority")
    }


def _stop_being_a_view(adata: AnnData) -> None:
    """Let anndata copy a view. It would not notice a column that is added to a lazy `obs`."""
    if adata.is_view:
        with (
            repeated_names_allowed(),
            warnings.catch_warnings(action="ignore", category=ImplicitModificationWarning),
        ):
            adata.obs = adata.obs.copy()
