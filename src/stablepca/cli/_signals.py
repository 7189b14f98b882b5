"""SIGINT, SIGTERM and SIGHUP become an exception, so that a command's drafts get removed."""

from __future__ import annotations

import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_NAMES = ("SIGINT", "SIGTERM", "SIGHUP")
received: list[signal.Signals] = []


class Interrupted(BaseException):
    """A signal asked the command to stop."""


def stop_if_asked() -> None:
    """Act on a signal whose exception a destructor swallowed."""
    if received:
        raise Interrupted


@contextmanager
def signals_handled() -> Iterator[None]:
    """Raise `Interrupted` on a signal, except one that the caller ignores, as `nohup` does."""

    def on_signal(number: int, frame: object) -> None:
        received.append(signal.Signals(number))
        raise Interrupted

    def on_unraisable(event: Any) -> None:
        if not received:
            earlier_hook(event)

    on_main_thread = threading.current_thread() is threading.main_thread()
    earlier = {
        number: signal.signal(number, on_signal)
        for number in (getattr(signal, name) for name in _NAMES if hasattr(signal, name))
        if on_main_thread and signal.getsignal(number) not in {signal.SIG_IGN, None}
    }
    earlier_hook, sys.unraisablehook = sys.unraisablehook, on_unraisable
    try:
        yield
    finally:
        sys.unraisablehook = earlier_hook
        for number, handler in earlier.items():
            signal.signal(number, handler)
        received.clear()
