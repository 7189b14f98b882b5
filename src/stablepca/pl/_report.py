"""`pl.report`."""

from __future__ import annotations

import os
from collections.abc import Sequence
from pathlib import Path

from anndata import AnnData

from .. import _messages
from .._files.drafts import drafts, writing
from .._store.fits import read_embedded
from .._store.writing import check_has_cells


def report(
    adata: AnnData,
    path: str | os.PathLike[str],
    *,
    label_key: str | None = None,
    cluster_key: str | None = None,
    condition_key: str | Sequence[str] | None = None,
    sample_key: str | Sequence[str] | None = None,
    covariate_keys: str | Sequence[str] | None = None,
    control: object = None,
    key: str | None = None,
    title: str | None = None,
) -> Path:
    """Write one HTML file on a study, or on a mapped query, to send or to keep.

    It says whether the samples are sound, whether they mixed, what the clusters are and what
    changed, and ends with the methods. It loads nothing from outside. See :doc:`/report`.

    Parameters
    ----------
    adata
        The cells after :func:`stablepca.tl.stable_pca`, or a query after
        :func:`stablepca.tl.project`. They may be backed or lazy, and are not changed.
    path
        The `.html` file to write. An earlier one is replaced once the new one is whole.
    label_key
        An `obs` column of cell types. A query shows every column that was transferred, or only
        this one; any other column is taken for your own clusters, and set against those labels.
    cluster_key
        An `obs` column of clusters. By default that of :func:`stablepca.tl.leiden`, or one with a
        name such as `"cluster"` or `"leiden"`.
    condition_key
        An `obs` column of conditions, to add what :func:`stablepca.tl.compare_conditions` finds
        in each cell type, or else in each cluster. By default the fit's own, if it has one.
    sample_key, covariate_keys, control
        As for that call. Without `sample_key`, the replicates are a column with a name such as
        `"donor"`, or else the batches, and the fit's covariates are allowed for.
    key
        The `key_added` of the fit.
    title
        The page's heading.

    Returns
    -------
    pathlib.Path
        The file.

    Examples
    --------
    >>> import tempfile
    >>> import stablepca as spc
    >>> adata = spc.datasets.pbmc68k_protocols()
    >>> spc.tl.stable_pca(adata, "batch", 20, integrate=True)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     file = spc.pl.report(adata, f"{folder}/blood.html", label_key="cell_type")
    ...     "Before and after" in file.read_text(encoding="utf-8")
    True
    """
    # The pages load matplotlib, and use the other plots, so they load only when they are needed.
    from ..report.page import page_style, render
    from ..report.sections import Request, fit_page, query_page

    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"`path` must be the name of an .html file, not {path!r:.80}.")
    if not isinstance(label_key, str | None):
        raise TypeError(f"`label_key` must be the name of one `obs` column, not {label_key!r:.80}.")
    check_has_cells(adata)
    cells = read_embedded(adata, key)
    request = Request(label_key, cluster_key, condition_key, sample_key, covariate_keys, control)
    file = Path(path).expanduser()
    if file.suffix.lower() not in (".html", ".htm") or file.is_dir():
        raise ValueError(f"The report needs the name of a file that ends in .html, not {file}.")
    file.parent.mkdir(parents=True, exist_ok=True)
    with drafts([file]) as (draft,), page_style():
        if cells.fit is None or cells.projection is not None:
            page = query_page(cells, request, title or "Mapping report")
        elif cells.fit.programs is not None:
            raise ValueError(
                "Gene programs have no report. Draw them with `stablepca.pl.programs`."
            )
        else:
            page = fit_page(cells.fit, request, title or "Study report")
        with writing(file):
            draft.write_bytes(render(page))
    _messages.info(f"saved the report to {file}")
    return file
