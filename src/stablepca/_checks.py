"""Argument checks whose messages name the cause and the remedy."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable
from difflib import get_close_matches
from numbers import Integral, Real
from typing import Any

import numpy as np


class UnknownKeyError(KeyError, ValueError):
    """A missing column, layer or result. Scanpy raises either base for these, so we are both."""

    __str__ = ValueError.__str__  # a KeyError would quote the message


def listing(items: Iterable[object], limit: int = 8) -> str:
    """Quote the first few items, and count the rest."""
    names = [repr(str(item)) for item in items]
    rest = f" and {len(names) - limit:,} more" if len(names) > limit else ""
    return (", ".join(names[:limit]) or "none") + rest


def counted(n: int, noun: str) -> str:
    """Write "1 batch" or "1,200 batches"."""
    return f"{n:,} {noun}" + ("" if n == 1 else "es" if noun.endswith("ch") else "s")


def unknown_choice(what: str, value: object, choices: Iterable[object]) -> str:
    """Word the refusal of a name: the choices, and a near match."""
    known = list(choices)
    by_lowercase = {str(choice).lower(): str(choice) for choice in known}
    near = get_close_matches(str(value).lower(), by_lowercase, n=1)
    hint = f" Did you mean {by_lowercase[near[0]]!r}?" if near else ""
    return f"Unknown {what} {value!r}.{hint} The choices are: {listing(known, 30)}."


def check_choice(what: str, value: object, choices: Collection[str]) -> None:
    """Refuse a value that is not one of the choices."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(unknown_choice(what, value, choices))


def check_flag(name: str, value: object) -> None:
    """Refuse anything but True or False, since any text would count as True."""
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"`{name}` must be True or False, not {value!r}.")


def check_count(name: str, value: object, minimum: int = 1) -> None:
    """Refuse anything but a whole number of at least `minimum`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise ValueError(f"`{name}` must be a whole number of at least {minimum}, not {value!r}.")


def check_limit(name: str, value: object) -> None:
    """Refuse anything but a count, or `None` for no limit."""
    if value is not None:
        check_count(name, value)


def check_number(name: str, value: object, low: float, high: float = math.inf) -> None:
    """Refuse anything but a finite number from `low` to `high`."""
    if (
        isinstance(value, bool)
        or not isinstance(value, Real)
        or not (math.isfinite(value) and low <= float(value) <= high)
    ):
        span = f"of at least {low:g}" if math.isinf(high) else f"from {low:g} to {high:g}"
        raise ValueError(f"`{name}` must be a number {span}, not {value!r}.")


def checked_rng(rng: Any) -> np.random.Generator:
    """Turn a seed, or a generator, into a generator."""
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"`rng` must be a whole number of at least 0, or a NumPy Generator, not {rng!r}."
        ) from error
