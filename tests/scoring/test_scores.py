"""The scores of an embedding, against loops over cells and scikit-learn."""

from collections import Counter

import numpy as np
import pytest
from scipy.spatial.distance import cdist
from sklearn.metrics import f1_score

from stablepca._cells.neighbors import nearest_neighbors
from stablepca.scoring import scores


@pytest.fixture(params=range(3))
def cells(request):
    """Overlapping labels in shifted batches. Label 3 is rare, and label 4 is in one batch."""
    rng = np.random.default_rng(request.param)
    labels = np.repeat(range(5), [120, 80, 50, 18, 35])
    batches = np.where(labels == 4, 0, rng.choice(3, len(labels), p=[0.5, 0.3, 0.2]))
    points = rng.normal(size=(5, 6))[labels] + 0.5 * rng.normal(size=(3, 6))[batches]
    return points + rng.normal(size=points.shape), batches, labels


def nearest(points, cell, n, allowed):
    order = cdist(points[[cell]], points)[0].argsort()
    return [other for other in order if other != cell and allowed[other]][:n]


def test_mixing_and_purity(cells):
    points, batches, labels = cells
    found, expected, shares = 0, 0, {label: [] for label in labels}
    for cell, (batch, label) in enumerate(zip(batches, labels, strict=True)):
        alike = [i for i in nearest(points, cell, 30, labels >= 0) if labels[i] == label]
        shares[label].append(len(alike) / 30)
        if (elsewhere := np.sum((labels == label) & (batches != batch))) >= 10:
            found += sum(batches[i] != batch for i in alike)
            expected += len(alike) * elsewhere / (np.sum(labels == label) - 1)
    neighbors = nearest_neighbors(1e6 + points, 30)
    assert scores.mixing(neighbors, batches, labels) == pytest.approx(found / expected, abs=1e-3)
    purity = np.mean([np.mean(each) for each in shares.values() if len(each) >= 30])
    assert scores.purity(neighbors, labels) == pytest.approx(purity, abs=1e-3)


@pytest.mark.parametrize("n_held_out", [0, 1])
def test_transfer(cells, n_held_out):
    points, batches, labels = cells
    among, truth, predicted = batches >= n_held_out, [], []
    asked = ~among if n_held_out else among
    for cell in np.flatnonzero(asked):
        allowed = among & (batches != batches[cell])
        if np.sum(labels[allowed] == labels[cell]) >= 10:
            truth.append(labels[cell])
            votes = Counter(labels[nearest(points, cell, 10, allowed)])
            predicted.append(votes.most_common(1)[0][0])  # a tie goes to the first seen
    common = [label for label, count in Counter(truth).items() if count >= 10]
    assert 4 not in common
    voters = nearest_neighbors(points, 10, apart=among * 1 if n_held_out else batches)
    scored = asked & scores.has_label_elsewhere(among * 1 if n_held_out else batches, labels)
    expected = f1_score(truth, predicted, labels=common, average="macro")
    assert scores.transfer(voters, labels, scored) == pytest.approx(expected)


def test_too_few_neighbours_are_marked():
    points, batches = np.array([[0.0], [1], [3]]), np.array([0, 0, 1])
    found = nearest_neighbors(points, 3, apart=batches)
    np.testing.assert_array_equal(found, [[2, -1, -1], [2, -1, -1], [1, 0, -1]])


def test_neighbours_kept_is_the_share_of_as_many_neighbours_on_both_sides():
    before, noise = np.random.default_rng(0).normal(size=(2, 800, 5))
    after = before + 0.4 * noise
    nearest = (cdist(each, each).argsort(axis=1)[:, 1:31] for each in (before, after))
    share = np.mean(list(map(np.isin, *nearest)))
    assert 0.3 < share < 0.7
    assert scores.neighbors_kept(after, before, np.zeros(800, int)) == pytest.approx(share, 1e-3)


def test_neighbours_are_kept_by_a_shift_of_each_batch_and_lost_by_noise(cells):
    points, batches, _ = cells
    noise = np.random.default_rng(9).normal(size=points.shape)
    assert scores.neighbors_kept(points + 50 * batches[:, None], points, batches) == 1
    assert abs(scores.neighbors_kept(noise, points, batches)) < 0.05
    assert np.isnan(scores.neighbors_kept(points, points, np.arange(len(points)) // 5))
