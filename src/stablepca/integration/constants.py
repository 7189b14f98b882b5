"""The constants with which the batch filter is learnt, each with its reason."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Constants:
    """They were chosen on the designs of `benchmarks/designs.py`."""

    n_dimensions: int = 200
    """The principal components in which all is learnt. Few batch effects reach beyond them."""
    n_power_steps: int = 2
    """These find a space that holds the strong directions; exact eigenvectors are not needed."""
    fewest_cells: int = 12
    """A smaller batch cannot show its populations, so it takes no part in the learning."""

    cluster_cells: int = 25
    """The size of a batch's own clusters: enough to average out the noise of single cells."""
    cluster_range: tuple[int, int] = (6, 40)
    """Fewer own clusters would mix the main cell types, and more would only cost time."""
    n_cut_dimensions: int = 50
    """Own clusters are found in as many components as an ordinary analysis uses."""
    n_cuts: int = 3
    """Each batch is cut in this many ways, which averages out the luck of one clustering."""
    n_partners: int = 16
    """Each batch is compared with at most this many, so the cost is linear in their number."""

    overlap: float = 2.0
    """Two samples of one population share no pattern. They are akin if they overlap, for which
    this many variances of a cluster count as shared."""
    same_pattern: float = 0.75
    """Batches without a cell type in common reach a likeness of 0.67 about their own means."""
    least_kinship: float = 0.8
    """Sorted samples of unrelated types stay below 0.65. Close relatives can pass at any level."""
    least_unlikeness: float = 0.2
    """Related types look alike from afar, so likeness beyond 0.8 says no more."""
    n_match_dimensions: int = 30
    """Cells are matched in this many directions of variation within batches."""
    doubtful_cosine: float = 0.82
    """Clusters with this cosine, in batches this alike on average, are half believed to match."""
    lift: float = 10.0
    """Clusters within this many variances of the centre of all cells are alike in any direction.
    That is about how far k-means pulls apart a single population."""
    cosine_softness: float = 0.05
    """The belief in a match changes e-fold over this range of the cosine."""
    outlying: float = 2.2
    """A match whose squared shift is this many times that of the same batches' closer matches is
    not believed. Each patient's own tumour gives itself away so."""
    full_trust: float = 0.15
    """Below this mean trust, the matches may all be luck, and the filter fades out."""
    least_agreement: float = 0.2
    """A guide's label is taken for a slip if a smaller share of its own cluster has it."""

    n_clusters: tuple[int, ...] = (20, 40, 80, 120, 170)
    """In each round. Coarse clusters reach across a strong batch effect, and fine ones tell it
    from a difference in the batches' mix of cell types."""
    n_averaged: int = 2
    """The last round clusters in this many ways, and B is their mean."""
    n_cluster_steps: int = 2
    """Of k-means. Clusters only have to hold similar cells, so they need not converge."""
    round_weight: float = 2.5
    """B's weight between rounds. It is low, since what a round merges by mistake stays merged."""
    full_cells: int = 1200
    """With fewer cells there are fewer clusters, or each would hold only one batch."""
    toward_mixed: tuple[float, float] = (1.0, 0.3)
    """See `shift_scatter`: in the early rounds, and in the last."""
    small_batch: int = 50
    """Smaller batches count for more per cell, or they would stay apart; but only down to here."""
    harmless_noise: float = 0.5
    """The means of a few cells differ by chance. Beyond this share of the variance within
    clusters, as with hundreds of batches, that noise is taken out of B."""

    leakage: float = 0.02
    """Clusters are not pure, so another mix of cell types leaves this share of a direction's
    variance between the batches. Among many cells, that would pass for evidence."""
    least_evidence: float = 1.4
    """Without a batch effect the evidence stays below 1.25, and with a weak one it is about 2."""
    significance: float = 0.05
    """The chance of taking an idle condition, or any unaffected gene, for a real one."""
    least_condition_ratio: float = 1.25
    """With too few samples for a test, conditions must lie this much further apart than they."""

    weight: float = 25.0
    """At strength 1, a unit of batch effect counts as much as this many units of anything else."""
    least_unexplained: float = 0.05
    """B is a weighted estimate, so it can seem to explain all of a direction's variance."""
    largest_factor: float = 0.99
    """A direction that keeps more than this is not worth its cost in the fit."""


CONSTANTS = Constants()
