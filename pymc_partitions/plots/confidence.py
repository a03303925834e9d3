"""The heatmap of the confidence measure."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from pymc_partitions.plots import canvas
from pymc_partitions.plots.pools import add_colour_bar
from pymc_partitions.plots.wording import OutcomeWords, elide, label
from pymc_partitions.results.confidence import REGIONS, confidence
from pymc_partitions.results.selection import Where
from pymc_partitions.storage.reading import Result


def plot_confidence(
    idata: Any,
    factors: str | Iterable[str] | None = None,
    *,
    minus: Any = None,
    baseline: Mapping[str, Any] | None = None,
    edges: float | tuple[float, float] | None = None,
    where: Where = None,
    ax: Any = None,
    var_name: str | None = None,
) -> Any:
    """Plot the table of :func:`confidence` as a heatmap for each combination of the `by` columns.

    One dark square in a column is a firm conclusion. Several mean that the effect is uncertain, or
    varies with the other factors.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A result of :func:`fit`, :func:`sample` or ``pm.sample``.
    factors, baseline, edges, where : optional
        As in :func:`confidence`.
    minus : InferenceData or DataTree, optional
        Another result on the same design, whose table is subtracted. Both use the same edges.
    ax : matplotlib.axes.Axes or list of them, optional
        One for each heatmap. By default, those of a new figure.
    var_name : str, optional
        The name of the means or of their partition, if there are several.

    Returns
    -------
    matplotlib.axes.Axes, or an array of them if there are several heatmaps
    """
    result = Result(idata, var_name)
    options: dict[str, Any] = {"baseline": baseline, "where": where, "var_name": var_name}
    table = confidence(idata, factors, edges=edges, **options)
    low, high = table.attrs["edges"]
    by = list(result.layout.by)
    # By position, since a `by` column may have taken the name of an answer.
    names = [*range(len(by)), "factor", "level", "versus", *REGIONS]
    table = table.set_axis(names, axis=1)
    style: dict[str, Any] = {"cmap": "Blues", "vmin": 0, "vmax": 1}
    meaning = "posterior probability"
    if minus is not None:
        other = Result(minus, var_name)
        if other.layout.cell_labels != result.layout.cell_labels:
            raise ValueError("`minus` has other cells than `idata`. Fit both on the same design.")
        subtracted = confidence(minus, factors, edges=(low, high), **options)
        table[list(REGIONS)] -= subtracted.set_axis(names, axis=1)[list(REGIONS)]
        # Monte Carlo noise alone should stay pale.
        limit = max(np.abs(table[list(REGIONS)].to_numpy()).max(), 0.05)
        style = {"cmap": "PuOr_r", "vmin": -limit, "vmax": limit}
        meaning = f"probability: {result.method} minus {other.method}"

    panels = list(table.groupby(names[: len(by)], sort=False)) if by else [((), table)]
    width = max(len(panel) for _, panel in panels)
    alike = len({tuple(_columns(panel)) for _, panel in panels}) == 1
    below = canvas.label_inches(_columns(table)) * (1 if alike else len(panels))
    inches = min(3.5 + max(0.6 * width, 2.5), 14), 0.3 + below + 2.1 * len(panels)
    axes = canvas.get_axes(ax, (len(panels), 1), inches, margins=(1.7, 1.2), boxed=True)
    down, up = f"{low:.2g}", f"{high:.2g}"
    rows = [f"below {down}", f"{down} to 0", "exactly 0", f"0 to {up}", f"above {up}"]
    change = f"change in {OutcomeWords.of(result).title}"
    for panel_ax, (key, panel) in zip(axes, panels, strict=True):
        image = _heatmap(panel_ax, panel, rows, style)
        panel_ax.set_ylabel(canvas.wrapped(change, 24), size=9)
        title = ", ".join(f"{name}={label(v)}" for name, v in zip(by, key, strict=True))
        canvas.set_title(panel_ax, result, title)
    if ax is None and alike:
        for upper in axes[:-1]:
            upper.tick_params(labelbottom=False)
    add_colour_bar(axes, image, meaning)
    return canvas.one_or_all(axes)


def _columns(panel: pd.DataFrame) -> list[str]:
    named = zip(panel["factor"], panel["level"], panel["versus"], strict=True)
    return [f"{f}: {elide(label(to), 26)} vs {elide(label(base), 26)}" for f, to, base in named]


def _heatmap(ax: Axes, panel: pd.DataFrame, rows: list[str], style: dict[str, Any]) -> Any:
    values = panel[list(REGIONS)].to_numpy().T
    image = ax.imshow(values, origin="lower", aspect="auto", interpolation="nearest", **style)
    factor = panel["factor"].to_numpy()
    for boundary in np.flatnonzero(factor[1:] != factor[:-1]):
        ax.axvline(boundary + 0.5, color="black", linewidth=0.8)
    canvas.label_ticks(ax, "x", np.arange(len(panel)), _columns(panel))
    canvas.label_ticks(ax, "y", np.arange(len(rows)), rows)
    if len(panel) > canvas.room_for_labels(ax, "x"):
        ax.set_xlabel("some effects; pass `baseline`, `factors` or `where` to label them all")
    if 3 * len(panel) <= canvas.room_for_labels(ax, "x"):
        for (row, column), value in np.ndenumerate(values):
            if abs(value) >= 0.005:
                ink = "white" if abs(value) > 0.6 * style["vmax"] else "black"
                ax.text(column, row, f"{value:.2f}", ha="center", va="center", size=7, color=ink)
    return image
