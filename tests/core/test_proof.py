"""Each form of the proof says yes just above the true eigenvalue, and no just below it."""

import numpy as np
import pytest
from large import make_cells
from reference import second_moments

from stablepca.core.certificate import prove
from stablepca.core.spectrum import RitzPairs
from stablepca.moments.batch_moments import BatchMoments
from stablepca.moments.embedding import BatchFilter
from stablepca.moments.sources import open_source
from stablepca.moments.statistics import Standardization, collect

N_GENES, WEIGHTS = 420, np.array([0.5, 0.0, 0.3, 0.2])
# The number of cells, and whether the route is stacked and compiled.
FORMS = {
    "stacked": (900, True, False),
    "formed by the kernels": (900, False, True),
    "from dense cells": (900, False, False),
    "cells × cells": (300, False, False),
}


def mixture_and_spectrum(form, filtered=False):
    """Return Σ(ω) of scaled cells without a constant gene, and its eigenpairs by dense NumPy."""
    n_cells, stacked, compiled = FORMS[form]
    adata, genes = make_cells(n_cells, N_GENES), np.arange(1, N_GENES)
    adata.X.data[adata.X.indices == 0] = 0
    batches, groups = adata.obs["batch"].cat.codes.to_numpy(), np.ones(len(WEIGHTS), bool)
    source = open_source(adata.X, np.arange(N_GENES))
    source.repays_compiling = compiled
    statistics = collect(
        source, batches, np.zeros(n_cells, int), adata.var_names, stack=float if stacked else None
    )
    units = Standardization.estimate(statistics, groups, "global", True)
    directions = np.zeros((N_GENES, 3 * filtered))
    directions[genes] = np.linalg.qr(np.random.default_rng(0).random(directions[genes].shape))[0]
    damping = BatchFilter(directions, np.full(3 * filtered, 0.2))
    moments = BatchMoments(statistics, units, groups, genes, normalize=False, batch_filter=damping)

    cells = (adata.X.toarray() - units.centers[batches]) / units.scale
    cells = (cells - 0.8 * cells @ directions @ directions.T)[:, genes]
    matrix = np.tensordot(WEIGHTS, second_moments(cells, batches, range(len(WEIGHTS))), 1)
    values, vectors = np.linalg.eigh(matrix)
    return moments.mixture(WEIGHTS), values[::-1], vectors[:, ::-1]


def exact_pairs(values, vectors, chosen):
    return RitzPairs(values[chosen], vectors[:, chosen], vectors[:, chosen] * values[chosen])


@pytest.mark.parametrize("filtered", [False, True])
@pytest.mark.parametrize("form", FORMS)
def test_the_proof_is_sharp(form, filtered):
    mixture, values, vectors = mixture_and_spectrum(form, filtered)
    pairs = exact_pairs(values, vectors, np.arange(10))
    assert mixture.stays_below(values[10] * (1 + 1e-8), pairs)
    assert not mixture.stays_below(values[10] * (1 - 1e-8), pairs)
    # The proof works in place, which must not change the mixture.
    np.testing.assert_allclose(mixture.formed() @ pairs.vectors, pairs.images, atol=1e-10)


@pytest.mark.parametrize("form", FORMS)
def test_a_direction_that_the_search_missed_is_in_the_bound(form):
    mixture, values, vectors = mixture_and_spectrum(form)
    without_the_second = exact_pairs(values, vectors, np.r_[0, 2:19])
    bound, found = prove(mixture, without_the_second, WEIGHTS, 4, np.zeros(4), 1e-6)
    assert bound.value == pytest.approx(values[:4].sum(), abs=1e-6)
    assert np.linalg.norm(vectors[:, 1] @ found) == pytest.approx(1)
