"""Example data that work offline: real blood cells, and the paper's simulations."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from numpy.typing import ArrayLike
from scipy.sparse import csr_matrix

from .._checks import check_count, check_number, checked_rng, unknown_choice
from .._types import Array

_PROTOCOLS = ["simulated A", "simulated B", "simulated C"]
# A typical gene is then captured about 1.8 times better or worse than in the real cells.
_LOG_EFFICIENCY_SD = 0.6
_TARGET_SUM = 1e4  # of scanpy's cells, and of `pp.recipe`

# Section 2.3: each setting's batch sizes and slopes β.
_SETTINGS = {
    1: ((300, 300, 1200), (0.2, -0.4, -1.0)),
    2: ((500, 500, 500), (0.2, -0.4, -1.0)),
    3: ((500, 500, 500), (-0.5, 1.0, 0.6)),
}
_SHARED_VARIANCE = 3.0

# Section 7.
_N_SHARED, _N_SPECIFIC = 3, 5
_ALPHA_RANGE = (0.2, 3.0)
_NOISE_SD = 0.5


def pbmc68k_channels() -> AnnData:
    """Load 700 blood cells from 8 channels of a 10x chip, without a download.

    These are the cells of :func:`scanpy.datasets.pbmc68k_reduced` (Zheng et al. 2017), without
    its scaling and its stored analysis. They are preprocessed already.

    Returns
    -------
    AnnData
        700 cells × 765 genes.

        ``X``
            Log-normalised expression, sparse.
        ``obs["batch"]``
            The channel, ``"1"`` to ``"8"``, from the barcode's suffix.
        ``obs["cell_type"]``
            The study's labels.

    Examples
    --------
    >>> import stablepca as spc
    >>> adata = spc.datasets.pbmc68k_channels()
    >>> adata.shape, adata.obs["batch"].nunique()
    ((700, 765), 8)
    """
    return _read_channels()[0]


def pbmc68k_protocols(
    *, counts: bool = False, rng: int | np.random.Generator | None = 0
) -> AnnData:
    """Load 700 real blood cells with a simulated batch effect, without a download.

    The cells of :func:`pbmc68k_channels` have hardly any batch effect, so this gives them one.
    Their 8 channels are dealt in turn to three simulated protocols. Each protocol captures each
    gene with an efficiency of its own, which is log-normal with σ = 0.6. A count is multiplied by
    that efficiency, and rounded up or down at random so that its expected value stays.

    The cells and their labels are real (Zheng et al. 2017). The protocols are not, so use these
    data to learn the calls, and not to judge a method.

    Parameters
    ----------
    counts
        Give counts instead of log-normalised expression. Only 765 genes are here, so pass
        ``min_genes=100`` to :func:`~stablepca.pp.recipe` to keep every cell.
    rng
        A seed or a generator.

    Returns
    -------
    AnnData
        700 cells × 765 genes.

        ``X``
            Sparse. The counts, or else ``log1p`` of the counts scaled to 10,000 per cell.
        ``obs["batch"]``
            The protocol: ``"simulated A"``, ``"simulated B"`` or ``"simulated C"``.
        ``obs["channel"]``, ``obs["cell_type"]``
            The real channel, ``"1"`` to ``"8"``, and the study's labels.
        ``uns["simulation"]``
            ``batches``, with ``efficiency`` (3 × 765) in that order.

    Examples
    --------
    >>> import stablepca as spc
    >>> adata = spc.datasets.pbmc68k_protocols()
    >>> adata.obs["batch"].value_counts(sort=False).to_dict()
    {'simulated A': 267, 'simulated B': 250, 'simulated C': 183}
    """
    generator = checked_rng(rng)
    adata, totals = _read_channels()
    channel = adata.obs["batch"]
    protocol = channel.cat.codes.to_numpy() % len(_PROTOCOLS)
    efficiency = generator.lognormal(sigma=_LOG_EFFICIENCY_SD, size=(len(_PROTOCOLS), adata.n_vars))

    # Scanpy keeps three decimals of the logarithm, which is enough to get every count back.
    real = np.rint(np.expm1(adata.to_df().to_numpy(float)) * totals[:, None] / _TARGET_SUM)
    values = np.floor(real * efficiency[protocol] + generator.random(real.shape))
    if not counts:
        values = np.log1p(values * _TARGET_SUM / values.sum(axis=1, keepdims=True))
    adata.X = csr_matrix(values, dtype=np.float32)
    adata.obs["channel"] = channel
    adata.obs["batch"] = pd.Categorical.from_codes(protocol, _PROTOCOLS)
    adata.uns["simulation"] = {"batches": np.array(_PROTOCOLS, object), "efficiency": efficiency}
    return adata


def _read_channels() -> tuple[AnnData, Array]:
    """Return the log-normalised cells, and the total count that each was divided by."""
    import scanpy as sc

    source = sc.datasets.pbmc68k_reduced()
    # Scanpy's 2.0 preset moves the log-normalised values from `.raw` to a layer.
    logged = source.layers["log_counts"] if source.raw is None else source.raw.X
    obs = pd.DataFrame(index=source.obs_names.rename(None))
    obs["batch"] = pd.Categorical([name.rpartition("-")[2] for name in source.obs_names])
    obs["cell_type"] = source.obs["bulk_labels"].array
    var = pd.DataFrame(index=source.var_names.rename(None))
    return AnnData(logged, obs=obs, var=var), source.obs["n_counts"].to_numpy()


def simulate_shared_direction(
    setting: int = 1,
    *,
    noise_sd: float | Sequence[float] = 0.2,
    rng: int | np.random.Generator | None = 0,
) -> AnnData:
    """Simulate three batches in the plane that share one direction (the paper's section 2.3).

    In batch l, x1 is normal with variance 3, and x2 = β_l · x1 + noise.

    Parameters
    ----------
    setting
        1: 300, 300 and 1,200 cells, with β = (0.2, −0.4, −1).
        2: 500 cells each, with the same β.
        3: 500 cells each, with β = (−0.5, 1, 0.6).
    noise_sd
        The noise's standard deviation: one number, or one per batch. The paper's appendix
        compares objectives at ``(1, 0.6, 0.3)``.
    rng
        A seed or a generator.

    Returns
    -------
    AnnData
        ``X``, ``obs["batch"]``
            The cells, and their batches ``"1"`` to ``"3"``.
        ``varm["shared"]``
            The shared direction, 2 × 1.
        ``uns["simulation"]``
            ``batches``, with ``beta`` and ``noise_sd`` in that order; ``shared_variance``.

    Examples
    --------
    >>> import stablepca as spc
    >>> adata = spc.datasets.simulate_shared_direction(1)
    >>> adata.obs["batch"].value_counts(sort=False).to_dict()
    {'1': 300, '2': 300, '3': 1200}
    """
    check_count("setting", setting)
    if setting not in _SETTINGS:
        raise ValueError(unknown_choice("setting", setting, _SETTINGS))
    sizes, beta = _SETTINGS[setting]
    given = np.asarray(noise_sd, dtype=object)
    if given.shape not in {(), (len(sizes),)}:
        raise ValueError(f"`noise_sd` must be one number or {len(sizes)}, not {noise_sd!r}.")
    for value in given.flat:
        check_number("noise_sd", value, 0)
    noise = np.broadcast_to(given, len(sizes)).astype(np.float64)

    generator = checked_rng(rng)
    x1 = generator.normal(scale=np.sqrt(_SHARED_VARIANCE), size=sum(sizes))
    x2 = np.repeat(beta, sizes) * x1 + generator.normal(scale=np.repeat(noise, sizes))
    truth = {"beta": np.array(beta), "noise_sd": noise, "shared_variance": _SHARED_VARIANCE}
    return _annotate(np.column_stack([x1, x2]), sizes, np.eye(2, 1), truth)


def simulate_shared_subspace(
    n_batches: int = 10,
    *,
    n_cells: int = 2000,
    n_genes: int = 40,
    shared: ArrayLike | None = None,
    rng: int | np.random.Generator | None = 0,
) -> AnnData:
    """Simulate batches that share 3 factors and have 5 of their own (the paper's section 7).

    Batch l is normal with mean zero and second moment ΛΛᵀ + α_l² S_l S_lᵀ + I/4. The shared
    loadings Λ and the specific loadings S_l are orthonormal and orthogonal to each other, and
    α_l is uniform from 0.2 to 3.

    Parameters
    ----------
    n_batches
        The number of batches, L.
    n_cells
        Cells in each batch. For one seed, the populations are the same at any `n_cells`.
    n_genes
        The dimension, d; at least 8.
    shared
        Λ, d × 3, usually ``varm["shared"]`` of an earlier call. The batches are then new ones,
        out of distribution, even at the seed of the call that drew Λ.
    rng
        A seed or a generator.

    Returns
    -------
    AnnData
        ``X``, ``obs["batch"]``
            The cells, and their batches ``"1"`` to ``"L"``.
        ``varm["shared"]``
            Λ, d × 3.
        ``uns["simulation"]``
            ``batches``, with ``alpha`` (L) and ``specific`` (L × d × 5) in that order;
            ``noise_sd``.

    Examples
    --------
    >>> import numpy as np, stablepca as spc
    >>> train = spc.datasets.simulate_shared_subspace(4, n_cells=100)
    >>> shared = train.varm["shared"]
    >>> spc.datasets.simulate_shared_subspace(20, n_cells=100, shared=shared).shape
    (2000, 40)

    The population second moments:

    >>> truth = train.uns["simulation"]
    >>> own = truth["alpha"][:, None, None] * truth["specific"]
    >>> moments = shared @ shared.T + own @ own.mT + truth["noise_sd"] ** 2 * np.eye(40)
    >>> moments.shape
    (4, 40, 40)
    """
    check_count("n_batches", n_batches)
    check_count("n_cells", n_cells)
    check_count("n_genes", n_genes, _N_SHARED + _N_SPECIFIC)
    # Two streams, so that test batches drawn at the training seed are independent of training.
    training_seed, test_seed = checked_rng(rng).integers(2**63, size=2)
    generator = np.random.default_rng(training_seed if shared is None else test_seed)
    if shared is None:
        common = np.linalg.qr(generator.standard_normal((n_genes, _N_SHARED))).Q
    else:
        common = _checked_loadings(shared, n_genes)

    alpha = generator.uniform(*_ALPHA_RANGE, size=n_batches)
    directions = generator.standard_normal((n_batches, n_genes, _N_SPECIFIC))
    specific = np.linalg.qr(directions - common @ (common.T @ directions)).Q

    cells = generator.normal(scale=_NOISE_SD, size=(n_batches, n_cells, n_genes))
    for batch, strength, own in zip(cells, alpha, specific, strict=True):
        factors = generator.standard_normal((n_cells, _N_SHARED + _N_SPECIFIC))
        batch += factors @ np.hstack([common, strength * own]).T
    truth = {"alpha": alpha, "specific": specific, "noise_sd": _NOISE_SD}
    return _annotate(cells.reshape(-1, n_genes), [n_cells] * n_batches, common, truth)


def _checked_loadings(shared: ArrayLike, n_genes: int) -> Array:
    loadings = np.array(shared, dtype=np.float64)
    if loadings.shape != (n_genes, _N_SHARED):
        raise ValueError(
            f"`shared` must have shape (n_genes, {_N_SHARED}), but its shape is {loadings.shape} "
            f"and `n_genes` is {n_genes}."
        )
    if not np.allclose(loadings.T @ loadings, np.eye(_N_SHARED), atol=1e-5):
        raise ValueError("The columns of `shared` must be orthonormal.")
    return loadings


def _annotate(cells: Array, sizes: Sequence[int], shared: Array, truth: dict[str, Any]) -> AnnData:
    labels = [str(number + 1) for number in range(len(sizes))]
    adata = AnnData(cells)
    adata.var_names = [f"x{number + 1}" for number in range(adata.n_vars)]
    adata.obs["batch"] = pd.Categorical.from_codes(np.repeat(range(len(sizes)), sizes), labels)
    adata.varm["shared"] = shared
    adata.uns["simulation"] = {"batches": np.array(labels, dtype=object), **truth}
    return adata
