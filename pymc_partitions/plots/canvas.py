"""What the plots share: colours, axes, and labels that stay text and do not collide."""

import math
from collections.abc import Sequence
from typing import Any, Literal

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from pymc_partitions.design.labels import level_label, shorten
from pymc_partitions.results.reading import Result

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
    parts = [as_text(title), "(truncated posterior)" * result.is_truncated]
    ax.set_title(" ".join(filter(None, parts)), fontsize=10, loc="left")


def room_for_labels(ax: Axes, axis: Literal["x", "y"]) -> int:
    """Return how many lines of text fit along an axis, allowing for the layout to shrink it."""
    box = ax.get_window_extent()
    points = 72 * (box.width if axis == "x" else box.height) / ax.figure.dpi
    return max(1, int(points / (1.3 * LABEL_SIZE)))


def label_ticks(
    ax: Axes, axis: Literal["x", "y"], positions: ArrayLike, labels: Sequence[Any]
) -> None:
    """Label an axis whose limits are set; turn the labels, or skip some, to make them fit."""
    places, texts = np.asarray(positions, dtype=float), [as_text(label) for label in labels]
    span = abs(np.ptp(ax.get_xlim() if axis == "x" else ax.get_ylim()))
    line = span / room_for_labels(ax, axis)
    kept = [0]
    for i in range(1, len(places)):
        if places[i] - places[kept[-1]] >= line:
            kept.append(i)
    gap = np.diff(places[kept]).min(initial=math.inf)
    turned = axis == "x" and 0.6 * line * max(map(len, texts)) > gap
    setter = ax.set_xticks if axis == "x" else ax.set_yticks
    setter(places[kept], [texts[i] for i in kept], fontsize=LABEL_SIZE, rotation=90 * turned)
