"""The real cells that ship inside scanpy, as they are and under simulated protocols."""

from __future__ import annotations

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy.sparse import csr_matrix

from .._checks import checked_rng
from .._types import Array

_PROTOCOLS = ["simulated A", "simulated B", "simulated C"]
# A typical gene is then captured about 1.8 times better or worse than in the real cells.
_LOG_EFFICIENCY_SD = 0.6
_TARGET_SUM = 1e4  # of scanpy's cells, and of `pp.recipe`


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
    return AnnData(
        csr_matrix(values, dtype=np.float32),
        obs=pd.DataFrame(adata.obs).assign(
            batch=pd.Categorical.from_codes(protocol, _PROTOCOLS), channel=channel
        ),
        var=adata.var,
        uns={
            "simulation": {"batches": np.array(_PROTOCOLS, dtype=object), "efficiency": efficiency}
        },
    )


def _read_channels() -> tuple[AnnData, Array]:
    """Return the log-normalised cells, and the total count that each was divided by."""
    import scanpy as sc

    source = sc.datasets.pbmc68k_reduced()
    # Scanpy's 2.0 preset moves the log-normalised values from `.raw` to a layer.
    logged = source.layers["log_counts"] if source.raw is None else source.raw.X
    obs = pd.DataFrame(
        {
            "batch": pd.Categorical([name.rpartition("-")[2] for name in source.obs_names]),
            "cell_type": source.obs["bulk_labels"].array,
        },
        index=source.obs_names.rename(None),
    )
    var = pd.DataFrame(index=source.var_names.rename(None))
    return AnnData(logged, obs=obs, var=var), source.obs["n_counts"].to_numpy()
