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
    condition_key: str | Sequence[str] | None = None,
    control: object = None,
    key: str | None = None,
    title: str | None = None,
) -> Path:
    """Write what a fit did, or how a query was mapped, as one HTML file to send or to keep.

    The page opens with a verdict in plain sentences, and loads nothing from outside. Large data
    are sampled, and the UMAPs are computed here. See :doc:`/report`.

    Parameters
    ----------
    adata
        The cells after :func:`stablepca.tl.stable_pca`, or a query after
        :func:`stablepca.tl.project`. They may be backed or lazy, and are not changed.
    path
        The `.html` file to write. An earlier one is replaced once the new one is whole.
    label_key
        An `obs` column of cell types. Without it, a fit is audited in clusters, which shows
        less. A query shows every column that was transferred, or only this one; any other column
        is taken for your own clusters, and set against the transferred labels.
    condition_key
        An `obs` column of conditions, to add what :func:`stablepca.tl.compare_conditions` finds
        with the fit's batches as the samples. By default the fit's own, if it has one.
    control
        The condition with which the others are compared, if its name does not say so.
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
    from ..report.sections import fit_page, query_page

    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"`path` must be the name of an .html file, not {path!r:.80}.")
    if not isinstance(label_key, str | None):
        raise TypeError(f"`label_key` must be the name of one `obs` column, not {label_key!r:.80}.")
    check_has_cells(adata)
    cells = read_embedded(adata, key)
    file = Path(path).expanduser()
    if file.suffix.lower() not in (".html", ".htm") or file.is_dir():
        raise ValueError(f"The report needs the name of a file that ends in .html, not {file}.")
    file.parent.mkdir(parents=True, exist_ok=True)
    with drafts([file]) as (draft,), page_style():
        if cells.fit is None or cells.projection is not None:
            if condition_key is not None:
                raise ValueError(
                    "The report of a query does not compare conditions. Leave out `condition_key`, "
                    "and call `stablepca.tl.compare_conditions` with the transferred labels."
                )
            page = query_page(cells, label_key, title or "Mapping report")
        elif cells.fit.programs is not None:
            raise ValueError(
                "Gene programs have no report. Draw them with `stablepca.pl.programs`."
            )
        else:
            page = fit_page(
                cells.fit, label_key, condition_key, control, title or "Integration report"
            )
        with writing(file):
            draft.write_bytes(render(page))
    _messages.info(f"saved the report to {file}")
    return file
