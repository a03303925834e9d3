"""What the plots share: colours, axes, legends, and labels that stay text and do not collide."""

import math
import textwrap
from collections.abc import Sequence
from typing import Any, Literal

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import SubplotParams
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, Locator
from numpy.typing import ArrayLike, NDArray

from pymc_partitions.plots.wording import elide, label
from pymc_partitions.storage.reading import Result

# Okabe and Ito's palette, which readers with any common colour blindness can tell apart.
PALETTE = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#000000")
GREY = "#767676"
LABEL_SIZE = 8
MAX_PANELS = 8
ROW_INCHES = 0.17
CHARACTER_INCHES = 0.07

Entries = Sequence[tuple[Artist, str]]


def wrapped(text: str, width: int, lines: int = 3) -> str:
    """Break a label into at most so many lines, leaving out its middle if need be."""
    room = width * lines
    while len(parts := textwrap.wrap(elide(text, room), width)) > lines and room > 1:
        room -= 1
    # Matplotlib would read a label with dollar signs as mathematics.
    return "\n".join(parts).replace("$", r"\$")


def get_axes(
    ax: Any,
    shape: tuple[int, int],
    inches: tuple[float, float],
    *,
    n: int | None = None,
    limit: int = MAX_PANELS,
    margins: tuple[float, float] = (0.8, 0.3),
    boxed: bool = False,
    **layout: Any,
) -> list[Axes]:
    """Return the user's axes, or the first `n` of a new figure.

    `margins` are the inches that labels and legends will take at the left and the right.
    """
    n = shape[0] * shape[1] if n is None else n
    if ax is None:
        if n > limit:
            raise ValueError(
                f"The figure would have {n:,} panels; the limit is {limit}. Select fewer with "
                "`where`, or pass axes of your own as `ax`."
            )
        # Labels are fitted before the layout runs, so the axes start near their final width.
        start = SubplotParams(left=margins[0] / inches[0], right=1 - margins[1] / inches[0])
        layout |= {"figsize": inches, "layout": "constrained", "subplotpars": start}
        ax = np.ravel(plt.subplots(*shape, **layout)[1])
        for spare in ax[n:]:
            spare.remove()
        ax = ax[:n]
    axes = list(np.ravel(ax))
    if len(axes) != n or not all(isinstance(each, Axes) for each in axes):
        raise ValueError(f"`ax` must hold {n} Matplotlib axes, one per panel; got {len(axes)}.")
    for each in () if boxed else axes:
        each.spines[["top", "right"]].set_visible(False)
    return axes


def one_or_all(axes: Sequence[Axes]) -> Any:
    return axes[0] if len(axes) == 1 else np.array(axes)


def set_title(ax: Axes, result: Result, title: str = "") -> None:
    width = max(16, int(ax.get_window_extent().width / ax.figure.dpi / CHARACTER_INCHES))
    parts = [wrapped(title, width, 4), "(truncated posterior)" * result.sample.truncated]
    ax.set_title("\n".join(filter(None, parts)), fontsize=9, loc="left")


def mark(marker: str = "", colour: Any = GREY, **style: Any) -> Line2D:
    """Return a legend's sample of a marker, or without one, of a line."""
    style.setdefault("ls", "" if marker else "-")
    return Line2D([], [], marker=marker, color=colour, **style)


def add_legend(
    axes: Sequence[Axes], entries: Entries, *, own: bool, title: str = "", below: bool = True
) -> None:
    """Put a legend outside the panels of our own figure, or in the last of the user's."""
    figure = axes[0].figure
    if not own:
        _legend(axes[-1], entries, title=title or None, loc="best")
    elif below:
        columns = _legend_columns(entries, figure.bbox.width / figure.dpi)
        _legend(figure, entries, loc="outside lower center", ncols=columns, frameon=False)
    else:
        _legend(figure, entries, title=title or None, loc="outside right upper", frameon=False)


def add_legend_above(ax: Axes, entries: Entries) -> None:
    """Put a legend between a panel that has no room inside and its title."""
    columns = _legend_columns(entries, ax.get_window_extent().width / ax.figure.dpi)
    place = {"loc": "lower left", "bbox_to_anchor": (0, 1), "borderaxespad": 0}
    _legend(ax, entries, ncols=columns, frameon=False, **place)
    pad = 1.6 * LABEL_SIZE * math.ceil(len(entries) / columns) + 6
    ax.set_title(ax.get_title("left"), fontsize=9, loc="left", pad=pad)


def _legend_columns(entries: Entries, inches: float) -> int:
    return max(1, int(inches / (0.65 + 0.062 * max(len(text) for _, text in entries))))


def _legend(parent: Any, entries: Entries, **options: Any) -> None:
    options |= {"fontsize": LABEL_SIZE, "title_fontsize": 9, "alignment": "left"}
    legend = parent.legend([handle for handle, _ in entries], ["-"] * len(entries), **options)
    # Matplotlib drops an entry whose label starts with an underscore.
    for text, (_, words) in zip(legend.get_texts(), entries, strict=True):
        text.set_text(words)


def room_for_labels(ax: Axes, axis: Literal["x", "y"]) -> int:
    """Return how many lines of text fit along an axis."""
    box = ax.get_window_extent()
    points = 72 * (box.width if axis == "x" else box.height) / ax.figure.dpi
    return max(1, int(points / (1.2 * LABEL_SIZE)))


def lines_per_unit(ax: Axes, axis: Literal["x", "y"]) -> float:
    limits = ax.get_xlim() if axis == "x" else ax.get_ylim()
    return room_for_labels(ax, axis) / float(np.ptp(limits))


class _Thinned(Locator):
    """Skips ticks until each has room for a line of text, at whatever size the axes are drawn."""

    def __init__(self, ax: Axes, axis: Literal["x", "y"], places: NDArray) -> None:
        self._ax, self._axis, self._places = ax, axis, places

    def __call__(self) -> list[float]:
        line, kept = 1 / lines_per_unit(self._ax, self._axis), [self._places[0]]
        for place in self._places[1:]:
            if place - kept[-1] >= line:
                kept.append(place)
        return kept


def label_ticks(
    ax: Axes, axis: Literal["x", "y"], positions: ArrayLike, labels: Sequence[Any], width: int = 30
) -> None:
    """Label an axis whose limits are set; wrap, turn or at worst skip labels to make them fit."""
    places, texts = np.asarray(positions, dtype=float), [label(each) for each in labels]
    span = np.ptp(ax.get_xlim() if axis == "x" else ax.get_ylim())
    room = np.diff(places).min(initial=span) * lines_per_unit(ax, axis)
    lines, turned = min(max(1, int(0.8 * room)), 3), False
    if axis == "x":
        across, words = int(1.85 * room), " ".join(texts).split()
        turned = max(map(len, words), default=0) > across or max(map(len, texts)) > 5 * across
        if not turned:
            width, lines = max(across, 1), 7
    fitted = dict(zip(places, (wrapped(text, width, lines) for text in texts), strict=True))
    ticks = ax.xaxis if axis == "x" else ax.yaxis
    ticks.set_major_locator(_Thinned(ax, axis, places))
    ticks.set_major_formatter(FuncFormatter(lambda place, _: fitted.get(place, "")))
    ticks.set_tick_params(labelsize=LABEL_SIZE, labelrotation=90 * turned)


def label_inches(labels: Sequence[Any], width: int = 30) -> float:
    """Return the room that the longest of some tick labels takes."""
    return CHARACTER_INCHES * min(max(len(label(each)) for each in labels), width)


def tick_inches(labels: Sequence[Any]) -> float:
    """Return the room along x that lets a tick's label stay level, wrapped if it is long."""
    texts = [label(each) for each in labels]
    word = max(map(len, " ".join(texts).split()), default=1)
    return 0.1 + 0.078 * max(min(word, 16), min(max(map(len, texts)) / 4, 16))
