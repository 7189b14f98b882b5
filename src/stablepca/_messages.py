"""Messages, warnings and progress bars, at scanpy's verbosity."""

from __future__ import annotations

import logging
import os
import sys
import warnings
from collections.abc import Iterable
from enum import IntEnum
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

if TYPE_CHECKING:
    from tqdm import tqdm

_WARNING, _INFO, _HINT, _DEBUG = 1, 2, 3, 4
_PROGRESS_DELAY_SECONDS = 2.0


def scanpy_setting(name: str, default: Any) -> Any:
    """Read a setting of scanpy's. Nobody can have changed it without importing scanpy."""
    return getattr(getattr(sys.modules.get("scanpy"), "settings", None), name, default)


def _verbosity() -> int:
    return int(scanpy_setting("verbosity", _WARNING))


def _write(level: int, message: str) -> None:
    if _verbosity() >= level:
        # Not scanpy's logger, which is slow to import and would call a finding a warning.
        handler = logging.StreamHandler(scanpy_setting("logfile", sys.stderr))
        handler.handle(logging.makeLogRecord({"msg": message}))


def printable(text: object) -> str:
    """Escape line breaks and terminal control codes, which any label may hold."""
    return "".join(each if each.isprintable() else repr(each)[1:-1] for each in str(text))


def finding(message: str) -> None:
    """Log the answer that a call was made for, which shows at the default verbosity."""
    _write(_WARNING, message)


def info(message: str) -> None:
    """Log what is being done."""
    _write(_INFO, message)


def hint(message: str) -> None:
    """Log where results went."""
    _write(_HINT, f"--> {message}")


def debug(message: str) -> None:
    """Log a detail."""
    _write(_DEBUG, f"    {message}")


def warn(message: str) -> None:
    """Raise a `UserWarning` that points at the caller's line, outside this package."""
    package = str(Path(__file__).parent)
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, UserWarning, stacklevel=level)


class Level(IntEnum):
    """How loudly a finding is told."""

    NOTE = 0
    """It stands only in a verdict."""
    NEWS = 1
    """The call also logs it."""
    CAUTION = 2
    """The call logs it, and a verdict marks it as something to act on."""
    WARNING = 3
    """The call raises it as a warning, and a verdict marks it."""


class Finding(NamedTuple):
    """A sentence or two about a result."""

    text: str
    level: Level = Level.NOTE

    @property
    def is_caution(self) -> bool:
        """Whether the reader should act on it."""
        return self.level >= Level.CAUTION


def tell(findings: Iterable[Finding]) -> None:
    """Warn of findings or log them, by their level."""
    for text, level in findings:
        if level > Level.NOTE:
            (warn if level == Level.WARNING else finding)(text)


def progress(
    description: str, total: int | None, unit: str, *, show: bool = True, at_once: bool = False
) -> tqdm:
    """Open a bar on stderr, which unless `at_once` appears only when the work proves slow."""
    from tqdm import tqdm

    # tqdm's own reading of TQDM_DISABLE gives way to the argument below.
    is_off = not show or _verbosity() < _WARNING or os.getenv("TQDM_DISABLE", "") not in ("", "0")
    return tqdm(
        desc=description,
        total=total,
        unit=f" {unit}",
        delay=0 if at_once else _PROGRESS_DELAY_SECONDS,
        leave=False,
        # With None, it shows only on a terminal, which a notebook's stderr is not.
        disable=is_off or (False if "ipykernel" in sys.modules else None),
    )
