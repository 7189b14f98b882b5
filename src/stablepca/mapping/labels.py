"""A query's labels: predicted, weighed against the reference, and accepted or called unknown."""

from __future__ import annotations

from contextlib import suppress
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
from .._diagnosis import FADED, odd_shifts, projected_rows, query_batches, unjudged_cells
from .._messages import finding
from .._store.fits import Embedded, StoredFit
from .._store.formats import MISFIT, NOT_ALIGNED, Markers, Projection
from .._types import Array
from ..integration.alignment import Alignment, find_landmarks
from ..moments.blocks import Block
from ..moments.sources import open_source
from .classifier import Classifier, classifier_of
from .evidence import group_names, label_evidence, unknown_groups
from .novelty import USUAL_SHARED, familiarity, offsets_from
from .projection import check_same_fit
from .query import Query, reopened

# A warning names a batch in which this share of the cells is unlike the reference.
_MOSTLY = 0.8
# Fewer cells may all be odd by chance.
_ENOUGH_CELLS = 30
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
    is_calibrated: Array
    """Whether each cell's batch is one for which the probabilities hold."""
    foreign_batches: list[str]
    """Those in which most cells are unlike the reference, though `tl.project` had no doubt."""
    groups: pd.Categorical
    """The patches of cells that are unlike the reference, each named by its genes."""
    markers: Markers | None

    @property
    def undecided_share(self) -> float | None:
        """That of the cells which are like the reference's, but have no label likelier than not."""
        is_torn = (self.prediction.probability < 0.5) & (self.reasons < UNLIKE)
        return float(is_torn.mean()) if len(is_torn) >= _ENOUGH_CELLS else None

    @property
    def probabilities(self) -> Array:
        """Those of all labels, where they hold."""
        return np.where(self.is_calibrated[:, None], self.prediction.probabilities, np.nan)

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
            "probability": np.where(self.is_calibrated, self.prediction.probability, np.nan),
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
    to_genes = _in_units_of_genes(reference.fit, known.shape[1])
    alone, together = offsets_from(
        known @ to_genes,
        labels.codes[sampled],
        lambda some: alignment.move(embedding[some], some) @ to_genes,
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
    is_foreign = (n_unlike > _MOSTLY * sizes) & (sizes >= _ENOUGH_CELLS) & ~is_told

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
        ~(is_misfit | _has_faded(record, alignment, batches)),
        list(batches.labels[is_foreign]),
        pd.Categorical.from_codes(np.append(same, -1)[groups], pd.Index(names, dtype=object)),
        markers,
    )


def _in_units_of_genes(fit: StoredFit | None, n_comps: int) -> Array:
    """Return the matrix that undoes an integrated fit's scaling of the genes, within its span.

    That scaling damps the strong markers by which a new type differs most from its relatives.
    """
    if fit and fit.integration and fit.params.scale is None and fit.params.n_comps == n_comps:
        with suppress(ValueError):  # the reference has lost its loadings, and can still label
            components = fit.integration.filter.inverse().times(fit.gene_loadings)
            in_genes = components / np.linalg.norm(components, axis=0) * fit.scale[:, None]
            return np.linalg.qr(in_genes / fit.scale.max(), mode="r").T.astype(np.float32)
    return np.eye(n_comps, dtype=np.float32)


def _has_faded(record: Projection, alignment: Alignment, batches: Batches) -> Array:
    """Flag the cells of poor samples, whose probabilities are off by up to 0.14, either way."""
    contrast = odd_shifts(record, query_batches(record))["contrast"]
    is_faded = pd.Index(batches.labels).isin(contrast.index[contrast < FADED])
    for code, shift in alignment.shifts.items():
        is_faded[code] = shift.fading is not None and shift.fading.contrast < FADED
    return is_faded[batches.codes] | (not record.is_comparable)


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
                doubted = rows[(own > USUAL_SHARED) | (batch["moved"] > 0)]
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
        width = 2 + self.n_probabilities
        unmeasured = np.asarray(False if record.unmeasured is None else record.unmeasured)
        is_usable = not (unmeasured.any() and (batches < 0).any())
        cells = None
        if fit and model and is_usable:
            cells = reopened(query, fit, record.reading, batches, record.largest_move)
        if model and cells:
            # A gene that was not measured is taken at its mean, where it changes no odds.
            is_counted = np.atleast_2d((cells.present | cells.genes.undetected) & ~unmeasured)
            intercepts = model.intercepts - (is_counted * model.center) @ model.weights
            odds = partial(_odds, model.weights[cells.present], intercepts, batches)
            function = partial(self._table, odds)
            table = np.asarray(cells.source.map(function, rows, width, np.float32))
            if np.isfinite(table[:, 1]).all():
                return _prediction(table, cells)
        source = open_source(self.embedding, np.arange(self.embedding.shape[1]))
        return _prediction(source.map(partial(self._table, None), rows, width, np.float32), None)

    @np.errstate(invalid="ignore", over="ignore")
    def _table(self, odds: Any, block: Block, rows: Array) -> Array:
        """Return for each cell its code, its probability, and all probabilities."""
        gene_odds = None if odds is None else odds(block, rows)
        probabilities = self.classifier.probabilities(self.embedding[rows], gene_odds)
        table = np.zeros((len(probabilities), 2 + self.n_probabilities), np.float32)
        table[:, 0] = self.classifier.codes[probabilities.argmax(axis=1)]
        table[:, 1] = probabilities.max(axis=1)
        if self.n_probabilities:
            table[:, 2 + self.classifier.codes.astype(int)] = probabilities
        return table


def _odds(weights: Array, intercepts: Array, batches: Array, block: Block, rows: Array) -> Array:
    return block @ weights + (intercepts if len(intercepts) == 1 else intercepts[batches[rows]])


def _prediction(table: Array, cells: Query | None) -> Prediction:
    return Prediction(table[:, 0].astype(np.int32), table[:, 1].copy(), table[:, 2:], cells)
