"""`tl.compare_conditions` and `tl.differential_expression`."""

from __future__ import annotations

from collections.abc import Sequence

import pandas as pd
from anndata import AnnData
from numpy.typing import ArrayLike

from .. import _messages
from ..programs.results import own_weights
from ..statistics.conditions import Comparison, chosen_genes
from ..statistics.plan import Plan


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

    It sums up :func:`differential_expression` for each type, and tests the types' shares too. It
    reads counts or log-normalised values once, and needs no fit. See :doc:`/conditions`.

    Parameters
    ----------
    adata
        The cells, in memory, on disk or as a Dask array. It is not changed.
    sample_key
        The `obs` column of independent samples, such as donors or animals. Lanes or libraries of
        one donor are not independent. A donor with cells of two conditions is compared with itself.
    condition_key
        The `obs` column of conditions. Here and in `sample_key`, several columns are crossed. A
        column of more than two numbers, such as an age or a dose, gets a slope unless you name a
        `control`.
    groupby
        The `obs` column of cell types or clusters. A cell without one, or with a label such as
        `"Unknown"`, is not tested, and counts toward the shares only if there is just one type.
    covariate_keys
        Further `obs` columns to allow for, such as the donor of paired samples, the run or the age.
    control
        The condition with which each of the others is compared. By default the one with a name
        such as `"control"`, `"ctrl"` or `"healthy"`, or the lower of two numbers, or the first of
        ordered categories. Otherwise it must be named.
    layer, use_raw
        Read this layer, or `.raw`, in place of X.
    mask_var
        The genes to test, as a boolean mask or the name of a `var` column. By default all. The
        others still serve to normalise the samples.
    gene_symbols
        The `var` column by which to name the genes, if not by `var_names`.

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
            For a change in any gene that ambient RNA could not have made. The FDR is Benjamini and
            Hochberg's, over all rows.
        ``genes_up``, ``agreement_up``, ``genes_down``, ``agreement_down``
            Ten leading genes, and the mean share of samples or pairs in which they go that way.
            Every group has leading genes, so read them only where `fdr` is small.
        ``share``, ``share_control``
            The group's mean share of a sample's cells.
        ``share_log2_ratio``, ``share_p_value``, ``share_fdr``
            The change in the ratio of the group's cells to all others, and the test that it is
            more than 10%.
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
    plan = Plan.read(adata, sample_key, condition_key, covariate_keys, control)
    genes = chosen_genes(adata, layer, use_raw, mask_var, gene_symbols)
    table, findings = Comparison.of(adata, plan, groupby, genes).by_group()
    _messages.tell(findings)
    return table


def differential_expression(
    adata: AnnData,
    sample_key: str | Sequence[str],
    condition_key: str | Sequence[str],
    groupby: str,
    *,
    control: object = None,
    covariate_keys: str | Sequence[str] | None = None,
    layer: str | None = None,
    use_raw: bool = False,
    mask_var: ArrayLike | str | None = None,
    gene_symbols: str | None = None,
    programs: str | None = None,
) -> pd.DataFrame:
    """Test each gene of each cell type, by a moderated t-test on pseudobulk.

    The samples are the replicates, as in limma-voom. It reads counts or log-normalised values once,
    and refuses corrected ones. See :doc:`/conditions`.

    Parameters
    ----------
    adata, sample_key, condition_key, groupby, control, covariate_keys
        As for :func:`compare_conditions`.
    layer, use_raw, mask_var, gene_symbols
        As for :func:`compare_conditions`.
    programs
        The `key_added` of :func:`gene_programs`, such as `"programs"`, to test those in place of
        the genes. A sample's score is the weighted mean of a program's genes in the logged
        pseudobulk, and the column `gene` names the program.

    Returns
    -------
    DataFrame
        A row for each condition beside the control, each group, and each gene with enough counts
        there. A group's surest changes come first.

        ``group``, ``gene``, ``condition``, ``control``
            What is compared.
        ``log2_fold_change``
            The condition over the control, or the slope for one unit of a measured condition.
        ``t``, ``p_value``, ``fdr``
            The test. The FDR is Benjamini and Hochberg's, within the group and condition.
        ``may_be_ambient``
            Whether RNA from another group's cells could have made a change of this size.
        ``agreement``
            The share of samples, or of pairs, in which the gene goes that way.
        ``mean``, ``mean_control``
            Normalised expression without the logarithm. For counts it is per 10,000.

    Examples
    --------
    A gene is switched off in half of the channels of one blood sample.

    >>> import stablepca as spc
    >>> adata = spc.datasets.pbmc68k_channels()
    >>> adata.obs["arm"] = ["control" if int(each) % 2 else "off" for each in adata.obs["batch"]]
    >>> adata.X = adata.X.toarray()
    >>> adata.X[adata.obs["arm"] == "off", adata.var_names.get_loc("LYZ")] = 0
    >>> genes = spc.tl.differential_expression(adata, "batch", "arm", "cell_type")
    >>> set(genes.loc[genes["fdr"] < 0.01, "gene"])
    {'LYZ'}
    """
    plan = Plan.read(adata, sample_key, condition_key, covariate_keys, control)
    genes = chosen_genes(adata, layer, use_raw, mask_var, gene_symbols)
    weights = None if programs is None else own_weights(adata, programs, genes)
    comparison = Comparison.of(adata, plan, groupby, genes)
    table, findings = (comparison if weights is None else comparison.of_programs(weights)).by_gene()
    _messages.tell(findings)
    return table
