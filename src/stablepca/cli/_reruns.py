"""Running a study again with names: finding the earlier run, and checking that it still holds."""

from __future__ import annotations

import json
from argparse import Namespace
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from anndata import AnnData

from .._checks import listing
from .._files.opening import open_anndata
from .._store.fits import STUDY
from ..reading.names import NAME, Names, spelling
from ._arguments import DESIGN_OPTIONS
from ._inputs import GENES_TO_INTEGRATE

CELLS, CELL_TYPE = "cells.h5ad", "cell_type"
# The options that decide the clusters.
_DEFAULTS = {"min_genes": 200, "n_top_genes": GENES_TO_INTEGRATE, "n_comps": 50, "resolution": 1}
SHAPING = ("batch_key", "layer", "use_raw", "gene_symbols", *_DEFAULTS)


def earlier_run(args: Namespace, stack: ExitStack) -> tuple[Path | None, AnnData | None]:
    """Open the cells whose clusters were named, and take over the options that are left out."""
    for folder in (args.output, args.names.parent):
        if not (folder / CELLS).is_file():
            continue
        if STUDY in (adata := stack.enter_context(open_anndata(folder / CELLS))).uns:
            recorded = json.loads(str(adata.uns[STUDY]))
            for name in SHAPING + (() if args.condition_key else DESIGN_OPTIONS):
                if (value := getattr(args, name)) is None or value is False:
                    setattr(args, name, recorded.get(name))
            return folder, adata
    return None, None


def check_no_name_is_lost(path: Path, names: Names, earlier: AnnData) -> None:
    """Refuse to replace names that were typed into the folder's file, and were never used."""
    if not path.exists() or path.samefile(names.path):
        return
    used = set(map(spelling, {"", *names.table[NAME], *earlier.obs.get(CELL_TYPE, ())}))
    if lost := sorted({x for x in Names.read(path).table[NAME] if spelling(x) not in used}):
        raise FileExistsError(
            f"{path} has names that {names.path} lacks: {listing(lost)}. Pass that file as "
            "--names, or add --overwrite."
        )


def updated(adata: AnnData, source: AnnData, options: dict[str, Any]) -> AnnData:
    """Give the earlier run's cells today's columns, since the sheet may have been corrected."""
    now, then = (_DEFAULTS | each for each in (options, json.loads(str(adata.uns[STUDY]))))
    if changed := [name for name in (*SHAPING, "cells") if now.get(name) != then.get(name)]:
        flag = changed[0].replace("_", "-")
        what = "other cells or counts" if changed == ["cells"] else f"another --{flag}"
        raise ValueError(
            f"The clusters that were named came from {what}. Run the command as before. Or run it "
            "without --names into a new folder, and name the clusters that it finds."
        )
    adata.obs = adata.obs[[name for name in adata.obs if name != CELL_TYPE]].copy()
    for name in source.obs:
        adata.obs[name] = source.obs[name]
    return adata
