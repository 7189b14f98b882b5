"""A query's labels: predicted, weighed against the reference, and laid out to be stored."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._anndata.projected import read_record
from .._anndata.reading import read_batches
from .._anndata.stored import StoredFit
from .._checks import listing
from .._messages import finding
from .._types import Array
from ..mapping.as_if_aligned import AsIfAligned
from ..mapping.references import REFERENCE_CELLS, check_same_fit, reference_embedding, thinned
from ..mapping.verdicts import MISFIT, NOT_ALIGNED
from ..neighbors.neighborhoods import check_finite
from . import acceptance
from .acceptance import ACCEPTED, REASONS, UNKNOWN, UNLIKE
from .novelty import familiarity
from .predicting import Prediction, Predictor
from .stored import CLASSIFIERS, read_classifier
from .training import train


@dataclass(frozen=True)
class _Settings:
    mostly: float = 0.8
    """A warning names a batch in which this share of the cells is unlike the reference."""
    enough_cells: int = 30
    """Fewer cells may all be odd by chance."""


_SETTINGS = _Settings()


@dataclass(frozen=True)
class Transfer:
    """The labels of a query's cells."""

    labels: pd.CategoricalDtype
    prediction: Prediction
    confidence: Array
    reasons: Array
    warnings: list[str]

    def columns(self, clusters: Array | None) -> dict[str, Any]:
        """Return the `obs` columns by their suffixes. `clusters` are codes, or −1."""
        codes = self.prediction.codes
        # Text, so that "Unknown" can be saved beside labels that are numbers.
        texts, names = pd.factorize(np.array([*map(str, self.labels.categories), UNKNOWN], object))
        named = pd.CategoricalDtype(pd.Index(names, dtype=object))
        accepted = texts[np.where(self.reasons == ACCEPTED, codes, -1)]
        columns = {
            "predicted": pd.Categorical.from_codes(codes, dtype=self.labels),
            "confidence": self.confidence,
            "probability": self.prediction.probability,
            "accepted": pd.Categorical.from_codes(accepted, dtype=named),
            "reason": pd.Categorical.from_codes(self.reasons, pd.Index(REASONS, dtype=object)),
        }
        if clusters is not None:
            # A cell between two known types still says that its cluster is not a new type.
            votes = texts[np.where(self.reasons < UNLIKE, codes, -1)]
            winners = acceptance.majority(votes, clusters)
            columns["majority"] = pd.Categorical.from_codes(winners, dtype=named)
        return columns


def transfer(
    query: AnnData,
    fit: StoredFit,
    labels: pd.Categorical,
    *,
    min_confidence: float,
    all_probabilities: bool,
) -> Transfer:
    """Label a projected query, without writing to it."""
    rows = np.flatnonzero(labels.codes >= 0)
    rows = rows[thinned(labels.codes[rows], REFERENCE_CELLS)]
    known = reference_embedding(fit, rows)
    check_same_fit(query, fit)
    check_finite(embedding := np.asarray(query.obsm[fit.keys.obsm]))
    record = read_record(query, fit.keys)
    batches, table = _recorded_batches(query, record)

    classifier = read_classifier(fit, labels.codes) or train(fit, labels.codes)
    predictor = Predictor(classifier, embedding, len(labels.categories) * all_probabilities)
    prediction = predictor.predict(query, fit, record, batches)
    if fit.uns and not prediction.uses_genes:
        finding(_without_genes(fit, has_gene_model=classifier.on_genes is not None))

    # A batch effect that was left in would make every cell look unlike the reference.
    is_left = (table["verdict"] == NOT_ALIGNED).to_numpy(bool) & record.get("is_comparable", True)
    cells = AsIfAligned.learn(embedding, np.where(is_left[batches], batches, -1), known)
    alone, together = familiarity(cells.at, prediction.codes, known, labels.codes[rows])
    is_told = (table["verdict"] == MISFIT).to_numpy(bool) | (not record.get("is_comparable", True))
    for row, score in cells.misfits.items():
        table.loc[row, ["verdict", "fit"]] = MISFIT, score
    likeness = alone * acceptance.relative_familiarity(together, batches, table)
    is_misfit = (table["verdict"] == MISFIT).to_numpy(bool)[batches]
    reasons = acceptance.reasons(prediction.probability, likeness, is_misfit, min_confidence)
    warnings = _foreign_batch_warnings((likeness < 0.5) & ~is_told[batches], batches, table)
    return Transfer(labels.dtype, prediction, prediction.probability * likeness, reasons, warnings)


def earlier_results(uns: Mapping[str, Any], label_key: str) -> set[tuple[str, str]]:
    """Name the optional results of an earlier transfer, which would contradict new labels."""
    places = [("uns", f"{name}_colors") for name in ("predicted", "accepted")]
    if (earlier := uns.get(f"{label_key}_transfer")) is not None:
        places.append(("obsm", "probabilities"))
        if "cluster_key" in earlier:
            places += [("obs", "majority"), ("uns", "majority_colors")]
    return {(slot, f"{label_key}_{name}") for slot, name in places}


def _recorded_batches(query: AnnData, record: Mapping[str, Any]) -> tuple[Array, pd.DataFrame]:
    """Return each cell's row in the table of verdicts, whose last row is for all unknown cells."""
    blank = {"batch": "all", "verdict": "", "fit": np.nan, "moved": 0.0}
    stored = record.get("batches", dict.fromkeys(blank, ()))
    table = pd.DataFrame({name: [*np.asarray(stored[name]), blank[name]] for name in blank})
    unknown = np.full(query.n_obs, -1, np.int32)
    if len(table) <= 2:  # one batch at most, which needs no column
        return unknown + len(table) - 1, table
    try:
        batches = read_batches(query, np.asarray(record["batch_key"]).tolist(), to_fit=False)
    except ValueError:  # the column was dropped or changed after the projection
        return unknown, table
    rows = pd.Index(table["batch"][:-1]).get_indexer(pd.Index(batches.labels))
    return rows.astype(np.int32)[batches.codes], table


def _without_genes(fit: StoredFit, *, has_gene_model: bool) -> str:
    if has_gene_model:
        cause = (
            "the query no longer holds the values that were projected, or lost the record of that "
            "in `uns`. Project it again first"
        )
    else:
        changed = " for these labels as they are now" if CLASSIFIERS in fit.uns else ""
        cause = (
            f"the reference holds neither the fitted values nor a model of the genes{changed}. "
            "Make it again with `stablepca.tl.reference`, from the object that was fitted"
        )
    return f"The labels come from the embedding alone, which is a little less accurate: {cause}."


def _foreign_batch_warnings(is_unlike: Array, batches: Array, table: pd.DataFrame) -> list[str]:
    """Name the batches that `tl.project` had no doubt about, but whose cells raise one."""
    rows = batches % len(table)
    sizes, n_unlike = (np.bincount(rows, each, len(table)) for each in (None, is_unlike))
    if not (
        is_foreign := (n_unlike > _SETTINGS.mostly * sizes) & (sizes >= _SETTINGS.enough_cells)
    ).any():
        return []
    return [
        f"Most cells of query batch {listing(table['batch'][is_foreign])} are unlike any in the "
        "reference, so do not trust their labels. They may be of types that it lacks, or have "
        "been prepared in another way. Check their marker genes. If the cause is a strong batch "
        "effect, the reference needs to be fitted with `integrate=True`."
    ]
