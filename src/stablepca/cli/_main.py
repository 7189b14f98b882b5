"""Running a command, and turning whatever ends it into an exit status."""

from __future__ import annotations

from collections.abc import Sequence

from ._arguments import parse
from ._console import Console
from ._signals import Interrupted, received, signals_handled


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
    console = Console(args := parse(argv))
    with signals_handled():
        try:
            with console.capturing():
                from ._commands import COMMANDS

                COMMANDS[args.command](args, console)
        except (Exception, Interrupted) as error:
            if args.traceback:
                raise
            if received:  # a library may have turned the interruption into an error of its own
                console.error(f"Stopped by {received[0].name}.")
                return 128 + received[0]
            console.error(" ".join([_cause(error), *getattr(error, "__notes__", ())]))
            return 1
    return 0


def _cause(error: BaseException) -> str:
    if isinstance(error, MemoryError) and not str(error):
        return "Out of memory. Ask for fewer components or genes."
    if isinstance(error, ValueError | TypeError | OSError | MemoryError | ImportError):
        return str(error)
    return f"{type(error).__name__}: {error}. Add --traceback to see where."
