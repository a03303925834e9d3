"""What the plots share: colours, axes, and labels that stay text and do not collide."""

import math
from collections.abc import Sequence
from typing import Any, Literal

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, Locator
from numpy.typing import ArrayLike, NDArray

from pymc_partitions.design.labels import level_label, shorten
from pymc_partitions.storage.reading import Result

# Okabe and Ito's palette, which readers with any common colour blindness can tell apart.
PALETTE = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#F0E442")
GREY = "#767676"
LABEL_SIZE = 8
MAX_PANELS = 8
ROW_INCHES = 0.19


def as_text(label: Any, width: int = 70) -> str:
    """Keep Matplotlib from reading a label with dollar signs as mathematics."""
    return shorten(level_label(label), width).replace("$", r"\$")


def get_axes(
    ax: Any, shape: tuple[int, int], inches: tuple[float, float], **layout: Any
) -> list[Axes]:
    """Return the user's axes, or those of a new figure."""
    n = shape[0] * shape[1]
    if ax is None:
        if n > MAX_PANELS:
            raise ValueError(
                f"The figure would have {n:,} panels; the limit is {MAX_PANELS}. Select fewer with "
                "`where`, or pass axes of your own as `ax`."
            )
        ax = plt.subplots(*shape, figsize=inches, layout="constrained", **layout)[1]
    axes = list(np.ravel(ax))
    if len(axes) != n or not all(isinstance(each, Axes) for each in axes):
        raise ValueError(f"`ax` must hold {n} Matplotlib axes, one per panel; got {len(axes)}.")
    return axes


def one_or_all(axes: Sequence[Axes]) -> Any:
    return axes[0] if len(axes) == 1 else np.array(axes)


def set_title(ax: Axes, result: Result, title: str = "") -> None:
    parts = [as_text(title), "(truncated posterior)" * result.sample.truncated]
    ax.set_title(" ".join(filter(None, parts)), fontsize=10, loc="left")


def room_for_labels(ax: Axes, axis: Literal["x", "y"]) -> int:
    """Return how many lines of text fit along an axis."""
    box = ax.get_window_extent()
    points = 72 * (box.width if axis == "x" else box.height) / ax.figure.dpi
    return max(1, int(points / (1.3 * LABEL_SIZE)))


class _Thinned(Locator):
    """Skips ticks until each has room for a line of text, at whatever size the axes are drawn."""

    def __init__(self, ax: Axes, axis: Literal["x", "y"], places: NDArray) -> None:
        self._ax, self._axis, self._places = ax, axis, places

    def line(self) -> float:
        limits = self._ax.get_xlim() if self._axis == "x" else self._ax.get_ylim()
        return float(np.ptp(limits)) / room_for_labels(self._ax, self._axis)

    def __call__(self) -> list[float]:
        line, kept = self.line(), [self._places[0]]
        for place in self._places[1:]:
            if place - kept[-1] >= line:
                kept.append(place)
        return kept


def label_ticks(
    ax: Axes, axis: Literal["x", "y"], positions: ArrayLike, labels: Sequence[Any]
) -> None:
    """Label an axis whose limits are set; turn the labels, or skip some, to make them fit."""
    places = np.asarray(positions, dtype=float)
    texts = dict(zip(places, map(as_text, labels), strict=True))
    locator, ticks = _Thinned(ax, axis, places), ax.xaxis if axis == "x" else ax.yaxis
    gap = np.diff(places).min(initial=math.inf)
    turned = axis == "x" and 0.6 * locator.line() * max(map(len, texts.values())) > gap
    ticks.set_major_locator(locator)
    ticks.set_major_formatter(FuncFormatter(texts.get))
    ticks.set_tick_params(labelsize=LABEL_SIZE, labelrotation=90 * turned)
