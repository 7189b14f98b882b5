"""A query's labels: predicted, weighed against the reference, and laid out to be stored."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._cells.clusters import members_of
from .._cells.columns import is_placeholder
from .._cells.search import check_finite
from .._checks import listing
from .._messages import finding
from .._store.fits import StoredFit, read_record
from .._store.reading import column, read_batches
from .._types import Array
from ..moments.blocks import Block
from ..moments.sources import open_source
from .alignment import MISFIT, NOT_ALIGNED, AsIfAligned
from .classifier import CLASSIFIERS, Classifier, read_classifier, train
from .novelty import familiarity
from .query import Proof, agree, readings
from .references import REFERENCE_CELLS, check_same_fit, reference_embedding, thinned

# A warning names a batch in which this share of the cells is unlike the reference.
_MOSTLY = 0.8
# Fewer cells may all be odd by chance.
_ENOUGH_CELLS = 30

UNKNOWN, UNKNOWN_COLOR = "Unknown", "#8c8c8c"
REASONS = ("accepted", "between types", "unlike the reference", "batch does not fit")
ACCEPTED, BETWEEN, UNLIKE, IN_MISFIT = range(len(REASONS))


# Some of a batch's effect survives alignment, so a population is judged against the cells at this
# quantile of its batch. They are of known types unless most of the batch is new.
_USUAL_QUANTILE = 0.6
# A batch that is less familiar than this throughout is excused no further.
_LOWEST_USUAL = 0.5
# A population at two thirds of the usual familiarity halves its cells' confidence.
_FAMILIARITY_POWER = 1.8
# Most cells of a type that the reference has reach this without any alignment.
_AT_HOME = 0.8

# Beyond this many values, a column of fractions is taken for a measurement.
_MOST_FRACTIONAL_LABELS = 50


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
            winners = majority(votes, clusters)
            columns["majority"] = pd.Categorical.from_codes(winners, dtype=named)
        return columns


def label_cells(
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
    likeness = alone * relative_familiarity(together, batches, table)
    is_misfit = (table["verdict"] == MISFIT).to_numpy(bool)[batches]
    reasons = reason_codes(prediction.probability, likeness, is_misfit, min_confidence)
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
    if not (is_foreign := (n_unlike > _MOSTLY * sizes) & (sizes >= _ENOUGH_CELLS)).any():
        return []
    return [
        f"Most cells of query batch {listing(table['batch'][is_foreign])} are unlike any in the "
        "reference, so do not trust their labels. They may be of types that it lacks, or have "
        "been prepared in another way. Check their marker genes. If the cause is a strong batch "
        "effect, the reference needs to be fitted with `integrate=True`."
    ]


def relative_familiarity(familiarity: Array, batches: Array, table: pd.DataFrame) -> Array:
    """Judge each cell's population against the rest of its batch, a row of the verdicts' table.

    In a batch that does not fit, no cell gets more than the batch's score, unless its population
    lies among reference cells without having been moved.
    """
    relative = np.empty_like(familiarity)
    groups = members_of(batches % len(table), len(table))
    for rows, (_, batch) in zip(groups, table.iterrows(), strict=True):
        if len(own := familiarity[rows]):
            usual = np.quantile(own, _USUAL_QUANTILE)
            relative[rows] = np.minimum(own / max(usual, _LOWEST_USUAL), 1) ** _FAMILIARITY_POWER
            if batch["verdict"] == MISFIT:
                doubted = rows[(own < _AT_HOME) | (batch["moved"] > 0)]
                relative[doubted] = np.minimum(relative[doubted], batch["fit"])
    return relative


def reason_codes(
    probability: Array, likeness: Array, is_misfit: Array, min_confidence: float
) -> Array:
    """Return each cell's index into `REASONS`. Its batch, or else its lower factor, is blamed."""
    blamed = np.where(is_misfit, IN_MISFIT, np.where(probability < likeness, BETWEEN, UNLIKE))
    return np.where(probability * likeness >= min_confidence, ACCEPTED, blamed).astype(np.int8)


def majority(votes: Array, clusters: Array) -> Array:
    """Give each cell the commonest vote of its cluster, or −1 if its cluster is −1."""
    groups = members_of(clusters + 1, clusters.max() + 2)[1:]
    winners = [np.bincount(votes[rows], minlength=1).argmax() for rows in groups]
    return np.array([*winners, -1])[clusters]


@dataclass(frozen=True)
class Prediction:
    """Each query cell's likeliest label, as a code, and its probability."""

    codes: Array
    probability: Array
    probabilities: Array
    """Cells × all of the reference's categories, or × none if they were not asked for."""
    uses_genes: bool


@dataclass(frozen=True)
class Predictor:
    """A classifier, and the query's coordinates."""

    classifier: Classifier
    embedding: Array
    n_probabilities: int
    """The number of the reference's categories, or 0 to keep only the highest probability."""

    def predict(
        self, query: AnnData, fit: StoredFit, record: Mapping[str, Any], batches: Array
    ) -> Prediction:
        """Use the query's genes too, if it still has the values that were projected.

        `batches` are rows of the record's table of batches, or −1 where they are not known.
        """
        model, rows = self.classifier.on_genes, np.arange(query.n_obs)
        width = 3 + self.n_probabilities
        unmeasured = np.asarray(record.get("unmeasured", False))
        is_usable = model is not None and not (unmeasured.any() and (batches < 0).any())
        for cells in readings(query, fit, record) if is_usable else ():
            assert model is not None
            # A gene that was not measured is taken at its mean, where it changes no odds.
            is_counted = np.atleast_2d((cells.present | cells.undetected) & ~unmeasured)
            intercepts = model.intercepts - (is_counted * model.center) @ model.weights
            odds = partial(_odds, model.weights[cells.present], intercepts, batches)
            function = partial(self._with_genes, odds, Proof.of(fit, cells))
            table = np.asarray(cells.source.map(function, rows, width, np.float32))
            largest_move = float(record.get("largest_move", 0))
            if np.isfinite(table[:, 1]).all() and agree(table[:, 2], self.embedding, largest_move):
                return _prediction(table, uses_genes=True)
            del table
        source = open_source(self.embedding, np.arange(self.embedding.shape[1]))
        return _prediction(source.map(self._alone, rows, width, np.float32), uses_genes=False)

    def _alone(self, coordinates: Block, _: Array) -> Array:
        return self._table(self.classifier.probabilities(np.asarray(coordinates)), 0)

    @np.errstate(invalid="ignore", over="ignore")
    def _with_genes(self, odds: Any, proof: Proof, block: Block, rows: Array) -> Array:
        coordinates = self.embedding[rows]
        errors = np.linalg.norm(proof.errors(block, coordinates), axis=1)
        return self._table(self.classifier.probabilities(coordinates, odds(block, rows)), errors)

    def _table(self, probabilities: Array, errors: Array | float) -> Array:
        """Return for each cell its code, its probability, its error, and all probabilities."""
        table = np.zeros((len(probabilities), 3 + self.n_probabilities), np.float32)
        table[:, 0] = self.classifier.codes[probabilities.argmax(axis=1)]
        table[:, 1], table[:, 2] = probabilities.max(axis=1), errors
        if self.n_probabilities:
            table[:, 3 + self.classifier.codes.astype(int)] = probabilities
        return table


def _odds(weights: Array, intercepts: Array, batches: Array, block: Block, rows: Array) -> Array:
    return block @ weights + (intercepts if len(intercepts) == 1 else intercepts[batches[rows]])


def _prediction(table: Array, *, uses_genes: bool) -> Prediction:
    return Prediction(table[:, 0].astype(np.int32), table[:, 1].copy(), table[:, 3:], uses_genes)


def read_reference_labels(reference: AnnData, label_key: str) -> tuple[pd.Categorical, list[str]]:
    """Return the labels, with placeholders such as "Unknown" missing, and the warnings."""
    if not isinstance(label_key, str):
        raise TypeError(
            f"`label_key` must be the name of one `obs` column, not {label_key!r:.80}. "
            "Transfer several columns one at a time."
        )
    values = column(reference.obs, label_key, "label")
    given = pd.Categorical(values)
    is_blank = np.append(is_placeholder(given.categories), False)[given.codes]
    labels = pd.Categorical.from_codes(np.where(is_blank, -1, given.codes), dtype=given.dtype)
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
    if not is_blank.any():
        return labels, []
    return labels, [
        f"{is_blank.sum():,} reference cells have {listing(given[is_blank].unique())} in "
        f"{label_key!r}, which is taken to mean that their type is not known. They were left out, "
        "and no query cell gets that label. If it is a real label, rename it."
    ]
