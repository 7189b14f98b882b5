"""`stablepca compare`."""

from __future__ import annotations

from argparse import Namespace
from functools import partial

from ... import pl, tl
from .._console import Console
from .._describe import records, scores_text
from ..files.figures import save_plot
from ..files.opening import open_input
from ..files.replacing import FIGURE, TABLE, Output, staged
from ..files.tables import write_table


def run(args: Namespace, console: Console) -> None:
    """Print each embedding's scores beside PCA's, and save them or the UMAPs if asked to."""
    outputs = {
        name: Output(path, suffixes, overwrite=args.overwrite, inputs={"input": args.input})
        for name, path, suffixes in (("output", args.output, TABLE), ("plot", args.plot, FIGURE))
        if path is not None
    }
    with staged(*outputs.values()), open_input(args.input) as source, source.streaming():
        arguments = source.with_all_results(), args.batch_key, args.label_key
        table = tl.compare(*arguments, embeddings=args.embeddings).reset_index()
        console.result("\n".join([scores_text(table), *table.attrs["notes"]]))
        if args.output:
            outputs["output"].write(partial(write_table, table))
        if args.plot:
            console.step("Computing the UMAPs")
            save_plot(outputs["plot"], pl.compare, *arguments, embeddings=args.embeddings)
    for each in outputs.values():
        console.result(f"Saved {each.path}.")
    paths = {name: str(each.path) for name, each in outputs.items()}
    console.summary(
        {"output": None, **paths, "scores": records(table), "notes": table.attrs["notes"]}
    )
