"""`stablepca evaluate`."""

from __future__ import annotations

from argparse import Namespace
from functools import partial
from typing import Any

import pandas as pd

from ... import pl, tl
from .._console import Console
from .._describe import records
from .._training import read_training_data
from ..arguments.parser import given
from ..files.figures import save_plot
from ..files.opening import open_input
from ..files.replacing import FIGURE, TABLE, Output, staged
from ..files.tables import write_table

_OPTIONS = ("n_comps", "methods", "label_key", "n_jobs")
_SPLITS = ("n_splits", "n_train", "test_batches", "holdout", "rng")
_SCORES = ("explained_variance", "mixing", "transfer")


def run(args: Namespace, console: Console) -> None:
    """Evaluate, and write the table and the boxplot. `tl.evaluate` logs its own summary."""
    output = partial(Output, overwrite=args.overwrite, inputs={"input": args.input})
    table_file = output(args.output, TABLE)
    plot_file = output(args.plot or args.output.with_suffix(".png"), FIGURE)
    with staged(table_file, plot_file), open_input(args.input) as source:
        data = read_training_data(source, args, [args.label_key] if args.label_key else [])
        console.step(f"Evaluating on {data.adata.n_obs:,} cells")
        with source.streaming():
            table = tl.evaluate(data.adata, **data.options, **given(args, _OPTIONS + _SPLITS))
        table_file.write(partial(write_table, table))
        save_plot(plot_file, pl.explained_variance, table)

    console.result(f"Saved the table to {table_file.path} and the boxplot to {plot_file.path}")
    console.summary(
        {
            "output": str(table_file.path),
            "plot": str(plot_file.path),
            "n_splits": table["split"].nunique(),
            **{name: _over_splits(table, name) for name in _SCORES if name in table},
        }
    )


def _over_splits(table: pd.DataFrame, score: str) -> list[dict[str, Any]]:
    scores = table.groupby(["method", "n_comps", "setting"], sort=False)[score]
    return records(scores.agg(median="median", worst="min").reset_index())
