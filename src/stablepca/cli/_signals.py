"""SIGINT, SIGTERM and SIGHUP as an exception, so that partial output gets removed."""

from __future__ import annotations

import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_SIGNALS = [
    getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)
]
_received: list[signal.Signals] = []
_holds: list[None] = []


class Interrupted(BaseException):
    """A signal asked the command to stop."""


def received() -> signal.Signals | None:
    """Return the first signal that arrived, if any."""
    return _received[0] if _received else None


def stop_if_asked() -> None:
    """Act on a signal that was held back, or whose exception a destructor swallowed."""
    if _received:
        raise Interrupted


@contextmanager
def held() -> Iterator[None]:
    """Only note signals, for work that must not be cut short at an arbitrary line."""
    _holds.append(None)
    try:
        yield
    finally:
        _holds.pop()


def hold_to_the_end() -> None:
    """Let the command finish whatever arrives, once its outputs are going into place."""
    _holds.append(None)


@contextmanager
def handled() -> Iterator[None]:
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
