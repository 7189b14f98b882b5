"""Running a command, and turning whatever ends it into an exit status."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Sequence
from importlib import import_module

from . import _signals
from ._console import Console
from .arguments.parser import parse


def main(argv: Sequence[str] | None = None) -> int:
    """Run the `stablepca` command.

    Parameters
    ----------
    argv
        The arguments. By default, those of the process.

    Returns
    -------
    int
        The exit status. `--help`, `--version` and a wrong usage raise `SystemExit` instead.

    Examples
    --------
    >>> from stablepca.cli import main
    >>> main(["fit", "absent.h5ad", "--batch-key", "batch", "--output", "fitted.h5ad"])
    1
    """
    args = parse(argv)
    console = Console(args)
    with _signals.handled(), console.capturing():
        try:
            _run(args, console)
        except (Exception, _signals.Interrupted) as error:
            if args.traceback:
                raise
            # A library may have turned the interruption into an error of its own.
            if (received := _signals.received()) is not None:
                console.error(f"Stopped by {received.name}. Nothing was written.")
                return 128 + received
            console.error(_cause(error))
            return 1
    return 0


def _run(args: Namespace, console: Console) -> None:
    import anndata

    # An input's nullable strings reach the outputs. anndata writes them only on request, since
    # releases before 0.11 cannot read them; but nor can those read that input.
    with anndata.settings.override(allow_write_nullable_strings=True):
        import_module(f".commands.{args.command}", __package__).run(args, console)


def _cause(error: BaseException) -> str:
    if isinstance(error, MemoryError) and not str(error):
        return "Out of memory. Ask for fewer components or genes."
    if isinstance(error, ValueError | TypeError | OSError | MemoryError | ImportError):
        return str(error)
    return f"{type(error).__name__}: {error}. Add --traceback to see where."
