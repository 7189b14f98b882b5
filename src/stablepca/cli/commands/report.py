"""`stablepca report`."""

from __future__ import annotations

from argparse import Namespace
from pathlib import Path

from ... import pl
from .._console import Console
from ..files.figures import draw_without_a_screen
from ..files.opening import open_input
from ..files.replacing import PAGE, Output, staged


def run(args: Namespace, console: Console) -> None:
    """Write the report of a fit or of a mapped query. The matrices stay on disk."""
    output = Output(args.output, PAGE, overwrite=args.overwrite, inputs={"input": args.input})
    options = {"label_key": args.label_key, "key": args.key, "title": args.title or args.input.name}
    draw_without_a_screen()
    with staged(output), open_input(args.input) as source:
        adata = source.with_all_results()

        def write(path: Path) -> None:
            with source.streaming():
                pl.report(adata, path, **options)

        output.write(write)
    console.result(f"Saved the report to {args.output}. Open it in a browser.")
    console.summary({"output": str(args.output)})
