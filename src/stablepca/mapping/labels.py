"""A query's labels: predicted, weighed against the reference, and accepted or called unknown."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .. import _messages
from .._cells.columns import Batches
from .._cells.neighbors import group_means, members_of
from .._cells.sampling import sample, shuffled
from .._diagnosis import projected_rows, query_batches, unjudged_cells
from .._messages import finding
from .._store.fits import Embedded, StoredFit, read_transfer
from .._store.formats import MISFIT, NOT_ALIGNED, Markers, Projection
from .._store.writing import Entries
from .._types import Array
from ..integration.alignment import Alignment, find_landmarks
from ..moments.blocks import Block
from ..moments.sources import open_source
from .classifier import Classifier, classifier_of
from .evidence import group_names, label_evidence, unknown_groups
from .novelty import AT_HOME, familiarity, offsets_from
from .projection import check_same_fit
from .query import Proof, Query, agree, readings

# A warning names a batch in which this share of the cells is unlike the reference.
_MOSTLY = 0.8
# Fewer cells may all be odd by chance.
ENOUGH_CELLS = 30
# More of a reference's cells than these hardly change a label, and each costs time and memory.
_REFERENCE_CELLS = 20_000

UNKNOWN, UNKNOWN_COLOR = "Unknown", "#8c8c8c"
REASONS = ("accepted", "between types", "unlike the reference", "batch does not fit")
ACCEPTED, BETWEEN, UNLIKE, IN_MISFIT = range(len(REASONS))


@dataclass(frozen=True)
class Labelling:
    """The labels of a query's cells."""

    labels: pd.CategoricalDtype
    prediction: Prediction
    confidence: Array
    reasons: Array
    foreign_batches: list[str]
    """Those in which most cells are unlike the reference, though `tl.project` had no doubt."""
    groups: pd.Categorical
    """The patches of cells that are unlike the reference, each named by its genes."""
    markers: Markers | None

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
            "unknown_group": self.groups,
        }
        if clusters is not None:
            # A cell between two known types still says that its cluster is not a new type.
            votes = texts[np.where(self.reasons < UNLIKE, codes, -1)]
            winners = majority(votes, clusters)
            columns["majority"] = pd.Categorical.from_codes(winners, dtype=named)
        return columns


def label_cells(
    adata: AnnData,
    reference: Embedded,
    labels: pd.Categorical,
    *,
    min_confidence: float,
    all_probabilities: bool,
) -> Labelling:
    """Label a projected query, without writing to it."""
    sampled = sample(shuffled(reference.adata.obs), labels.codes, _REFERENCE_CELLS, fewest=1)
    known, query = reference.points(sampled, "reference cell"), check_same_fit(adata, reference)
    embedding = query.points(noun="query cell")
    order = shuffled(adata.obs)
    rows = projected_rows(query)
    record = query.projection or Projection()
    if query.projection is not None and reference.fit and reference.fit.integration:
        _messages.tell(unjudged_cells(rows))

    # 1. Name each cell's likeliest label.
    classifier = classifier_of(reference, labels.codes)
    predictor = Predictor(classifier, embedding, len(labels.categories) * all_probabilities)
    prediction = predictor.predict(adata, reference.fit, record, rows)
    if reference.fit is not None and prediction.cells is None:
        finding(_without_genes(reference.fit, has_gene_model=classifier.on_genes is not None))

    # 2. Measure how like the reference it is. A batch effect that the projection left in would
    # make every cell look unlike it, so that is taken out first.
    table = query_batches(record).reset_index(names="batch")
    table.loc[len(table)] = ["all", 0, "", np.nan, np.nan, 0.0]  # row −1, for the unjudged cells
    batches = Batches(rows % len(table), table["batch"].to_numpy(object))
    is_told = (table["verdict"] == MISFIT).to_numpy(bool) | (not record.is_comparable)
    is_left = (table["verdict"] == NOT_ALIGNED).to_numpy(bool) & record.is_comparable
    alignment = Alignment.of_none(batches)
    if is_left.any():
        alignment = Alignment.judged(
            embedding, batches, order, find_landmarks(known), stays=~is_left[rows]
        )
    misfits = alignment.verdicts.verdict == MISFIT
    table.loc[misfits, "verdict"] = MISFIT
    table.loc[misfits, "fit"] = alignment.verdicts.fit[misfits]
    is_misfit = (table["verdict"] == MISFIT).to_numpy(bool)[rows]
    alone, together = offsets_from(
        known,
        labels.codes[sampled],
        lambda some: alignment.move(embedding[some], some),
        order,
        # The scatter of a new type about several known ones must not pass for noise.
        np.where(is_misfit, -1, batches.codes),
        prediction.codes,
    )

    # 3. Accept the labels that are both likely and familiar.
    likeness = alone * _likeness(together, prediction.codes, batches.codes, table)
    reasons = reason_codes(prediction.probability, likeness, is_misfit, min_confidence)
    is_unlike = (likeness < 0.5) | (reasons == IN_MISFIT)
    sizes, n_unlike = (np.bincount(batches.codes, each, len(table)) for each in (None, is_unlike))
    is_foreign = (n_unlike > _MOSTLY * sizes) & (sizes >= ENOUGH_CELLS) & ~is_told

    # 4. Find the groups of unknown cells, and the genes by which to check them and the labels.
    # A stricter `min_confidence` must not make a group of sound cells, nor a laxer one hide any.
    usual_reasons = reason_codes(prediction.probability, likeness, is_misfit, 0.5)
    groups = unknown_groups(embedding, order, usual_reasons >= UNLIKE)
    markers, genes = None, [""] * (groups.max() + 1)
    if reference.fit and classifier.on_genes and prediction.cells:
        codes = classifier.codes
        markers, genes = label_evidence(
            reference.fit,
            prediction.cells,
            record.unmeasured,
            order,
            names=np.array([*map(str, labels.categories[codes])], object),
            places=group_means(known, labels.codes[sampled], len(labels.categories))[codes],
            model=classifier.on_genes,
            predicted=pd.Index(codes).get_indexer(prediction.codes),
            is_accepted=reasons == ACCEPTED,
            groups=groups,
        )
    # Groups that have the same genes are one.
    same, names = pd.factorize(np.array(group_names(genes), object))
    return Labelling(
        labels.dtype,
        prediction,
        prediction.probability * likeness,
        reasons,
        list(batches.labels[is_foreign]),
        pd.Categorical.from_codes(np.append(same, -1)[groups], pd.Index(names, dtype=object)),
        markers,
    )


def earlier_results(adata: AnnData, label_key: str) -> Entries:
    """Name for removal the optional results of a transfer, which would contradict new labels."""
    places = [("uns", f"{name}_colors") for name in ("predicted", "accepted")]
    if f"{label_key}_transfer" in adata.uns:
        places.append(("obsm", "probabilities"))
        if read_transfer(adata, label_key).cluster_key is not None:
            places += [("obs", "majority"), ("uns", "majority_colors")]
    return {(slot, f"{label_key}_{name}"): None for slot, name in places}


def _without_genes(fit: StoredFit, *, has_gene_model: bool) -> str:
    if has_gene_model:
        cause = (
            "the query no longer holds the values that were projected, or lost the record of that "
            "in `uns`. Project it again first"
        )
    else:
        changed = " for these labels as they are now" if fit.classifiers else ""
        cause = (
            f"the reference holds neither the fitted values nor a model of the genes{changed}. "
            "Make it again with `stablepca.tl.reference`, from the object that was fitted"
        )
    return f"The labels come from the embedding alone, which is a little less accurate: {cause}."


def _likeness(together: Array, predicted: Array, batches: Array, table: pd.DataFrame) -> Array:
    """Judge each cell's population against the rest of its batch, a row of the verdicts' table.

    In a batch that does not fit, no cell gets more than the batch's score, unless its population
    lies among reference cells without having been moved.
    """
    likeness = np.empty_like(together)
    groups = members_of(batches, len(table))
    for rows, (_, batch) in zip(groups, table.iterrows(), strict=True):
        if len(own := together[rows]):
            likeness[rows] = familiarity(own, predicted[rows])
            if batch["verdict"] == MISFIT:
                doubted = rows[(own > AT_HOME) | (batch["moved"] > 0)]
                likeness[doubted] = np.minimum(likeness[doubted], batch["fit"])
    return likeness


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
    cells: Query | None
    """The query's genes, if they were used."""


@dataclass(frozen=True)
class Predictor:
    """A classifier, and the query's coordinates."""

    classifier: Classifier
    embedding: Array
    n_probabilities: int
    """The number of the reference's categories, or 0 to keep only the highest probability."""

    def predict(
        self, query: AnnData, fit: StoredFit | None, record: Projection, batches: Array
    ) -> Prediction:
        """Use the query's genes too, if it still has the values that were projected.

        `batches` are rows of the record's table of batches, or −1 where they are not known.
        """
        model, rows = self.classifier.on_genes, np.arange(query.n_obs)
        width = 3 + self.n_probabilities
        unmeasured = np.asarray(False if record.unmeasured is None else record.unmeasured)
        is_usable = not (unmeasured.any() and (batches < 0).any())
        for cells in readings(query, fit, record.reading) if fit and model and is_usable else ():
            assert fit is not None
            assert model is not None
            # A gene that was not measured is taken at its mean, where it changes no odds.
            is_counted = np.atleast_2d((cells.present | cells.genes.undetected) & ~unmeasured)
            intercepts = model.intercepts - (is_counted * model.center) @ model.weights
            odds = partial(_odds, model.weights[cells.present], intercepts, batches)
            function = partial(self._with_genes, odds, Proof.of(fit, cells))
            table = np.asarray(cells.source.map(function, rows, width, np.float32))
            if np.isfinite(table[:, 1]).all() and agree(
                table[:, 2], self.embedding, record.largest_move
            ):
                return _prediction(table, cells)
            del table
        source = open_source(self.embedding, np.arange(self.embedding.shape[1]))
        return _prediction(source.map(self._alone, rows, width, np.float32), None)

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


def _prediction(table: Array, cells: Query | None) -> Prediction:
    return Prediction(table[:, 0].astype(np.int32), table[:, 1].copy(), table[:, 3:], cells)
