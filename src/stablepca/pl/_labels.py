"""Users' labels as text that shows: never parsed, hidden, run together or drawn as boxes."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from functools import cache
from itertools import takewhile
from typing import TYPE_CHECKING

from .. import _messages

if TYPE_CHECKING:
    from matplotlib.axis import Axis
    from matplotlib.text import Text

# In characters. A longer label is shortened, or it would squeeze the panel that it names.
_LONGEST = 48


def readable(labels: Iterable[object]) -> list[str]:
    """Put each label on one line of bounded length, keeping different labels different."""
    full = [_one_line(str(label)) for label in labels]
    alike = defaultdict(set)
    for text in full:
        alike[_shortened(text)].add(text)
    short = [_shortened(text, alike[_shortened(text)]) for text in full]
    seen: Counter[str] = Counter()
    for index, text in enumerate(short):
        seen[text] += 1
        if seen[text] > 1:
            short[index] = f"{text} ({seen[text]})"
    return short


def _one_line(text: str) -> str:
    shown = _messages.printable(text)
    return shown if shown and shown == shown.strip() else f'"{shown}"'


def _shortened(text: str, rivals: Iterable[str] = ()) -> str:
    """Cut the middle out, unless that is where the text differs from its rivals."""
    if len(text) <= _LONGEST:
        return text
    half = _LONGEST // 2
    if len(rivals := list(rivals)) < 2:
        return f"{text[:half]}…{text[1 - half :]}"
    in_common = takewhile(lambda chars: len(set(chars)) == 1, zip(*rivals, strict=False))
    start = max(len(list(in_common)) - half // 2, half)
    end = start + half - 2
    return f"{text[:half]}{'…' * (start > half)}{text[start:end]}{'…' * (end < len(text))}"


def write(artists: Iterable[Text], texts: Sequence[str]) -> list[str]:
    """Set texts literally, in fonts that have their characters. Return them as they are drawn."""
    drawn: list[str] = []
    for artist, text in zip(artists, texts, strict=True):
        families = list(artist.get_fontfamily())
        for char in dict.fromkeys(char for char in text if not char.isascii()):
            if any(ord(char) in _characters(family) for family in families):
                continue
            if (family := _family_with(char)) is not None:
                families.append(family)
            else:
                text = text.replace(char, char.encode("unicode_escape").decode())
        artist.set(text=text, fontfamily=families, parse_math=False, usetex=False)
        drawn.append(text)
    if drawn != list(texts):
        _messages.warn(
            "The plot is usable, but shows some characters as code points. No installed font has "
            "them: install one that does, such as a Noto font, and delete matplotlib's font cache."
        )
    return drawn


def name_ticks(axis: Axis, names: Sequence[str]) -> None:
    """Put one tick at each of 0, 1, …, labelled literally."""
    axis.set_ticks(range(len(names)))
    # Every draw takes the ticks' strings from the axis again, so it must know them too.
    axis.set_ticklabels(write(axis.get_ticklabels(), names))


def _characters(family: str) -> frozenset[int]:
    from matplotlib.font_manager import FontProperties, findfont

    return _characters_in(findfont(FontProperties(family=[family])))


@cache
def _characters_in(path: str) -> frozenset[int]:
    from matplotlib.font_manager import get_font

    try:
        return frozenset(get_font(path).get_charmap())
    except (OSError, RuntimeError):  # a font that was removed, or that FreeType cannot scale
        return frozenset()


def _family_with(char: str) -> str | None:
    from matplotlib.font_manager import fontManager

    upright = {
        font.name for font in fontManager.ttflist if font.style == "normal" and font.weight == 400
    }
    # "Last Resort" claims every character, and draws a box for each.
    usable = (name for name in upright if "lastresort" not in name.replace(" ", "").lower())
    by_preference = sorted(usable, key=lambda name: ("Sans" not in name, name))
    return next((name for name in by_preference if ord(char) in _characters(name)), None)
