"""The evidence on a fit: its scores beside PCA's, its audit, and which batches it compared."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._anndata.stored import StoredFit
from ..comparison.auditing import audit_table
from ..comparison.baseline import NoExpressionError
from ..comparison.scoring import Comparison
from ..integration.constants import CONSTANTS


@dataclass(frozen=True)
class Assessment:
    """A fit, judged against PCA. It cannot be judged if the object has lost its expression."""

    fit: StoredFit
    label_key: str | None = None
    comparison: Comparison | None = None
    audit: pd.DataFrame | None = None
    lacks_expression: bool = False

    @classmethod
    def of(cls, fit: StoredFit, label_key: str | None) -> Assessment:
        """Score and audit samples of the cells."""
        arguments = fit.adata, fit.batch_key, label_key
        try:
            comparison = Comparison.of(*arguments, {name_of(fit): fit.keys.obsm})
        except NoExpressionError:
            return cls(fit, label_key, lacks_expression=True)
        return cls(fit, label_key, comparison, audit_table(*arguments, fit.keys.obsm)[0])


def name_of(fit: StoredFit) -> str:
    """Name a fit where it stands beside PCA."""
    return "this fit" if fit.integration is None else "integrated fit"


def stored_texts(entry: Any, name: str) -> list[str]:
    """Read a string or an array of them, which older results lack."""
    return [str(each) for each in np.atleast_1d(np.asarray(entry.get(name, [])))]


def batch_table(fit: StoredFit) -> pd.DataFrame:
    """Give each batch a row, with as much as the fit has stored about it."""
    columns = {"n_cells": fit.uns["n_cells"], "weight": fit.uns["weights"]}
    integration = fit.integration or {}
    columns |= {
        name: integration[name] for name in ("counterpart_share", "family") if name in integration
    }
    table = pd.DataFrame(
        {name: np.asarray(values) for name, values in columns.items()},
        index=stored_texts(fit.uns, "batches"),
    )
    if "compared" in integration:
        compared = np.asarray(integration["compared"])
        table["n_compared"] = compared.sum(axis=1) - compared.diagonal()
    is_alone = "family" in table and ~table["family"].duplicated(keep=False)
    table["is_small"] = is_alone & (table["n_cells"] < CONSTANTS.fewest_cells)
    table["is_apart"] = is_alone & ~table["is_small"]
    if "family" in table:  # numbered from 1, among the batches that were compared with any other
        table["group"] = pd.factorize(table.pop("family").mask(is_alone), sort=True)[0] + 1
    return table
