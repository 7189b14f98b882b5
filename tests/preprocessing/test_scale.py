"""Counts that were logged without being normalised are told from everything else."""

import numpy as np
import pytest

from stablepca.preprocessing.scale import are_logged_counts, tidied

COUNTS = np.random.default_rng(0).poisson(1, (50, 200)).astype(np.float32)


@pytest.mark.parametrize("reads_per_molecule", [1, 100_003])
def test_logged_counts_are_known_at_any_depth(reads_per_molecule):
    assert are_logged_counts(tidied(np.log1p(COUNTS * reads_per_molecule)))


@pytest.mark.parametrize("factor", [0, 1e-3, 1, 47.3])
def test_values_that_were_never_logged_are_not(factor):
    assert not are_logged_counts(tidied(COUNTS * factor))
