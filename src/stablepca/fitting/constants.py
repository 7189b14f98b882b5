"""The constants with which the batch filter is learnt, each with its reason."""

from __future__ import annotations

# They were chosen on the designs of `benchmarks/designs.py`.

# The principal components in which all is learnt. Few batch effects reach beyond them.
N_DIMENSIONS = 200
# These find a space that holds the strong directions; exact eigenvectors are not needed.
N_POWER_STEPS = 2
# A smaller batch cannot show its populations, so it takes no part in the learning.
FEWEST_CELLS = 12
# The size of a batch's own clusters: enough to average out the noise of single cells.
CLUSTER_CELLS = 25
# Fewer own clusters would mix the main cell types, and more would only cost time.
CLUSTER_RANGE = (6, 40)
# Own clusters are found in as many components as an ordinary analysis uses.
N_CUT_DIMENSIONS = 50
# Each batch is cut in this many ways, which averages out the luck of one clustering.
N_CUTS = 3
# Each batch is compared with at most this many, so the cost is linear in their number.
N_PARTNERS = 16
# Two samples of one population share no pattern. They are akin if they overlap, for which this many
# variances of a cluster count as shared.
OVERLAP = 2.0
# Batches without a cell type in common reach a likeness of 0.67 about their own means.
SAME_PATTERN = 0.75
# Sorted samples of unrelated types stay below 0.65. Close relatives can pass at any level.
LEAST_KINSHIP = 0.8
# Related types look alike from afar, so likeness beyond 0.8 says no more.
LEAST_UNLIKENESS = 0.2
# Cells are matched in this many directions of variation within batches.
N_MATCH_DIMENSIONS = 30
# Clusters with this cosine, in batches this alike on average, are half believed to match.
DOUBTFUL_COSINE = 0.82
# Clusters within this many variances of the centre of all cells are alike in any direction. That is
# about how far k-means pulls apart a single population.
LIFT = 10.0
# The belief in a match changes e-fold over this range of the cosine.
COSINE_SOFTNESS = 0.05
# A match whose squared shift is this many times that of the same batches' closer matches is not
# believed. Each patient's own tumour gives itself away so.
OUTLYING = 2.2
# Below this mean trust, the matches may all be luck, and the filter fades out.
FULL_TRUST = 0.15
# A guide's label is taken for a slip if a smaller share of its own cluster has it.
LEAST_AGREEMENT = 0.2
# In each round. Coarse clusters reach across a strong batch effect, and fine ones tell it from a
# difference in the batches' mix of cell types.
N_CLUSTERS = (20, 40, 80, 120, 170)
# The last round clusters in this many ways, and B is their mean.
N_AVERAGED = 2
# Of k-means. Clusters only have to hold similar cells, so they need not converge.
N_CLUSTER_STEPS = 2
# B's weight between rounds. It is low, since what a round merges by mistake stays merged.
ROUND_WEIGHT = 2.5
# With fewer cells there are fewer clusters, or each would hold only one batch.
FULL_CELLS = 1200
# See `shift_scatter`: in the early rounds, and in the last.
TOWARD_MIXED = (1.0, 0.3)
# Smaller batches count for more per cell, or they would stay apart; but only down to here.
SMALL_BATCH = 50
# The means of a few cells differ by chance. Beyond this share of the variance within clusters, as
# with hundreds of batches, that noise is taken out of B.
HARMLESS_NOISE = 0.5
# Clusters are not pure, so another mix of cell types leaves this share of a direction's variance
# between the batches. Among many cells, that would pass for evidence.
LEAKAGE = 0.02
# Without a batch effect the evidence stays below 1.25, and with a weak one it is about 2.
LEAST_EVIDENCE = 1.4
# The chance of taking an idle condition, or any unaffected gene, for a real one.
SIGNIFICANCE = 0.05
# With too few samples for a test, conditions must lie this much further apart than they.
LEAST_CONDITION_RATIO = 1.25
# At strength 1, a unit of batch effect counts as much as this many units of anything else.
EFFECT_WEIGHT = 25.0
# B is a weighted estimate, so it can seem to explain all of a direction's variance.
LEAST_UNEXPLAINED = 0.05
# A direction that keeps more than this is not worth its cost in the fit.
LARGEST_FACTOR = 0.99
