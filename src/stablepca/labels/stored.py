"""The classifiers that a reference carries, in `uns[key]["classifiers"]`."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._anndata.damage import Shapes, check_arrays
from .._anndata.stored import StoredFit
from .._types import Array
from .classifier import Classifier
from .linear import LinearModel

CLASSIFIERS = "classifiers"


def _model_shapes(features: str) -> Shapes:
    return {"center": (features,), "weights": (features, "labels"), "intercepts": ("labels",)}


def grouping(codes: Array) -> str:
    """Name the way in which labels group the cells, whatever the labels are called."""
    numbers = np.where(codes < 0, -1, pd.factorize(codes)[0])
    return "g" + hashlib.sha256(numbers.astype("<i8").tobytes()).hexdigest()[:16]


def to_uns(classifier: Classifier, codes: Array) -> dict[str, Any]:
    """Return the entry for a reference whose cells have the labels `codes`.

    It is filed under their `grouping`, and names each label by one of its cells. So labels can be
    renamed, while one that was merged, split or dropped never meets a classifier that is stale.
    """
    present, first_cells = np.unique(codes, return_index=True)
    entry = {
        "examples": first_cells[np.searchsorted(present, classifier.codes)],
        "sharpness": np.array(classifier.sharpness),
        "on_embedding": dict(vars(classifier.on_embedding)),
    }
    if classifier.on_genes is not None:
        entry["on_genes"] = dict(vars(classifier.on_genes))
    return {grouping(codes): entry}


def read_classifier(fit: StoredFit, codes: Array) -> Classifier | None:
    """Return the classifier of these labels, if the reference carries one."""
    name = grouping(codes)
    if (entry := fit.uns.get(CLASSIFIERS, {}).get(name)) is None:
        return None
    shapes: Shapes = {
        "examples": ("labels",),
        "sharpness": ("two",),
        "on_embedding": _model_shapes("comps"),
        **({"on_genes": _model_shapes("genes")} if "on_genes" in entry else {}),
    }
    lengths = {"two": 2, "genes": len(fit.genes), "comps": int(fit.uns["params"]["n_comps"])}
    remedy = "Get an intact copy of the file, or run `stablepca.tl.reference` again."
    check_arrays(
        entry, shapes, lengths, f"uns[{fit.keys.uns!r}][{CLASSIFIERS!r}][{name!r}]", remedy
    )
    alone, with_genes = np.asarray(entry["sharpness"]).tolist()
    return Classifier(
        codes[np.asarray(entry["examples"])],
        _model(entry["on_embedding"]),
        _model(entry["on_genes"]) if "on_genes" in entry else None,
        (alone, with_genes),
    )


def _model(entry: Mapping[str, Any]) -> LinearModel:
    return LinearModel(*(np.asarray(entry[name]) for name in _model_shapes("")))
