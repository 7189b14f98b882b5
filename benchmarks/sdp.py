"""The paper's Table 1: FairPCA by Mirror-Prox, beside a semidefinite programme."""

import time

import numpy as np
from common import print_table

import stablepca as spc

K, N_BATCHES, N_CELLS = 3, 4, 10_000
LONGEST_SDP_SECONDS = 60


def simulated_moments(size):
    adata = spc.datasets.simulate_shared_subspace(N_BATCHES, n_cells=N_CELLS, n_genes=size)
    cells = adata.X.reshape(N_BATCHES, N_CELLS, size)
    return cells.mT @ cells / N_CELLS


def sdp(moments):
    """Solve the relaxation of Samadi et al. (2018) with SCS, to our default tolerance."""
    import cvxpy as cp

    size = moments.shape[1]
    best_alone = np.linalg.eigvalsh(moments)[:, -K:].sum(axis=1)
    relaxed, worst = cp.Variable((size, size), PSD=True), cp.Variable()
    explained = moments.reshape(len(moments), -1) @ cp.vec(relaxed, order="C")
    constraints = [np.eye(size) >> relaxed, cp.trace(relaxed) == K, explained - best_alone >= worst]
    return cp.Problem(cp.Maximize(worst), constraints).solve(solver="SCS", eps=1e-4)


def mirror_prox(moments):
    result = spc.solve(moments, K, objective="fair")
    assert result.converged
    return result.value + result.tau


def timed(solver, moments):
    started = time.perf_counter()
    return solver(moments), time.perf_counter() - started


if __name__ == "__main__":
    rows = []
    for size in (30, 30, 50, 70, 100, 200, 300):  # the first run only warms up
        (value, ours), (optimum, theirs) = (
            timed(solver, simulated_moments(size)) for solver in (mirror_prox, sdp)
        )
        rows.append(
            {
                "d": size,
                "Mirror-Prox": f"{ours:.3f} s",
                "SDP": f"{theirs:.2f} s",
                "Ratio": f"{theirs / ours:.1f}×",
                "Optima differ by": f"{abs(value / optimum - 1):.0e}",
            }
        )
        if theirs > LONGEST_SDP_SECONDS:
            break
    print_table(rows[1:])
