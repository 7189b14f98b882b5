"""The life of a figure: its panels, its size, and users' labels as text that shows."""

from __future__ import annotations

import inspect
import math
import os
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence
from itertools import takewhile
from pathlib import Path
from string import Template
from typing import TYPE_CHECKING, Any, Self, TypeAlias, TypedDict, TypeVar

import numpy as np

from .. import _messages

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.figure import Figure
    from matplotlib.text import Text

AxesLike: TypeAlias = "Axes | Sequence[Axes] | np.ndarray | None"
Drawn: TypeAlias = "Figure | Axes | list[Axes] | None"
Save: TypeAlias = bool | str | os.PathLike[str] | None
Plot = TypeVar("Plot", bound=Callable[..., Drawn])

TEXT_SIZE, TITLE_SIZE = 9, 10
_PADDING_INCHES = 0.2
_LEGEND_ROW_HEIGHT = 1.35  # in font sizes
_SAVED_DPI = 200

# In characters. A longer label is shortened, or it would squeeze the panel that it names.
_LONGEST = 48

_SHARED_DOCS = {
    "key": "key\n    The `key_added` of the fit.",
    "figure": """\
ax
    Draw here: one Axes per panel.
show
    Show the figure. By default `scanpy.settings.autoshow`.
save
    A `Path`, or a string with a folder, is the file to write. `True` or an ending such as
    `"_blood.png"` follows the plot's name in `scanpy.settings.figdir`, as in scanpy.
return_fig
    Return the figure, without showing it.""",
    "returns": """\
Returns
-------
Figure, Axes, list of Axes or None
    The figure if `return_fig`; otherwise the axes, unless they were shown. Those of several
    panels are listed row by row.""",
}


def documented(plot: Plot) -> Plot:
    """Fill in `$key`, `$figure` and `$returns`, the parts of a docstring that plots share."""
    plot.__doc__ = Template(inspect.getdoc(plot) or "").substitute(_SHARED_DOCS)
    return plot


class FigureOptions(TypedDict, total=False):
    """What every plot takes, and hands to its `Panels`."""

    ax: AxesLike
    show: bool | None
    save: Save
    return_fig: bool


class Panels:
    """The axes of one plot: the caller's, or a new grid whose panels measure `size` inches.

    As a context, it closes a figure of its own if the drawing fails.
    """

    def __init__(
        self,
        name: str,
        count: int = 1,
        /,
        *,
        size: tuple[float, float],
        n_columns: int = 1,
        ax: AxesLike = None,
        show: bool | None = None,
        save: Save = None,
        return_fig: bool = False,
    ) -> None:
        import matplotlib.pyplot as plt

        self._file, self._show, self._return_fig = _file_for(name, save), show, return_fig
        self._size, self._is_ours = size, ax is None
        n_columns = min(n_columns, count)
        n_rows = math.ceil(count / n_columns)
        self._grid = n_rows, n_columns
        if ax is None:
            figure = plt.figure(figsize=(size[0] * n_columns, size[1] * n_rows))
            figure.set_layout_engine("constrained", wspace=0, hspace=0, w_pad=0.1, h_pad=0.1)
            cells = figure.add_gridspec(*self._grid, left=0, right=1, bottom=0, top=1)
            self.axes = [figure.add_subplot(cells[index]) for index in range(count)]
        else:
            self.axes = _borrowed(ax, count)
        self.figure: Any = self.axes[0].figure.figure  # the second step leaves a subfigure
        for each in self.axes:
            each.grid(False)
            each.spines[["top", "right"]].set_visible(False)
            each.tick_params(labelsize=TEXT_SIZE)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error: type[BaseException] | None, *_: object) -> None:
        if error is not None:
            self._close()

    def finish(self) -> Drawn:
        """End as scanpy's plots do: save, then return the figure, show it, or return the axes."""
        import matplotlib.pyplot as plt

        if self._is_ours:
            self._make_room()
        if self._file is not None:
            with self:
                self._file.parent.mkdir(parents=True, exist_ok=True)
                dpi = _SAVED_DPI if plt.rcParams["savefig.dpi"] == "figure" else None
                self.figure.savefig(self._file, dpi=dpi, bbox_inches="tight")
            _messages.finding(f"saved the figure to {self._file}")
        if self._return_fig:
            return self.figure
        if show := _messages.scanpy_setting("autoshow", True) if self._show is None else self._show:
            plt.show()
        if self._file is not None:
            self._close()
        return None if show else self.axes[0] if len(self.axes) == 1 else self.axes

    def _close(self) -> None:
        import matplotlib.pyplot as plt

        if self._is_ours:
            plt.close(self.figure)

    def _make_room(self) -> None:
        """Grow the figure by its labels and legends, so that they never squeeze the panels."""
        margins = np.zeros((math.prod(self._grid), 4))
        for index, ax in enumerate(self.axes):
            if (outer := ax.get_tightbbox()) is not None:
                overhang = np.subtract(outer.extents, ax.bbox.extents) * [-1, -1, 1, 1]
                margins[index] = overhang / self.figure.dpi
        left, bottom, right, top = margins.clip(0).T.reshape(4, *self._grid)
        width = left.max(axis=0) + self._size[0] + right.max(axis=0) + _PADDING_INCHES
        height = bottom.max(axis=1) + self._size[1] + top.max(axis=1) + _PADDING_INCHES
        self.figure.set_size_inches(width.sum(), height.sum())


def _file_for(name: str, save: Save) -> Path | None:
    """Take a path as it is, and anything else as scanpy does, whose own `save` is deprecated."""
    from matplotlib.backend_bases import FigureCanvasBase

    if (save := _messages.scanpy_setting("autosave", False) if save is None else save) is False:
        return None
    if not isinstance(save, bool | str | os.PathLike):
        raise TypeError(f"`save` must be True, the end of a file name or a path, not {save!r:.80}.")
    from scanpy import settings

    text = "" if isinstance(save, bool) else os.fspath(save)
    stem, dot, extension = text.rpartition(".")
    if not dot or extension.lower() not in FigureCanvasBase.get_supported_filetypes():
        stem, extension = text, settings.file_format_figs
    if isinstance(save, os.PathLike) or Path(text).name != text:
        return Path(f"{stem}.{extension}").expanduser()
    return Path(settings.figdir) / f"{name}{stem}{settings.plot_suffix}.{extension}"


def _borrowed(ax: Any, count: int) -> list[Axes]:
    from matplotlib.axes import Axes

    axes = list(np.asarray(ax, dtype=object).flat)
    if not all(isinstance(each, Axes) for each in axes):
        raise TypeError(f"`ax` must be a matplotlib Axes or a list of them, not {ax!r:.80}.")
    if len(axes) != count:
        raise ValueError(
            f"This plot has {count} panel(s), but `ax` holds {len(axes)}. "
            "Pass one Axes per panel, or leave `ax` out."
        )
    return axes


def name_axes(ax: Axes, *, x: str = "", y: str = "", title: str = "") -> None:
    """Set the axis labels and the title, which may hold users' text."""
    labels = ax.set_xlabel("", fontsize=TEXT_SIZE), ax.set_ylabel("", fontsize=TEXT_SIZE)
    write([*labels, ax.set_title("", fontsize=TITLE_SIZE)], [x, y, title])


def name_ticks(axis: Axis, names: Sequence[str], step: int = 1) -> None:
    """Put one tick at each of 0, `step`, …, labelled literally."""
    ticks = range(0, len(names) * step, step)
    axis.set_ticks(ticks, labels=names, parse_math=False, usetex=False)


def name_rows(ax: Axes, names: Sequence[str], step: int = 1) -> None:
    """Name the rows of a horizontal bar chart, from the top down."""
    name_ticks(ax.yaxis, names, step)
    ax.set_ylim(len(names) - 0.4, -0.6)
    ax.tick_params(axis="y", length=0)


def in_percent(ax: Axes) -> None:
    """Write the shares on the x axis as percentages."""
    ax.xaxis.set_major_formatter(lambda value, _: f"{100 * value:g}%")
    ax.locator_params(axis="x", nbins=6, steps=[1, 2, 5, 10])


def side_legend(ax: Axes, handles: Sequence[Artist], names: Sequence[str]) -> None:
    """Put a legend to the right of a panel, in as many columns as keep it to the panel's height."""
    size = TEXT_SIZE if len(names) <= 16 else 7
    height = ax.bbox.height / ax.figure.dpi * 72
    n_rows = max(int(height / (size * _LEGEND_ROW_HEIGHT)), 8)
    legend = ax.legend(
        handles,
        ["-"] * len(names),  # some matplotlib releases drop labels that start with "_"
        loc="center left",
        bbox_to_anchor=(1, 0.5),
        ncols=math.ceil(len(names) / n_rows),
        fontsize=size,
        frameon=False,
        borderpad=0,
        labelspacing=0.3,
        handlelength=1.4,
        handletextpad=0.3,
        columnspacing=0.6,
    )
    write(legend.get_texts(), names)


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


def write(artists: Iterable[Text], texts: Sequence[str]) -> None:
    """Set texts literally, so that a `$` or a `_` in a label is not taken for TeX."""
    for artist, text in zip(artists, texts, strict=True):
        artist.set(text=text, parse_math=False, usetex=False)
