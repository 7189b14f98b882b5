"""`tl.compare_conditions`."""

from __future__ import annotations

from collections.abc import Sequence

import pandas as pd
from anndata import AnnData
from numpy.typing import ArrayLike

from .. import _messages
from ..statistics.conditions import Samples, chosen_genes, conditions_table


def compare_conditions(
    adata: AnnData,
    sample_key: str | Sequence[str],
    condition_key: str | Sequence[str],
    groupby: str,
    *,
    covariate_keys: str | Sequence[str] | None = None,
    control: object = None,
    layer: str | None = None,
    use_raw: bool = False,
    mask_var: ArrayLike | str | None = None,
    gene_symbols: str | None = None,
) -> pd.DataFrame:
    """Test which cell types respond to a condition, with the samples as the replicates.

    It reads the log-normalised values, or counts that it normalises, once, and needs no fit. Do not
    give it corrected values, which have lost the variation between samples that a test needs. See
    :doc:`/conditions`.

    Parameters
    ----------
    adata
        The cells, in memory, on disk or as a Dask array. It is not changed.
    sample_key
        The `obs` column of independent samples, such as donors or animals. Lanes or libraries of
        one donor are not independent. A donor with cells of two conditions is compared with itself.
    condition_key
        The `obs` column of conditions. Here and in `sample_key`, several columns are crossed.
    groupby
        The `obs` column of cell types or clusters. A cell without one, or with a label such as
        `"Unknown"`, counts only toward its sample's total.
    covariate_keys
        Further `obs` columns to allow for, such as the donor of paired samples, the run or the age.
    control
        The condition with which each of the others is compared. By default the one with a name
        such as `"control"`, `"ctrl"` or `"healthy"`, or else the first.
    layer, use_raw
        Read this layer, or `.raw`, in place of X.
    mask_var
        The genes to test, as a boolean mask or the name of a `var` column. By default all.
    gene_symbols
        The `var` column by which to name the leading genes, if not by `var_names`.

    Returns
    -------
    DataFrame
        A row for each group and each condition beside the control, indexed by the group. Those
        that respond come first, by their distance.

        ``condition``, ``control``
            What is compared.
        ``distance``
            How far the group's mean expression moves, less what noise would give, in log units.
            Nine genes that each change by 1 give 3.
        ``p_value``, ``fdr``
            For a change in expression. The FDR is Benjamini and Hochberg's, over all rows.
        ``genes_up``, ``agreement_up``, ``genes_down``, ``agreement_down``
            Ten leading genes, and the mean share of samples or pairs in which they go that way.
            Every group has leading genes, so read them only where `fdr` is small.
        ``share``, ``share_control``
            The group's mean share of a sample's cells.
        ``share_log2_ratio``, ``share_p_value``, ``share_fdr``
            The change in the ratio of the group's cells to all others, and its test.
        ``n_samples``, ``n_cells``, ``n_samples_control``, ``n_cells_control``
            What the test of expression rests on. A sample needs 5 cells of the group.
        ``reason``
            Why the expression could not be tested, in which case its columns hold NaN.

        `pandas.DataFrame(table.attrs["genes"])` has each leading gene's change and agreement, and
        `attrs["samples"]` has the points of :func:`stablepca.pl.conditions` in the same way.

    Examples
    --------
    The channels of one blood sample are put in two arms that mean nothing, so nothing responds.

    >>> import stablepca as spc
    >>> adata = spc.datasets.pbmc68k_channels()
    >>> adata.obs["arm"] = ["control" if int(each) % 2 else "other" for each in adata.obs["batch"]]
    >>> table = spc.tl.compare_conditions(adata, "batch", "arm", "cell_type")
    >>> int(table["p_value"].count()), int((table["fdr"] < 0.05).sum())
    (6, 0)
    """
    samples = Samples.read(adata, sample_key, condition_key, covariate_keys)
    genes = chosen_genes(adata, layer, use_raw, mask_var, gene_symbols)
    table, findings = conditions_table(adata, samples, groupby, genes, control)
    _messages.tell(findings)
    return table
