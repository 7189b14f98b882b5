"""How much memory there is."""

from __future__ import annotations

import psutil


def memory_limit() -> int:
    """Return the bytes that the machine has. A job scheduler may allow fewer."""
    return psutil.virtual_memory().total


def free_memory() -> int:
    """Return how many of those bytes this process does not use yet."""
    return max(memory_limit() - psutil.Process().memory_info().rss, 0)
