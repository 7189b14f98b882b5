"""Running a command, and turning whatever ends it into an exit status.

SIGINT, SIGTERM and SIGHUP become an exception, so that partial output gets removed.
"""

from __future__ import annotations

import signal
import sys
import threading
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from ._arguments import parse

if TYPE_CHECKING:
    from ._console import Console

_SIGNALS = [
    getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)
]
_received: list[signal.Signals] = []
_holds: list[None] = []


class Interrupted(BaseException):
    """A signal asked the command to stop."""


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
    with _signals_handled():
        with signals_held():  # until there is a console to say what stopped the command
            from ._console import Console
        console = Console(args)
        try:
            with console.capturing():
                _run(args, console)
        except (Exception, Interrupted) as error:
            if args.traceback:
                raise
            if _received:  # a library may have turned the interruption into an error of its own
                console.error(f"Stopped by {_received[0].name}. Nothing was written.")
                return 128 + _received[0]
            console.error(_cause(error))
            return 1
    return 0


def _run(args: Namespace, console: Console) -> None:
    stop_if_asked()
    import anndata

    from ._commands import COMMANDS

    # anndata writes nullable strings, and columns with a "/" in their name, only on request.
    # An input that has them must still reach the outputs.
    allowed = {"allow_write_nullable_strings": True, "disallow_forward_slash_in_h5ad": False}
    known = {name: value for name, value in allowed.items() if hasattr(anndata.settings, name)}
    with anndata.settings.override(**known):
        COMMANDS[args.command](args, console)


def _cause(error: BaseException) -> str:
    if isinstance(error, MemoryError) and not str(error):
        return "Out of memory. Ask for fewer components or genes."
    if isinstance(error, ValueError | TypeError | OSError | MemoryError | ImportError):
        return str(error)
    return f"{type(error).__name__}: {error}. Add --traceback to see where."


def stop_if_asked() -> None:
    """Act on a signal that was held back, or whose exception a destructor swallowed."""
    if _received:
        raise Interrupted


@contextmanager
def signals_held() -> Iterator[None]:
    """Only note signals, for work that must not be cut short at an arbitrary line."""
    _holds.append(None)
    try:
        yield
    finally:
        _holds.pop()


def hold_signals_to_the_end() -> None:
    """Let the command finish whatever arrives, once its outputs are going into place."""
    _holds.append(None)


@contextmanager
def _signals_handled() -> Iterator[None]:
    """Raise `Interrupted` on a signal, except one that the caller ignores, as `nohup` does."""

    def on_signal(number: int, frame: object) -> None:
        _received.append(signal.Signals(number))
        if not _holds:
            raise Interrupted

    def on_unraisable(event: Any) -> None:
        if not _received:
            earlier_hook(event)

    on_main_thread = threading.current_thread() is threading.main_thread()
    earlier = {
        number: signal.signal(number, on_signal)
        for number in _SIGNALS
        if on_main_thread and signal.getsignal(number) not in {signal.SIG_IGN, None}
    }
    earlier_hook, sys.unraisablehook = sys.unraisablehook, on_unraisable
    try:
        yield
    finally:
        sys.unraisablehook = earlier_hook
        for number, handler in earlier.items():
            signal.signal(number, handler)
        _received.clear()
        _holds.clear()
